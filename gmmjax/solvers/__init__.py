"""Part 4: a residual and its Jacobian become a verified minimum. No econometrics here."""
