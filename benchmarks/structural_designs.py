"""These are now in `tests.structural_designs`."""

from tests.structural_designs import *  # noqa: F403
