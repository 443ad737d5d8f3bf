"""Part 7: the user's face. GMM, Fit, tests that need the data, and the diagnosis of failures."""
