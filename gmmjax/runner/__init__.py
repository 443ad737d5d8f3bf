"""One runner of many fits, for chunks, threads, devices, workers and checkpoints."""
