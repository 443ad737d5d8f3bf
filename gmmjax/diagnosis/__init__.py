"""Why a fit failed, in the user's terms. This runs on the host, and only after a failure."""
