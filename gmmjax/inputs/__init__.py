"""Part 1: frames, pytrees and options become checked arrays and a flat θ."""
