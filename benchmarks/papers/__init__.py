"""Whole scripts after papers in the literature, each in gmmjax and in SciPy by hand.

`python -m benchmarks.papers.ckls gmmjax` runs one side of one script, and `scipy` the other. Both
print the same numbers as their last line. SciPy's side never imports JAX. The real data are those
that statsmodels and linearmodels ship.
"""
