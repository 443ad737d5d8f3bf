"""Part 8: one runner for chunks, threads, devices, workers and checkpoints.

The bootstrap, Monte Carlo and the rest only say how replication i is drawn.
"""
