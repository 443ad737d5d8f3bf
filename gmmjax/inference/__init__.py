"""An estimate becomes variances and tests."""
