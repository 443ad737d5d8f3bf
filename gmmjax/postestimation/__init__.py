"""The calls that take a model, its data and a fit."""
