"""Run a job whose replications each have many fits inside, a few replications at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree, is_key, on_host
from gmmjax.base.compilation import ONE_CORE, abstract, executable
from gmmjax.base.memory import power_of_two
from gmmjax.calls.options import Model
from gmmjax.graphs.recording import Recording
from gmmjax.passes.lanes import size_in_bytes
from gmmjax.results.fit import Fit
from gmmjax.runner.fused import Leaves
from gmmjax.runner.job import Arrays, Drawing, Job, Replicate, Source
from gmmjax.runner.machine import Machine
from gmmjax.runner.schedule import Schedule

# Replications are grouped until their draws fill about this many lanes, within this many bytes.
_CPU_LANES, _ACCELERATOR_LANES, _GROUP_BYTES = 1024, 1 << 16, 1 << 27
_GROUPS_IN_A_TASK = 8


@dataclass(frozen=True)
class _Grouped(Source):
    """The draws of several replications. What each one's draws share is stacked."""

    source: Source
    draws: int
    size: int

    @property
    def is_users(self) -> bool:  # type: ignore[override]
        return self.source.is_users

    def opened(self, model: Model, shared: Tree) -> Drawing:
        of_one = self.source.opened(model, jax.tree.map(lambda stack: stack[0], shared))

        def drawing(shared: Tree, index: Array, item: Tree) -> Replicate:
            # Alone, a replication is plainly common to all lanes, and so is staged once.
            place = 0 if self.size == 1 else index // self.draws
            return of_one(
                jax.tree.map(lambda stack: stack[place], shared), index % self.draws, item
            )

        return drawing


def _for_each(recording: Recording, shared: Tree, indices: Array, estimates: Array) -> Tree:
    return jax.lax.map(lambda one: recording(shared, *one), (indices, estimates))


class NestedMachine(Machine):
    """Memory holds the draws of one group of replications for each thread."""

    def __init__(self, job: Job, chunk_size: int | None) -> None:
        super().__init__(job, None)
        assert job.nesting is not None
        self._nesting, self._chunk_size, sources = job.nesting, chunk_size, []

        def opening(shared: Tree, index: Array, estimate: Array) -> Tree:
            replicate = self.traced.drawing(shared, index, None)._replace(theta=estimate)
            source, common = self._nesting.opened(job.model, replicate, shared, index)
            sources.append(source)
            return common

        self._opening = Recording.of(opening, job.shared, np.int32(0), self.blank["params"])
        draws, on_cpu = job.nesting.draws, self.devices[0].platform == "cpu"
        filling = (_CPU_LANES if on_cpu else _ACCELERATOR_LANES) / draws
        affordable = _GROUP_BYTES / size_in_bytes(self._opening.result)
        self._group = power_of_two(min(filling, affordable, 2 * job.size - 1))
        blank = jax.tree.map(_zeros, abstract(self._opening.result, (self._group,)))
        inner = Job(job.model, _Grouped(sources[0], draws, self._group), job.size * draws, blank)
        self._inner = Machine(inner, None)
        nothing = self._nesting.kept(jax.tree.map(_zeros, self.blank), None)
        self.blank = self.blank | {"bootstrap": abstract(nothing)}

    @property
    def tasks(self) -> Schedule:
        chunk = self._chunk_size or self._group * _GROUPS_IN_A_TASK
        return self._inner.schedule._replace(chunk=chunk, group=min(self._group, chunk))

    def halt(self) -> None:
        super().halt()
        self._inner.halt()

    def run(self, indices: np.ndarray, items: Tree) -> Leaves:
        return self._with_draws(indices, super().run(indices, items))

    def refit(self, indices: np.ndarray, nudge: Callable[[Fit], Fit] | None = None) -> Leaves:
        return self._with_draws(indices, super().refit(indices, nudge), draw=nudge is None)

    def _with_draws(self, indices: np.ndarray, leaves: Leaves, draw: bool = True) -> Leaves:
        arrays = self.traced.arrays_of(leaves)
        succeeded, found = np.flatnonzero((arrays["status"] == 0) & draw), {}
        with self._jax_settings.applied():
            for first in range(0, len(succeeded), self._group):
                group = succeeded[first : first + self._group]
                draws = self._draws(indices[group], arrays["params"][group])
                for place, i in enumerate(group):
                    found[i] = self._nesting.kept(_entry(arrays, i), _entry(draws, place))
            kept = [
                found.get(i) or self._nesting.kept(_entry(arrays, i), None)
                for i in range(len(indices))
            ]
        stacked = jax.tree.map(lambda *values: np.stack(values), *kept)
        return jax.tree.leaves(arrays | {"bootstrap": stacked})

    def _draws(self, indices: np.ndarray, estimates: np.ndarray) -> Arrays:
        """Arrays of shape (replications, draws, ...)."""
        count, draws = len(indices), self._nesting.draws
        filled = np.minimum(np.arange(self._group), count - 1)
        inputs = self._opening, self.job.shared, indices.astype(np.int32)[filled], estimates[filled]
        shared = executable("opening", _for_each, inputs, ONE_CORE, self._own_device())(*inputs)
        machine = self._inner.sharing(on_host(shared))
        leaves = machine.run(np.arange(count * draws), None)
        self._inner.schedule = machine.schedule
        return machine.arrays_of([leaf.reshape(count, draws, *leaf.shape[1:]) for leaf in leaves])


def _zeros(like: jax.ShapeDtypeStruct) -> Array:
    if is_key(like):
        return jnp.zeros(like.shape, like.dtype)
    return np.zeros(like.shape, like.dtype)


def _entry(arrays: Arrays, place: int) -> Arrays:
    return jax.tree.map(lambda stack: stack[place], arrays)


def machine_for(job: Job, chunk_size: int | None) -> Machine:
    return (Machine if job.nesting is None else NestedMachine)(job, chunk_size)
