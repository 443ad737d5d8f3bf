"""Sums over rows: the moments' mean, its derivatives and their products, for NumPy and JAX."""
