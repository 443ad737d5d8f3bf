"""Run chunks of a job on this machine's devices."""

import copy
import itertools
import threading
from collections.abc import Callable

import jax
import numpy as np

from gmmjax.base.arrays import Tree
from gmmjax.base.cache import Cache
from gmmjax.base.compilation import local_devices
from gmmjax.base.errors import GMMError
from gmmjax.base.jax_settings import JaxSettings
from gmmjax.base.memory import aligned
from gmmjax.results.fit import Fit
from gmmjax.runner.fused import Fused, Leaves
from gmmjax.runner.job import Arrays, Job
from gmmjax.runner.schedule import Schedule, Work, choose_schedule
from gmmjax.runner.stepped import Stepped
from gmmjax.runner.traced_job import TracedJob

# The last two are how cuFFT and cuBLAS report that they have no room to work in.
_OUT_OF_MEMORY = ("resource_exhausted", "out of memory", "cufft", "alloc_failed")


def _out_of_memory(error: Exception) -> bool:
    """jaxlib raises several classes for it, so the text decides."""
    text = str(error).lower()
    signs = [sign for sign in _OUT_OF_MEMORY if sign in text]
    failed = signs != ["cufft"] or "plan" in text or "alloc" in text
    return isinstance(error, MemoryError) or (bool(signs) and failed)


class Machine:
    """Any thread may call `run`; each keeps to one device."""

    def __init__(self, job: Job, chunk_size: int | None) -> None:
        self.job, self.traced, self.devices = job, TracedJob(job), local_devices()
        self.blank, self.stop = self.traced.blank, threading.Event()
        self.stepped, self.fused = Stepped(self.traced, self.stop), Fused(self.traced, self.stop)
        numbers = self.traced.estimator.spec.numbers
        work = Work(job.size, self.traced.footprint, numbers, self.stepped.capacity)
        self.schedule = choose_schedule(work, self.devices, chunk_size)
        self._jax_settings = JaxSettings.current()
        self._turns, self._thread, self._placed = itertools.count(), threading.local(), Cache()

    @property
    def tasks(self) -> Schedule:
        """How a run is divided among threads and workers."""
        return self.schedule

    def arrays_of(self, leaves: Leaves) -> Arrays:
        return jax.tree.unflatten(jax.tree.structure(self.blank), leaves)

    def halt(self) -> None:
        self.stop.set()

    def sharing(self, shared: Tree) -> "Machine":
        """The same compiled job, for other shared arrays of the same shapes."""
        other = copy.copy(self)
        other.job, other._placed = self.job._replace(shared=shared), Cache()
        return other

    def run(self, indices: np.ndarray, items: Tree) -> Leaves:
        """The leaves of the records of these replications. `items` has an entry for each."""
        chunk, parts, done = (indices.astype(np.int32), items), [], 0
        while done < len(indices):
            schedule = self.schedule
            span = slice(done, done + schedule.chunk)
            try:
                with self._jax_settings.applied():
                    parts.append(self._call(schedule, jax.tree.map(lambda a, s=span: a[s], chunk)))
                done += schedule.chunk
            except (RuntimeError, ValueError, MemoryError) as error:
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

    def refit(self, indices: np.ndarray, nudge: Callable[[Fit], Fit] | None = None) -> Leaves:
        """A few replications again, stepped on any device."""
        width, device = self.stepped.capacity, self.devices[0]
        parts = []
        for few in np.array_split(indices.astype(np.int32), -(-len(indices) // width)):
            chunk = few, jax.tree.map(lambda stack, few=few: stack[few], self.job.stack)
            parts.append(self._step(device, width, chunk, nudge))
        return [np.concatenate(leaves) for leaves in zip(*parts, strict=True)]

    def _own_device(self) -> jax.Device:
        if not hasattr(self._thread, "device"):
            self._thread.device = self.devices[next(self._turns) % len(self.devices)]
        return self._thread.device

    def _call(self, schedule: Schedule, chunk: Tree) -> Leaves:
        device = self._own_device()
        if not schedule.fused:
            return self._step(device, schedule.lanes, chunk)
        if schedule.wide:
            return self.fused.run_wide(self._resident(device), device, schedule.lanes, chunk)
        return self.fused.run(self._resident(device), device, schedule.chunk, schedule.lanes, chunk)

    def _step(
        self, device: jax.Device, width: int, chunk: Tree, nudge: Callable[[Fit], Fit] | None = None
    ) -> Leaves:
        common = self._placed.get("common", lambda: self.stepped.common(self.job.shared, device))
        return self.stepped.run(self._resident(device), common, device, width, chunk, nudge)

    def _resident(self, device: jax.Device) -> Tree:
        arrays = self.traced.setup, self.traced.statistic, self.job.shared
        return self._placed.get(
            device, lambda: jax.device_put(jax.tree.map(aligned, arrays), device)
        )
