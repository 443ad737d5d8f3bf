"""Run a chunk with the stepped driver: stage its samples, step the algebra, take the statistics."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.compilation import ONE_CORE, abstract, compile_ahead, executable
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.memory import aligned, aligned_empty
from gmmjax.graphs.graph import Op
from gmmjax.graphs.traced import TracedFunction
from gmmjax.passes.compiled import fill_lanes, lane_of
from gmmjax.passes.lanes import Lanes, Stack, capacity_for, lanes_within, size_in_bytes
from gmmjax.passes.protocol import Inline
from gmmjax.results.fit import Fit
from gmmjax.runner.buffers import Buffers, flipped
from gmmjax.runner.job import Chunk, Leaves, Shared
from gmmjax.runner.schedule import compiles_passes, is_short

if TYPE_CHECKING:
    from gmmjax.runner.runner import Resident, Runner

# A stack is filled in this many calls, so that each one's arrays stay in the cache.
_BATCHES = 16
# An array of more numbers than this that all lanes share is no reason for a smaller stack.
_BULKY = 1 << 14
# So few draws cost less than a branch.
_FEW_DRAWS = 32


def _each(
    wanted: tuple[int, ...], recording: TracedFunction, shared: Shared, batch: Tree, count: Array
) -> list[Array]:
    """These leaves of the recording's result, for each of the first `count` lanes."""

    def of_lane(lane: Array) -> list[Array]:
        inputs = jax.tree.map(partial(flipped, lead=0), lane_of(batch, lane))
        return _drawing_once(recording, lane < count).leaves(wanted, shared, inputs)

    like = jax.tree.leaves(abstract(recording.result, (len(batch[0]),)))
    return fill_lanes(of_lane, count, [jnp.zeros(like[i].shape, like[i].dtype) for i in wanted])


def _drawing_once(function: TracedFunction, true: Array) -> TracedFunction:
    """With each normal draw behind a branch that is always taken, so that it is stored.

    XLA takes a draw for cheap, and would repeat it in every slice and recursion that reads it.
    """

    def stored(op: Op) -> Op:
        return op._replace(run=lambda x: jax.lax.cond(true, op.run, lambda x: [x], x))

    graph = function.graph
    ops = [
        stored(op) if op.name == "erf_inv" and graph.size(op.outputs[0]) > _FEW_DRAWS else op
        for op in graph.ops
    ]
    return replace(function, graph=replace(graph, ops=ops))


class Stepped:
    """Stacks of a runner's replications, with `capacity` lanes at most."""

    def __init__(self, runner: "Runner") -> None:
        self._runner, self._setup = runner, runner.resident.setup
        self._buffers, self._thread = (Buffers(), Buffers()), threading.local()
        leaves, self._structure = jax.tree.flatten(self._setup.result)
        varies = self._setup.depends_on(slice(len(jax.tree.leaves(runner.job.shared)), None))
        self._varies: Inline = jax.tree.unflatten(self._structure, varies)
        self._own = tuple(place for place in range(len(leaves)) if varies[place])
        self._common = tuple(place for place in range(len(leaves)) if not varies[place])
        nothing = jax.ShapeDtypeStruct((0,), float)
        for place in self._common:
            leaves[place] = nothing if leaves[place].size > _BULKY else leaves[place]
        moments = jax.tree.unflatten(self._structure, leaves).moments
        function, sums = moments.formula.function, moments.size * (1 + moments.theta.size)
        plain = function is not None and function.rows is None and not function.heavy
        self._compiled = compiles_passes(runner.job.size, sums, plain)
        outputs = function.size * (1 + moments.theta.size) if function else 0
        self._short = is_short(runner.job.size, outputs * runner.estimator.spec.rows)
        self._brief = moments.formula.is_brief(runner.estimator.spec.rows, runner.job.size)
        around = size_in_bytes((runner.item, runner.blank)) // 4
        self.capacity = min(capacity_for(moments), lanes_within(around))

    def common(self, shared: Shared, device: jax.Device) -> list[Array]:
        """The staged arrays that all lanes share."""
        runner, index = self._runner, np.int32(0)
        item = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), runner.item)
        one = jax.tree.map(lambda leaf: flipped(leaf[None]), (index, item))
        batch = abstract(one, (max(self.capacity // _BATCHES, 1),), skip=1)
        inputs = self._setup, shared, batch, index
        compile_ahead(("each", self._own), partial(_each, self._own), inputs, ONE_CORE, device)
        found = self._setup.evaluated(
            self._common, shared, index, item, numbers=runner.footprint / 8
        )
        return [aligned(np.asarray(leaf))[None] for leaf in found]

    def run(
        self,
        resident: "Resident",
        common: list[Array],
        device: jax.Device,
        width: int,
        chunk: Chunk,
        nudge: Callable[[Fit], Fit] | None = None,
        step_limit: int | None = None,
    ) -> Leaves:
        """`nudge` changes the fits before the statistic."""
        (setup, statistic, shared), count = resident, len(chunk.indices)
        in_batches = partial(self._in_batches, shared, device, max(width // _BATCHES, 1))
        stacks = self._stacks(width)
        in_batches(setup, self._own, self._buffers[0], tuple(chunk), stacks)
        with full_precision():
            backend = self._passes(stacks, common, count, width, device)
            if step_limit is not None:
                backend = replace(backend, step_limit=np.array(step_limit))
            arrays, fit = self._runner.job.compute(self._runner.estimator, backend)

        def lanes_first(leaf: np.ndarray) -> np.ndarray:
            return np.moveaxis(np.broadcast_to(leaf, (*leaf.shape[:-1], count)), -1, 0)

        arrays = jax.tree.map(lanes_first, arrays)
        if statistic is not None and fit is not None:
            fits = jax.tree.map(lanes_first, fit if nudge is None else nudge(fit))
            like = jax.tree.leaves(abstract(statistic.result, (count,)))
            values = arrays["statistics"] = [np.empty(leaf.shape, leaf.dtype) for leaf in like]
            in_batches(statistic, tuple(range(len(like))), self._buffers[1], (*chunk, fits), values)
        return jax.tree.leaves(arrays)

    def _in_batches(
        self,
        shared: Shared,
        device: jax.Device,
        size: int,
        recording: TracedFunction,
        wanted: tuple[int, ...],
        buffers: Buffers,
        inputs: Tree,
        results: list[np.ndarray],
    ) -> None:
        """Write these leaves of the recording's result, for each lane, into `results`."""
        compiled, count = None, len(inputs[0])
        for first in range(0, count, size):
            self._runner.require_running()
            span = slice(first, min(first + size, count))
            batch = buffers.holding(jax.tree.map(lambda a, span=span: a[span], inputs), size)
            given = recording, shared, batch, np.int32(span.stop - first)
            compiled = compiled or executable(
                ("each", wanted), partial(_each, wanted), given, ONE_CORE, device
            )
            for result, leaf in zip(results, compiled(*given), strict=True):
                result[span] = np.asarray(leaf)[: span.stop - first]

    def _stacks(self, width: int) -> list[np.ndarray]:
        """This thread's memory for the staged samples, which a CPU device reads in place."""
        if getattr(self._thread, "width", None) != width:
            like = jax.tree.leaves(abstract(self._setup.result, (width,)))
            self._thread.stacks = [aligned_empty(like[i].shape, like[i].dtype) for i in self._own]
            self._thread.width = width
        return self._thread.stacks

    def _passes(
        self, own: list[np.ndarray], common: list[Array], count: int, width: int, device: jax.Device
    ) -> Lanes:
        leaves = dict(zip(self._own + self._common, [*own, *common], strict=True))
        staged: Inline = jax.tree.unflatten(self._structure, [leaves[i] for i in sorted(leaves)])

        def lanes_last(stack: np.ndarray, varies: bool) -> np.ndarray:
            return np.moveaxis(stack[: count if varies else 1], 0, -1).copy()

        theta, nobs, valid, weight = jax.tree.map(lanes_last, _facts(staged), _facts(self._varies))
        theta, nobs = (np.broadcast_to(a, (*a.shape[:-1], count)) for a in (theta, nobs))
        stack = Stack(
            staged.moments,
            count,
            width,
            device,
            in_numpy=not self._compiled,
            short_run=self._short,
            check=self._runner.require_running,
        )
        brief = self._brief and stack.in_numpy
        return Lanes(stack, staged.formula, np.arange(count), theta, nobs, valid, weight, brief)


def _facts(staged: Inline) -> tuple[Array | None, ...]:
    return staged.theta, staged.nobs, staged.valid, staged.weight
