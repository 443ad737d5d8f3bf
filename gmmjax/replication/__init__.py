"""What the bootstrap and the studies share: simulated data sets, and the results of many fits."""
