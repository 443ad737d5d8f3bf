"""The model, and the progress of one fit."""
