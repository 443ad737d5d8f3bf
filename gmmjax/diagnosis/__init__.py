"""Why a fit failed, or deserves a warning, in the user's terms. This runs on the host."""
