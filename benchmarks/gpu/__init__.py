"""What XLA's compiler makes of gmmjax's programs for an A100 that is not there."""
