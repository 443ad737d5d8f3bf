"""Contributions become S, the long-run covariance of the moments."""
