"""The few functions that touch rows, each compiled once, and the ways to run them."""
