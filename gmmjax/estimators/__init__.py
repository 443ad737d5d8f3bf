"""The moments, S and a solver become an estimate and its derivative rule."""
