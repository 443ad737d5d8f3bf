"""These are now in `tests.designs`."""

from tests.designs import *  # noqa: F403
