"""Run a chunk with the stepped driver: stage its samples, step the algebra, take the statistics."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree, on_host
from gmmjax.base.compilation import ONE_CORE, abstract, executable, full_precision, run_once
from gmmjax.moments.recording import Recording
from gmmjax.passes.lanes import (
    Lanes,
    Stack,
    capacity_for,
    fill_lanes,
    lane_of,
    lanes_within,
    size_in_bytes,
)
from gmmjax.passes.protocol import Inline
from gmmjax.results.fit import Fit
from gmmjax.runner.buffers import Buffers, flipped
from gmmjax.runner.traced_job import TracedJob

# An array of more numbers than this that all lanes share is held once.
_BULKY = 1 << 16


def _each(
    wanted: tuple[int, ...],
    recording: Recording,
    shared: Tree,
    lanes: Tree,
    count: Array,
    stacks: list[Array],
) -> list[Array]:
    """These leaves of the recording's result for each lane, written into the stacks."""

    def of_lane(lane: Array) -> list[Array]:
        inputs = jax.tree.map(partial(flipped, lead=0), lane_of(lanes, lane))
        return recording.leaves(wanted, shared, inputs)

    return fill_lanes(of_lane, count, stacks)


def _statistics(recording: Recording, shared: Tree, lanes: Tree, count: Array) -> list[Array]:
    like = jax.tree.leaves(abstract(recording.result, (len(lanes[0]),)))
    stacks = [jnp.zeros(leaf.shape, leaf.dtype) for leaf in like]
    return _each(tuple(range(len(like))), recording, shared, lanes, count, stacks)


def _common(wanted: tuple[int, ...], recording: Recording, *inputs: Tree) -> list[Array]:
    return [jnp.asarray(leaf)[None] for leaf in recording.leaves(wanted, *inputs)]


class Stepped:
    def __init__(self, traced: TracedJob, stop: threading.Event) -> None:
        self.traced, self._stop = traced, stop
        self._items, self._fits, self._thread = Buffers(), Buffers(), threading.local()
        staged: Inline = traced.setup.result
        leaves, self._structure = jax.tree.flatten(staged)
        varies = traced.setup.depends_on(slice(len(jax.tree.leaves(traced.job.shared)), None))
        omega = staged.kernel.dependence.omega if staged.formula.per_row else None
        self._held_once = tuple(
            place
            for place, leaf in enumerate(leaves)
            if not varies[place] and (leaf.size > _BULKY or leaf is staged.weight or leaf is omega)
        )
        self._own = tuple(place for place in range(len(leaves)) if place not in self._held_once)
        nothing = jax.ShapeDtypeStruct((0,), float)
        own = [leaf if place in self._own else nothing for place, leaf in enumerate(leaves)]
        around = size_in_bytes((traced.item, traced.blank)) // 2
        self.capacity = min(
            capacity_for(jax.tree.unflatten(self._structure, own).kernel), lanes_within(around)
        )

    def common(self) -> list[Array]:
        """The staged arrays that all lanes share."""
        if not self._held_once:
            return []
        item = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self.traced.item)
        inputs = self.traced.setup, self.traced.job.shared, np.int32(0), item
        numbers = self.traced.footprint / 8
        return run_once(
            ("common", self._held_once), partial(_common, self._held_once), *inputs, numbers=numbers
        )

    def run(
        self,
        resident: Tree,
        device: jax.Device,
        width: int,
        chunk: Tree,
        nudge: Callable[[Fit], Fit] | None = None,
    ) -> list[np.ndarray]:
        """`chunk` is the indices and their items. `nudge` changes the fits before the statistic."""
        (setup, statistic, shared, common), count = resident, len(chunk[0])
        lanes = jax.device_put(self._items.holding(chunk, width), device)
        passes = self._staged(setup, shared, common, lanes, count, device)
        with full_precision():
            arrays, fit = self.traced.job.work(self.traced.pipeline, passes, False)

        def lanes_first(leaf: np.ndarray) -> np.ndarray:
            return np.moveaxis(np.broadcast_to(leaf, (*leaf.shape[:-1], count)), -1, 0)

        arrays = jax.tree.map(lanes_first, arrays)
        if statistic is not None and fit is not None:
            fits = jax.tree.map(lanes_first, fit if nudge is None else nudge(fit))
            inputs = statistic, shared, (*lanes, self._fits.holding(fits, width)), np.int32(count)
            found = executable("statistics", _statistics, inputs, ONE_CORE, device)(*inputs)
            arrays["statistics"] = [np.asarray(leaf)[:count] for leaf in found]
        return jax.tree.leaves(arrays)

    def _staged(
        self,
        setup: Recording,
        shared: Tree,
        common: list[Array],
        lanes: Tree,
        count: int,
        device: jax.Device,
    ) -> Lanes:
        width, own = len(lanes[0]), self._own

        def stage(*inputs: Tree) -> tuple[list[Array], Tree]:
            stacks = _each(own, *inputs)
            staged = self._assembled(stacks, [None] * len(common))
            return stacks, jax.tree.map(jnp.copy, _facts(staged))

        # Writing over the last chunk's arrays spares the system from mapping fresh memory.
        stacks = self._thread.__dict__.pop("stacks", None)
        if stacks is None or len(stacks[0]) != width:
            like = jax.tree.leaves(abstract(setup.result, (width,)))
            stacks = [_empty(like[place], device) for place in own]
        inputs = setup, shared, lanes, np.int32(count), stacks
        stacks, facts = executable(("stage", own), stage, inputs, ONE_CORE, device, donated=(4,))(
            *inputs
        )
        self._thread.stacks, staged = stacks, self._assembled(stacks, common)

        theta, nobs, valid, weight = jax.tree.map(
            lambda leaf: np.moveaxis(leaf[:count], 0, -1).copy(),
            on_host((*facts[:3], staged.weight if facts[3] is None else facts[3])),
        )
        stack = Stack(staged.kernel, width, device, self._check)
        return Lanes(stack, staged.formula, np.arange(count), theta, nobs, valid, weight)

    def _assembled(self, own: list[Array], common: Tree) -> Inline:
        leaves = dict(zip(self._own + self._held_once, [*own, *common], strict=True))
        return jax.tree.unflatten(self._structure, [leaves[place] for place in sorted(leaves)])

    def _check(self) -> None:
        if self._stop.is_set():
            raise CancelledError


def _facts(staged: Inline) -> tuple[Array | None, ...]:
    return staged.theta, staged.nobs, staged.valid, staged.weight


def _empty(like: jax.ShapeDtypeStruct, device: jax.Device) -> Array:
    if jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key):
        return jnp.zeros(like.shape, like.dtype, device=device)
    return jax.device_put(np.empty(like.shape, like.dtype), device)
