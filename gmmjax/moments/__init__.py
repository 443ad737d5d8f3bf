"""The forms of moments. Each reads the user's functions into a `MomentSpec`."""
