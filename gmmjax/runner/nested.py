"""Run a job whose replications each have many fits inside, a few replications at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree, is_key, on_host
from gmmjax.base.compilation import ONE_CORE, abstract, devices_for, executable
from gmmjax.base.memory import power_of_two
from gmmjax.calls.binding import BoundModel
from gmmjax.graphs.traced import TracedFunction
from gmmjax.passes.lanes import size_in_bytes
from gmmjax.results.fit import Fit
from gmmjax.runner.job import SHARED, Arrays, Chunk, Job, Leaves, Shared
from gmmjax.runner.runner import Runner
from gmmjax.runner.schedule import Schedule, Scheduler

# Replications are grouped until their draws fill about this many lanes, within this many bytes.
_CPU_LANES, _ACCELERATOR_LANES, _GROUP_BYTES = 1024, 1 << 16, 1 << 27
_GROUPS_IN_A_TASK = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class NestedJob(Job):
    """A job with more fits inside each replication, of which it keeps a few figures."""

    draws: int

    def inner(self, index: Array, estimate: Array) -> Job:
        """The draws of one replication, at its estimate. Both arguments are traced."""
        raise NotImplementedError

    def summarize(self, fit: Arrays, draws: Arrays | None) -> Arrays:
        """The figures, from one replication's arrays and those of its draws; None if it failed."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class _Grouped(Job):
    """The draws of `group` replications as one job, each replication's after the last one's."""

    first: Job  # the first replication's draws
    group: int
    stacked: Shared = field(metadata=SHARED)  # what each one's draws share, (group, ...)

    @property
    def calls_user(self) -> bool:  # type: ignore[override]
        return self.first.calls_user

    @property
    def key(self) -> tuple[object, ...]:
        return self.first.key, self.first.size, self.group

    def traced(self) -> Self:
        return replace(self, first=self.first.traced())

    def replicate(self, index: Array, item: Tree) -> BoundModel:
        # A constant place shows the tracer that all lanes have one sample, which is staged once.
        place = 0 if self.group == 1 else index // self.first.size
        return self.first.sharing(_entry(self.stacked, place)).replicate(
            index % self.first.size, item
        )


def _for_each(
    together: bool, recording: TracedFunction, shared: Shared, indices: Array, estimates: Array
) -> Shared:
    """On a CPU one replication at a time is quicker, since its sample stays in the cache."""
    if together:
        return jax.vmap(partial(recording, shared))(indices, estimates)
    return jax.lax.map(lambda one: recording(shared, *one), (indices, estimates))


class NestedRunner(Runner):
    """Memory holds the draws of one group of replications for each thread."""

    job: NestedJob
    _traced: NestedJob

    def __init__(self, job: NestedJob, chunk_size: int | None, scheduler: Scheduler | None) -> None:
        super().__init__(job, None, scheduler)
        self._chunk_size, inner = chunk_size, None

        def opening(shared: Shared, index: Array, estimate: Array) -> Shared:
            nonlocal inner
            inner = self._traced.sharing(shared).inner(index, estimate)
            return inner.shared

        self._opening = TracedFunction.of(opening, job.shared, np.int32(0), self.blank["params"])
        assert inner is not None
        numbers = job.size * job.draws * self.estimator.spec.numbers
        on_cpu = devices_for(numbers)[0].platform == "cpu" and not self.schedule.wide
        filling = (_CPU_LANES if on_cpu else _ACCELERATOR_LANES) / job.draws
        affordable = _GROUP_BYTES / size_in_bytes(self._opening.result)
        self._group = power_of_two(min(filling, affordable, 2 * job.size - 1))
        zeros = jax.tree.map(_zeros, abstract(self._opening.result, (self._group,)))
        grouped = _Grouped(
            model=job.model,
            size=job.size * job.draws,
            first=inner.sharing(_entry(zeros, 0)),
            group=self._group,
            stacked=zeros,
        )
        self._inner = Runner(grouped, None, scheduler)
        # A wide call costs as much with its lanes empty, so it has no more than it will be given.
        self.schedule = self.schedule.within(self.tasks.chunk)
        self._inner.schedule = self._inner.schedule.within(self._group * job.draws)
        self._figures = abstract(job.summarize(jax.tree.map(_zeros, self.blank), None))

    @property
    def platform(self) -> str:
        return self._inner.platform

    @property
    def kept(self) -> Arrays:
        return self.blank | {"bootstrap": self._figures}

    @property
    def tasks(self) -> Schedule:
        chunk = self._chunk_size or self._group * _GROUPS_IN_A_TASK
        return self._inner.schedule._replace(chunk=chunk, group=min(self._group, chunk), pooled=1)

    def halt(self) -> None:
        super().halt()
        self._inner.halt()

    def run(self, chunk: Chunk) -> Leaves:
        return self._with_draws(chunk.indices, super().run(chunk))

    def refit(self, chunk: Chunk, nudge: Callable[[Fit], Fit] | None = None) -> Leaves:
        return self._with_draws(chunk.indices, super().refit(chunk, nudge), draw=nudge is None)

    def _with_draws(self, indices: np.ndarray, leaves: Leaves, draw: bool = True) -> Leaves:
        arrays = self.fit_arrays(leaves)
        succeeded, found = np.flatnonzero((arrays["status"] == 0) & draw), {}
        with self._inner._scope():
            for first in range(0, len(succeeded), self._group):
                group = succeeded[first : first + self._group]
                draws = self._draws(indices[group], arrays["params"][group])
                for place, i in enumerate(group):
                    found[i] = self.job.summarize(_entry(arrays, i), _entry(draws, place))
            kept = [
                found.get(i) or self.job.summarize(_entry(arrays, i), None)
                for i in range(len(indices))
            ]
        stacked = jax.tree.map(lambda *values: np.stack(values), *kept)
        return jax.tree.leaves(arrays | {"bootstrap": stacked})

    def _draws(self, indices: np.ndarray, estimates: np.ndarray) -> Arrays:
        """Arrays of shape (replications, draws, ...)."""
        count, draws = len(indices), self.job.draws
        filled = np.minimum(np.arange(self._group), count - 1)
        inputs = self._opening, self.job.shared, indices.astype(np.int32)[filled], estimates[filled]
        together, device = self._inner.schedule.wide, self._inner.own_device()
        opening = partial(_for_each, together)
        program = executable(("opening", together), opening, inputs, ONE_CORE, device)
        stacked = program(*on_host(inputs))
        # What an accelerator has simulated stays there.
        runner = self._inner.sharing({"stacked": stacked if together else on_host(stacked)})
        leaves = runner.run(runner.job.chunk(0, count * draws))
        self._inner.schedule = runner.schedule
        return runner.arrays_of([leaf.reshape(count, draws, *leaf.shape[1:]) for leaf in leaves])


def _zeros(like: jax.ShapeDtypeStruct) -> Array:
    if is_key(like):
        return jnp.zeros(like.shape, like.dtype)
    return np.zeros(like.shape, like.dtype)


def _entry(arrays: Arrays, place: Array | int) -> Arrays:
    return jax.tree.map(lambda stack: stack[place], arrays)


def runner_for(job: Job, chunk_size: int | None, scheduler: Scheduler | None = None) -> Runner:
    if isinstance(job, NestedJob):
        return NestedRunner(job, chunk_size, scheduler)
    return Runner(job, chunk_size, scheduler)
