"""Keep BLAS to one thread while we work. Its threads would fight ours and XLA's for the cores."""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from types import ModuleType

from threadpoolctl import ThreadpoolController

_LOCK = threading.RLock()
# The limit is the whole process's, so the last of our calls to end is the one that lifts it.
_LIMITS, _CALLS = contextlib.ExitStack(), [0]


@functools.cache
def _libraries(with_scipys: bool) -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _limit() -> None:
    _LIMITS.enter_context(_libraries("scipy.linalg" in sys.modules).limit(limits=1))


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _LOCK:
        if not _CALLS[0]:
            _limit()
        _CALLS[0] += 1
    try:
        yield
    finally:
        with _LOCK:
            _CALLS[0] -= 1
            if not _CALLS[0]:
                _LIMITS.close()


@functools.cache
def scipy_linalg() -> ModuleType:
    """Imported on use. It brings a BLAS of its own, which a limit in force must cover too."""
    import scipy.linalg

    with _LOCK:
        if _CALLS[0]:
            _limit()
    return scipy.linalg
