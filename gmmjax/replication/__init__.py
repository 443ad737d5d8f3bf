"""The bootstrap, Monte Carlo and the rest. Each only says how replication i is drawn."""
