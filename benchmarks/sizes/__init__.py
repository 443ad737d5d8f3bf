"""Many fits at the sizes that papers have, each beside a plain NumPy and SciPy loop."""
