"""Run chunks of a job on this machine's devices."""

import itertools
import threading
from collections.abc import Callable

import jax
import numpy as np

from gmmjax.base.ambient import Ambient
from gmmjax.base.arrays import Tree
from gmmjax.base.cache import Cache
from gmmjax.base.compilation import local_devices
from gmmjax.base.errors import GMMError
from gmmjax.base.memory import aligned
from gmmjax.base.status import Status
from gmmjax.results.fit import Fit
from gmmjax.runner.fused import Fused
from gmmjax.runner.job import Job
from gmmjax.runner.schedule import Schedule, Work, choose_schedule
from gmmjax.runner.stepped import Stepped
from gmmjax.runner.traced_job import TracedJob

Leaves = list[np.ndarray]
_STRAGGLER_LANES = 64


def _out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(
        sign in str(error).lower() for sign in ("resource_exhausted", "out of memory")
    )


class Machine:
    """Any thread may call `run`; each keeps to one device."""

    def __init__(self, job: Job, chunk_size: int | None) -> None:
        self.job, self.traced, self.devices = job, TracedJob(job), local_devices()
        self.stop = threading.Event()
        self.stepped, self.fused = Stepped(self.traced, self.stop), Fused(self.traced)
        numbers = self.traced.pipeline.plan.program.numbers
        work = Work(job.size, self.traced.footprint, numbers, self.stepped.capacity)
        self.schedule = choose_schedule(work, self.devices, chunk_size)
        self._ambient = Ambient.current()
        self._turns, self._thread, self._placed = itertools.count(), threading.local(), Cache()

    def run(self, indices: np.ndarray, items: Tree) -> Leaves:
        """The leaves of the records of these replications. `items` has an entry for each."""
        with self._ambient.applied():
            chunk, hurry = (indices.astype(np.int32), items), self.schedule.two_passes
            leaves = self._in_calls(chunk, hurry=hurry, most=None)
            status = self.traced.arrays_of(leaves)["status"]
            slow = np.flatnonzero((status == Status.MAX_STEPS) | (status == Status.CYCLING))
            if hurry and len(slow):
                again = jax.tree.map(lambda stack: stack[slow], chunk)
                finished = self._in_calls(again, hurry=False, most=_STRAGGLER_LANES)
                for leaf, rest in zip(leaves, finished, strict=True):
                    leaf[slow] = rest
            return leaves

    def refit(self, indices: np.ndarray, nudge: Callable[[Fit], Fit] | None = None) -> Leaves:
        """A few replications again, stepped on any device."""
        width, device = self.stepped.capacity, self.devices[0]
        parts = []
        for few in np.array_split(indices.astype(np.int32), -(-len(indices) // width)):
            chunk = few, jax.tree.map(lambda stack, few=few: stack[few], self.job.stack)
            parts.append(self._step(device, width, chunk, nudge))
        return [np.concatenate(leaves) for leaves in zip(*parts, strict=True)]

    def _in_calls(self, chunk: Tree, *, hurry: bool, most: int | None) -> Leaves:
        parts, done = [], 0
        while done < len(chunk[0]):
            schedule = self.schedule
            schedule = schedule if most is None else schedule.resized(min(most, schedule.chunk))
            span = slice(done, done + schedule.chunk)
            try:
                part = jax.tree.map(lambda stack, span=span: stack[span], chunk)
                parts.append(self._call(schedule, part, hurry))
                done += schedule.chunk
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                if not _out_of_memory(error):
                    raise
                if schedule.chunk == 1:
                    raise GMMError(
                        "A single replication does not fit in memory. Use smaller samples or a "
                        "larger machine."
                    ) from error
                self.schedule = schedule.narrowed(schedule.chunk // 2)
        types = (leaf.dtype for leaf in jax.tree.leaves(self.traced.blank))
        return [np.concatenate(part, dtype=next(types)) for part in zip(*parts, strict=True)]

    def _call(self, schedule: Schedule, chunk: Tree, hurry: bool) -> Leaves:
        if not hasattr(self._thread, "device"):
            self._thread.device = self.devices[next(self._turns) % len(self.devices)]
        device = self._thread.device
        if not schedule.fused:
            return self._step(device, schedule.lanes, chunk)
        return self.fused.run(
            self._resident(device), device, schedule.chunk, schedule.lanes, chunk, hurry
        )

    def _step(
        self, device: jax.Device, width: int, chunk: Tree, nudge: Callable[[Fit], Fit] | None = None
    ) -> Leaves:
        common = self._placed.get("common", lambda: self.stepped.common(device))
        return self.stepped.run(self._resident(device), common, device, width, chunk, nudge)

    def _resident(self, device: jax.Device) -> Tree:
        arrays = self.traced.setup, self.traced.statistic, self.job.shared
        return self._placed.get(
            device, lambda: jax.device_put(jax.tree.map(aligned, arrays), device)
        )
