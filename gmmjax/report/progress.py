"""A progress line, for a person who is watching."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(**options: object) -> "tqdm | None":
    """None unless the output is a terminal or a notebook."""
    if not ("ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()):
        return None
    from tqdm import tqdm

    return tqdm(leave=False, **options)
