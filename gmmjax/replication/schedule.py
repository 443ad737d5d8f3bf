"""How many replications run side by side, and how many make one call."""

from typing import Any, NamedTuple

from gmmjax.base.memory import core_count, memory_limit, power_of_two

_CPU_LANES = 32
_CPU_CACHE_BYTES = 1 << 20
_GROUPS_IN_A_CHUNK = 8
_WIDEST = 1 << 16
# A replication holds about this many copies of its largest array at once.
LIVE_COPIES = 8


class Schedule(NamedTuple):
    lanes: int  # replications under one vmap
    chunk: int  # replications in one call
    threads: int
    two_passes: bool  # whether slow lanes are cut off, and finished apart from the rest

    def resized(self, chunk: int) -> "Schedule":
        lanes = chunk if self.two_passes else min(self.lanes, chunk)
        return self._replace(lanes=lanes, chunk=chunk)


def narrow(footprint: int, devices: list[Any], size: int) -> Schedule:
    """For a CPU: lanes that stay in the cache together, and a thread for each core."""
    lanes = min(power_of_two(_CPU_CACHE_BYTES / footprint), _CPU_LANES)
    affordable = max(memory_limit() // (2 * LIVE_COPIES * footprint * lanes), 1)
    threads = min(max(core_count(), len(devices)), affordable)
    return Schedule(lanes, lanes * _GROUPS_IN_A_CHUNK, threads, two_passes=False)


def wide(footprint: int, devices: list[Any], size: int) -> Schedule:
    """For an accelerator: one vmap as wide as half of its memory allows."""
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", memory_limit())
    share = 2 * -(-size // len(devices)) - 1
    lanes = power_of_two(min(memory / (2 * LIVE_COPIES * footprint), share, _WIDEST))
    return Schedule(lanes, lanes, len(devices), two_passes=True)


def choose_schedule(
    footprint: int, devices: list[Any], size: int, chunk_size: int | None
) -> Schedule:
    schedule = (narrow if devices[0].platform == "cpu" else wide)(footprint, devices, size)
    if chunk_size is None:
        return schedule
    return schedule.resized(min(chunk_size, max(2 * power_of_two(size), schedule.chunk)))
