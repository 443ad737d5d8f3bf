"""A residual and its Jacobian become a verified minimum. No econometrics here."""
