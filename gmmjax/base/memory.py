"""How much memory there is, and host arrays that XLA can read without copying them."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np

from gmmjax.base.arrays import Array
from gmmjax.base.errors import InputError

_ALIGNMENT = 64
_PARALLEL_COPY_BYTES = 1 << 22
_ASSUMED_BYTES = 16 << 30


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def power_of_two(most: float) -> int:
    """The largest that is at most `most`, and at least one."""
    return 1 << max(int(most).bit_length() - 1, 0)


def memory_limit() -> int:
    """The least of physical memory, the container's limit and the process's own, in bytes."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(ImportError):
        import resource

        limits += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
    return min((limit for limit in limits if limit > 0), default=_ASSUMED_BYTES)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse anything that needs over half of the memory, before it is allocated."""
    limit = memory_limit() / 2
    if size > limit:
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB of memory; the limit is {limit / 1e9:,.1f} "
            f"GB, half of what this process may use. {remedy}"
        )


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned(array: Array) -> Array:
    """A large array in aligned memory. Copying on every core beats JAX's own transfer."""
    if not isinstance(array, np.ndarray) or array.nbytes < _PARALLEL_COPY_BYTES:
        return array
    if array.flags.c_contiguous and array.ctypes.data % _ALIGNMENT == 0:
        return array
    copy, parts = aligned_empty(array.shape, array.dtype), core_count()
    with ThreadPoolExecutor(parts) as pool:
        list(pool.map(np.copyto, np.array_split(copy, parts), np.array_split(array, parts)))
    return copy
