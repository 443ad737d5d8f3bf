"""Import without pauses for garbage collection, which find nothing and take a fifth of the time."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():
            # This moves the new objects to the oldest generation unexamined. None stays frozen.
            gc.freeze()
            gc.unfreeze()
        if enabled:
            gc.enable()
