"""Part 3: contributions become S, the long-run covariance of the moments."""
