"""Frames, pytrees and options become checked arrays and a flat θ."""
