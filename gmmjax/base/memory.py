"""How much memory there is, and host arrays that XLA can read without copying them."""

import functools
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
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _cgroup_files(controller: str, name: str) -> list[Path]:
    """This file in the process's control group and in each one above it, of either version.

    A batch job's limit is on a group of its own, which psutil and joblib do not look at.
    """
    folders = {_CGROUPS, _CGROUPS / controller}
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                folders.update(_CGROUPS / controllers / part for part in (own, *own.parents))
    return [folder / name for folder in folders]


def _numbers(*files: Path) -> list[int]:
    """Those in the files; none if one is absent or sets no limit."""
    try:
        found = [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
    return found if all(number > 0 for number in found) else []


@functools.cache
def _cgroup_limits() -> tuple[list[float], list[int]]:
    """The quotas of cores, and the limits on bytes."""
    pairs = [_numbers(file) for file in _cgroup_files("cpu", "cpu.max")]
    for file in _cgroup_files("cpu", "cpu.cfs_quota_us"):
        pairs.append(_numbers(file, file.with_name("cpu.cfs_period_us")))
    files = _cgroup_files("memory", "memory.max") + _cgroup_files("memory", "memory.limit_in_bytes")
    return [p[0] / p[1] for p in pairs if len(p) == 2], [n for f in files for n in _numbers(f)]


def core_count() -> int:
    """The cores that this process may run on, or its quota if that is less."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min([allowed or 1, *_cgroup_limits()[0]]))


def power_of_two(most: float) -> int:
    """The largest that is at most `most`, and at least one."""
    return 1 << max(int(most).bit_length() - 1, 0)


def _physical_memory() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    import psutil

    return int(psutil.virtual_memory().total)


def memory_limit() -> int:
    """The least of physical memory and the limits of the job and the process, in bytes."""
    limits = [_physical_memory(), *_cgroup_limits()[1]]
    with suppress(ImportError):
        import resource

        limits += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
    return min(limit for limit in limits if limit > 0)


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
