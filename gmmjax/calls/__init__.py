"""A public call becomes a prepared model, a sample, and the pipeline from them to a fit."""
