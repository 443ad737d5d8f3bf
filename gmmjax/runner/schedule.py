"""Which driver runs a job, how many replications go side by side, and how many make one call.

The choice depends on sizes and devices, never on the clock.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax

from gmmjax.base.memory import core_count, memory_limit, power_of_two

_CPU_LANES = 32
_CPU_CACHE_BYTES = 1 << 21
_GROUPS_IN_A_CHUNK = 16
_WIDEST = 1 << 16
# Progress, checkpoints and Ctrl-C come between calls, so a device gets several.
_LEAST_CALLS, _WORTH_A_CALL = 8, 256
# A stepped chunk touches about this many numbers in a pass, so that progress shows often.
_CHUNK_NUMBERS, _LEAST_CHUNK = 1 << 30, 128
# With fewer numbers than this in a pass, a second thread only waits for Python's lock.
_WORTH_A_THREAD = 1 << 22
_POOL_NUMBERS, _MOST_POOLED = 1 << 27, 16
# Fusing takes about 9 s more to compile. It saves 35 µs on a small fit, or 80 µs with a simulator.
_LONG_RUN, _LONG_SIMULATION = 1 << 18, 1 << 17
# For so few sums one compiled sweep beats BLAS, and this many fits repay its compilation.
_FEW_SUMS, _MANY_FITS = 16, 1 << 13
_SHORT_RUN = 1 << 23
# A replication holds about this many copies of its largest array at once.
LIVE_COPIES = 8


class Work(NamedTuple):
    """The sizes of a job."""

    size: int  # the number of replications
    footprint: int  # the bytes of one's largest array
    numbers: float  # in one of its passes
    capacity: int  # how many make a stack
    has_items: bool = False  # whether each one has inputs of its own to send to the device
    simulates: bool = False

    @property
    def lane_bytes(self) -> int:
        """The memory to set aside for one replication."""
        return LIVE_COPIES * self.footprint


class Schedule(NamedTuple):
    """How a job is divided."""

    fused: bool
    lanes: int  # under one vmap, or in one stack
    chunk: int  # replications in one call
    threads: int
    group: int = 1  # fewer than this many are not worth a thread of their own
    wide: bool = False  # whether a whole chunk goes side by side
    pooled: int = 1  # calls in a thread's task, whose stragglers are fitted again together
    step_limit: int | None = None  # after which a stepped fit is left for that

    def resized(self, chunk: int) -> "Schedule":
        if not self.fused:
            return self._replace(chunk=min(chunk, self.lanes), pooled=1)
        lanes = chunk if self.wide else min(self.lanes, chunk)
        return self._replace(lanes=lanes, chunk=chunk)

    def within(self, most: int) -> "Schedule":
        """For a runner that is never given more replications than this at once."""
        return self.narrowed(most) if self.wide and most < self.lanes else self

    def narrowed(self, chunk: int) -> "Schedule":
        """To take less memory."""
        return self._replace(lanes=min(self.lanes, chunk), chunk=chunk)


Scheduler = Callable[[Work, Sequence[jax.Device]], Schedule]


class Scheduled(NamedTuple):
    """Given as an executor, it runs a job here with this scheduler, whatever its size."""

    scheduler: Scheduler


def compiles_passes(size: int, sums: int, in_one_sweep: bool) -> bool:
    """Whether a stepped run of this many fits, whose ḡ and D take this many sums, is compiled."""
    return in_one_sweep and sums <= _FEW_SUMS and size >= _MANY_FITS


def is_short(size: int, numbers: int) -> bool:
    """Whether compiling outweighs the passes of this many fits, of this many numbers each."""
    return size * numbers <= _SHORT_RUN


def _threads(lane_bytes: int, devices: Sequence[jax.Device]) -> int:
    affordable = max(memory_limit() // (2 * LIVE_COPIES * lane_bytes), 1)
    return min(max(core_count(), len(devices)), affordable)


def stepped(work: Work, devices: Sequence[jax.Device]) -> Schedule:
    """For a CPU: a thread for each core, each stepping through a stack."""
    chunk = min(work.capacity, max(power_of_two(_CHUNK_NUMBERS / work.numbers), _LEAST_CHUNK))
    group = min(power_of_two(_WORTH_A_THREAD / work.numbers), chunk)
    pooled = min(power_of_two(_POOL_NUMBERS / (chunk * work.numbers)), _MOST_POOLED)
    threads = _threads(work.footprint, devices)
    return Schedule(False, work.capacity, chunk, threads, group, pooled=pooled)


def narrow(work: Work, devices: Sequence[jax.Device]) -> Schedule:
    """For a long run on a CPU: fused lanes that stay in the cache together."""
    lanes = min(power_of_two(_CPU_CACHE_BYTES / work.footprint), _CPU_LANES)
    return Schedule(
        True, lanes, lanes * _GROUPS_IN_A_CHUNK, _threads(work.footprint * lanes, devices), lanes
    )


def wide(work: Work, devices: Sequence[jax.Device]) -> Schedule:
    """For an accelerator: one vmap as wide as half of its free memory allows."""
    facts = (device.memory_stats() or {} for device in devices)
    memory = min(f.get("bytes_limit", memory_limit()) - f.get("bytes_in_use", 0) for f in facts)
    each = -(-work.size // len(devices))
    share = min(2 * each - 1, max(each // _LEAST_CALLS, _WORTH_A_CALL))
    lanes = power_of_two(min(memory / (2 * work.lane_bytes), share, _WIDEST))
    if work.has_items:
        # Calls of equal size, so that the last one sends hardly any item that it does not need.
        lanes = math.ceil(work.size / math.ceil(work.size / lanes))
    # While one thread has a device, the others finish their slow lanes on the CPU.
    return Schedule(True, lanes, lanes, _threads(work.footprint, devices), lanes, wide=True)


def choose_schedule(
    work: Work,
    devices: Sequence[jax.Device],
    chunk_size: int | None,
    scheduler: Scheduler | None = None,
) -> Schedule:
    small_fits = work.footprint * _CPU_LANES <= 2 * _CPU_CACHE_BYTES
    fusing_pays = small_fits and work.size >= (_LONG_SIMULATION if work.simulates else _LONG_RUN)
    kind = wide if devices[0].platform != "cpu" else narrow if fusing_pays else stepped
    schedule = (scheduler or kind)(work, devices)
    if chunk_size is None:
        return schedule
    useful = work.size if work.has_items and schedule.wide else 2 * power_of_two(work.size)
    return schedule.resized(min(chunk_size, max(useful, schedule.chunk)))
