"""Trace a job, and run its chunks on this machine's devices."""

import copy
import itertools
import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree, on_host
from gmmjax.base.cache import Cache
from gmmjax.base.compilation import abstract, devices_for, host_beside, local_devices, shapes_of
from gmmjax.base.errors import GMMError
from gmmjax.base.jax_settings import JaxSettings
from gmmjax.base.memory import aligned
from gmmjax.calls.fitting import blank_fit, shaped
from gmmjax.calls.options import has_users_parts
from gmmjax.estimators.estimator import Estimator
from gmmjax.graphs.graph import Graph
from gmmjax.graphs.traced import BATCH_NUMBERS, TracedFunction
from gmmjax.graphs.user_errors import call_users
from gmmjax.passes.lanes import size_in_bytes
from gmmjax.passes.protocol import Inline, needed_by
from gmmjax.results.fit import Fit
from gmmjax.runner.fused import Fused
from gmmjax.runner.job import Arrays, Chunk, Job, Leaves, Shared
from gmmjax.runner.schedule import Schedule, Scheduler, Work, choose_schedule
from gmmjax.runner.stepped import Stepped
from gmmjax.sums.rows import padded_rows

# The last two are how cuFFT and cuBLAS report that they have no room to work in.
_OUT_OF_MEMORY = ("resource_exhausted", "out of memory", "cufft", "alloc_failed")


def _out_of_memory(error: Exception) -> bool:
    """jaxlib raises several classes for it, so the text decides."""
    text = str(error).lower()
    signs = [sign for sign in _OUT_OF_MEMORY if sign in text]
    failed = signs != ["cufft"] or "plan" in text or "alloc" in text
    return isinstance(error, MemoryError) or (bool(signs) and failed)


# Most fits take fewer steps than this. Where over this share do not, the limit is dropped.
_HURRIED_STEPS, _FEW_STRAGGLERS = 20, 1 / 8


class Resident(NamedTuple):
    """What all replications read, and so is sent to a device once."""

    setup: TracedFunction  # of (shared, index, item): the replication's staged sample
    statistic: TracedFunction | None  # of (shared, index, item, fit)
    shared: Shared


class Runner:
    """A job, traced at this call. Any thread may call `run`; each keeps to one device."""

    estimator: Estimator

    def __init__(
        self, job: Job, chunk_size: int | None, scheduler: Scheduler | None = None
    ) -> None:
        self.job, self._traced = job, job.traced()
        self.item = abstract(job.items, skip=1)
        self.resident = self._record()
        self.blank: Arrays = abstract(job.blank(self.estimator))  # of one fit's arrays
        if self.resident.statistic is not None:
            self.blank["statistics"] = abstract(self.resident.statistic.result)
        spec = self.estimator.spec
        self.devices, numbers = devices_for(job.size * spec.numbers, job.users_data), spec.numbers
        if spec.sized_for(self.devices) is not spec:
            # Only now is it known that the job stays on the CPU, which takes smaller blocks.
            with jax.default_device(self.devices[0]):
                self.resident = self._record()
        self.footprint = self._footprint()
        self._stop, self._jax_settings = threading.Event(), JaxSettings.current()
        self._turns, self._thread, self._placed = itertools.count(), threading.local(), Cache()
        self.stepped, self.fused = Stepped(self), Fused(self)
        work = Work(
            job.size,
            self.footprint,
            numbers,
            self.stepped.capacity,
            has_items=job.items is not None,
            simulates=job.calls_user,
        )
        self.schedule = choose_schedule(work, self.devices, chunk_size, scheduler)

    def _record(self) -> Resident:
        job, statistic = self.job, None
        like = job.shared, np.int32(0), self.item

        def record() -> tuple[TracedFunction, Estimator]:
            return TracedFunction.of(self._stage, *like), self.estimator

        # The user's functions are traced at every call, since they may read what has changed.
        if job.calls_user or has_users_parts(job.model):
            setup, self.estimator = record()
        else:
            key = job.key, shapes_of(like), JaxSettings.current(), *local_devices()
            setup, self.estimator = job.model._cache.get(key, record)
        if job.statistic is not None:
            statistic = TracedFunction.of(self._statistic, *like, blank_fit(self.estimator))
        return Resident(setup, statistic, job.shared)

    def _stage(self, shared: Shared, index: Array, item: Tree) -> Inline:
        bound = self._traced.sharing(shared).replicate(index, item)
        self.estimator = estimator = bound.estimator
        spec, formula = estimator.spec, estimator.formula
        staged = Inline.of(spec, formula, bound.sample, bound.theta, padded_rows(spec))
        moments = needed_by({"cov": estimator.cov.rule}, staged.moments, formula)
        return replace(staged, moments=moments)

    def _statistic(self, shared: Shared, index: Array, item: Tree, fit: Fit) -> Tree:
        assert self.job.statistic is not None
        data = self._traced.sharing(shared).data(index, item)
        values = call_users(self.job.statistic, "statistic", shaped(self.estimator, fit), data)
        # A failed replication must not leave a number that looks like a result.
        return jax.tree.map(
            lambda leaf: (
                jnp.where(fit.converged, leaf, np.nan) if leaf.dtype.kind in "fc" else leaf
            ),
            jax.tree.map(jnp.asarray, values),
        )

    def _footprint(self) -> int:
        """Roughly the bytes of one replication's largest array, and of its item."""
        spec = self.estimator.spec
        rows = min(spec.block_rows or spec.rows, spec.rows)
        widest = _widest(spec.parts["moments"].graph) * (rows if spec.per_row else 1)
        in_a_pass = max(widest, rows * len(spec.names)) * (1 + self.estimator.size)
        if spec.resampling or spec.noise:
            in_a_pass = max(in_a_pass, BATCH_NUMBERS)
        recordings = filter(None, (self.resident.setup, self.resident.statistic))
        numbers = max(in_a_pass, *(_widest(recording.graph) for recording in recordings))
        return 8 * numbers + size_in_bytes(self.item)

    @property
    def tasks(self) -> Schedule:
        """How a run is divided among threads and workers."""
        return self.schedule

    @property
    def platform(self) -> str:
        return str(self.devices[0].platform)

    @property
    def kept(self) -> Arrays:
        """The shapes and types of what `run` returns for one replication."""
        return self.blank

    def arrays_of(self, leaves: Leaves) -> Arrays:
        return jax.tree.unflatten(jax.tree.structure(self.kept), leaves)

    def fit_arrays(self, leaves: Leaves) -> Arrays:
        """The same for what a driver returns, which has no figures of a nested job."""
        return jax.tree.unflatten(jax.tree.structure(self.blank), leaves)

    def halt(self) -> None:
        self._stop.set()

    def require_running(self) -> None:
        if self._stop.is_set():
            raise CancelledError

    def sharing(self, shared: Shared) -> "Runner":
        """The same compiled job, for other shared arrays of the same shapes."""
        other = copy.copy(self)
        other.resident, other._placed = self.resident._replace(shared=shared), Cache()
        return other

    def run(self, chunk: Chunk) -> Leaves:
        """These replications, in as many calls as the schedule and the memory require.

        A straggler pays Python's whole cost at each step. So if there are several stacks, each is
        given few steps, and the fits that need more start again together.
        """
        parts, done, hurried = [], 0, 0
        hurries = not self.schedule.fused and len(chunk.indices) > 2 * self.schedule.chunk
        while done < len(chunk.indices):
            schedule = self.schedule._replace(step_limit=_HURRIED_STEPS if hurries else None)
            try:
                with self._scope():
                    parts.append(
                        self.call(schedule, chunk.take(slice(done, done + schedule.chunk)))
                    )
                done += schedule.chunk
                if hurries:
                    hurried = done
                    hurries = np.mean(self.fit_arrays(parts[-1])["status"] != 0) <= _FEW_STRAGGLERS
            except (RuntimeError, ValueError, MemoryError) as error:
                if not _out_of_memory(error):
                    raise
                if schedule.chunk == 1:
                    raise GMMError(
                        "A single replication does not fit in memory. Use smaller samples or a "
                        "larger machine."
                    ) from error
                self.schedule = schedule.narrowed(schedule.chunk // 2)._replace(step_limit=None)
        with self._scope():
            return self._with_failures_refitted(self._joined(parts), chunk, hurried)

    def _with_failures_refitted(self, results: Leaves, chunk: Chunk, limited: int) -> Leaves:
        """The first `limited` fits had few steps and no second attempts, so may yet converge."""
        if len(failed := np.flatnonzero(self.fit_arrays(results)["status"][:limited])):
            for result, leaf in zip(results, self._on_host(chunk.take(failed)), strict=True):
                result[failed] = leaf
        return results

    def refit(self, chunk: Chunk, nudge: Callable[[Fit], Fit] | None = None) -> Leaves:
        """Some replications again. `nudge` changes their fits before the statistic."""
        return self._on_host(chunk, nudge)

    def _on_host(self, chunk: Chunk, nudge: Callable[[Fit], Fit] | None = None) -> Leaves:
        width, device = self.stepped.capacity, host_beside(self.devices[0])
        starts = range(0, len(chunk.indices), width)
        return self._joined(
            [self._step(device, width, chunk.take(slice(i, i + width)), nudge) for i in starts]
        )

    def call(self, schedule: Schedule, chunk: Chunk) -> Leaves:
        """At most `schedule.chunk` replications, on this thread's device."""
        device = self.own_device()
        if not schedule.fused:
            return self._step(device, schedule.lanes, chunk, step_limit=schedule.step_limit)
        resident = self._resident_on(device)
        if not schedule.wide:
            return self.fused.run(resident, device, schedule.chunk, schedule.lanes, chunk)
        results = self.fused.run_wide(resident, device, schedule.lanes, chunk)
        return self._with_failures_refitted(results, chunk, len(chunk.indices))

    @contextmanager
    def _scope(self) -> Iterator[None]:
        """JAX's settings are local to a thread, so each one takes those of the call."""
        with self._jax_settings.applied(), jax.default_device(self.own_device()):
            yield

    def own_device(self) -> jax.Device:
        if not hasattr(self._thread, "device"):
            self._thread.device = self.devices[next(self._turns) % len(self.devices)]
        return self._thread.device

    def _step(
        self,
        device: jax.Device,
        width: int,
        chunk: Chunk,
        nudge: Callable[[Fit], Fit] | None = None,
        step_limit: int | None = None,
    ) -> Leaves:
        with jax.default_device(device):
            common = self._placed.get(
                "common", lambda: self.stepped.common(on_host(self.resident.shared), device)
            )
            resident = self._resident_on(device)
            return self.stepped.run(resident, common, device, width, chunk, nudge, step_limit)

    def _resident_on(self, device: jax.Device) -> Resident:
        return self._placed.get(
            device, lambda: jax.device_put(jax.tree.map(aligned, self.resident), device)
        )

    def _joined(self, parts: list[Leaves]) -> Leaves:
        types = (leaf.dtype for leaf in jax.tree.leaves(self.blank))
        return [np.concatenate(part, dtype=next(types)) for part in zip(*parts, strict=True)]


def _widest(graph: Graph) -> int:
    shapes = (getattr(graph.types[var], "shape", ()) for op in graph.ops for var in op.outputs)
    return max(map(math.prod, shapes), default=1)
