"""A public call's arguments become an estimator bound to a sample, and those a fit."""
