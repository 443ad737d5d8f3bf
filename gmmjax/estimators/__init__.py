"""Part 5: a kernel, S and a solver become an estimate and its derivative rule."""
