"""Part 6: an estimate becomes variances and tests."""
