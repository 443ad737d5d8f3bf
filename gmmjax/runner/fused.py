"""Run a chunk with the fused driver: one program, in which lanes go side by side under vmap."""

import threading
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.ambient import full_precision
from gmmjax.base.arrays import Array, Tree
from gmmjax.base.cache import Cache
from gmmjax.base.compilation import ONE_CORE, abstract, executable
from gmmjax.base.memory import power_of_two
from gmmjax.base.status import RUNNING
from gmmjax.estimators.pace import Pace
from gmmjax.runner.buffers import Buffers, flipped
from gmmjax.runner.traced_job import TracedJob

# Fits go this many steps before the first pause, and eight times as far before each next one.
_FIRST_STEPS, _FURTHER = 32, 8
_NARROWER, _NARROWEST = 16, 64
Leaves = list[np.ndarray]


class Fused:
    def __init__(self, traced: TracedJob, stop: threading.Event) -> None:
        self.traced, self._stop, self._items, self._shapes = traced, stop, Buffers(), Cache()

    def _replication(self, resident: Tree, inputs: Tree, pace: Pace | None) -> list[Array]:
        (setup, statistic, shared), traced = resident, self.traced
        inputs = jax.tree.map(partial(flipped, lead=0), inputs)
        with full_precision():
            passes = replace(setup(shared, *inputs), in_turn=pace is None)
            arrays, fit = traced.job.work(traced.pipeline, passes, pace)
            if statistic is not None:
                arrays["statistics"] = statistic(shared, *inputs, fit)
        pairs = zip(jax.tree.leaves(arrays), jax.tree.leaves(traced.blank), strict=True)
        return [jnp.asarray(leaf, like.dtype) for leaf, like in pairs]

    def _in_groups(self, lanes: int, resident: Tree, chunk: Tree, active: Array) -> list[Array]:
        """It walks through the first `active` groups of lanes, so any number compiles once."""

        def group(g: Array, results: list[Array]) -> list[Array]:
            cut = partial(jax.lax.dynamic_slice_in_dim, start_index=g * lanes, slice_size=lanes)
            found = jax.vmap(partial(self._replication, resident, pace=None))(
                jax.tree.map(cut, chunk)
            )
            return [
                jax.lax.dynamic_update_slice_in_dim(kept, new, g * lanes, 0)
                for kept, new in zip(results, found, strict=True)
            ]

        like = jax.tree.leaves(abstract(self.traced.blank, (len(chunk[0]),)))
        return jax.lax.fori_loop(np.int32(0), active, group, list(map(jnp.zeros_like, like)))

    def run(
        self, resident: Tree, device: jax.Device, width: int, lanes: int, chunk: Tree
    ) -> Leaves:
        """For a CPU, where a few lanes go side by side, each to its end."""
        count = len(chunk[0])
        # Spare lanes repeat a real replication, so that they never hold the others up.
        staged = jax.device_put(self._items.holding(chunk, width + -width % lanes, lanes), device)
        inputs = resident, staged, np.int32(-(-count // lanes))
        key = ("fused", self.traced.pipeline, self.traced.job.work, lanes)
        found = executable(key, partial(self._in_groups, lanes), inputs, ONE_CORE, device)(*inputs)
        return [np.asarray(leaf)[:count] for leaf in found]

    def paced(
        self, resident: Tree, chunk: Tree, carried: Tree, until: Array, fresh: Array
    ) -> tuple[list[Array], Tree]:
        """All lanes side by side, up to a count of steps. It gives the state to go on from too."""

        def one(inputs: Tree, carried: Tree) -> tuple[list[Array], Tree]:
            pace = Pace(until, fresh, carried)
            return self._replication(resident, inputs, pace), pace.kept

        return jax.vmap(one)(chunk, carried)

    def run_paced(self, resident: Tree, device: jax.Device, chunk: Tree) -> Leaves:
        """For an accelerator. Fits that are unfinished at a pause go on in narrower calls."""
        count, until = len(chunk[0]), _FIRST_STEPS
        width = power_of_two(2 * count - 1)
        results, carried = self._paced_call(resident, device, width, chunk, None, until)
        width, places, leaves = (
            max(width // _NARROWER, min(width, _NARROWEST)),
            np.arange(count),
            results,
        )
        while len(slow := np.flatnonzero(self.traced.arrays_of(leaves)["status"] == RUNNING)):
            until, places = until * _FURTHER, places[slow]
            chunk, carried = _take((chunk, carried), slow)
            parts = [
                self._paced_call(
                    resident, device, width, _take(chunk, some), _take(carried, some), until
                )
                for some in np.array_split(np.arange(len(slow)), -(-len(slow) // width))
            ]
            leaves, carried = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
            for result, leaf in zip(results, leaves, strict=True):
                result[places] = leaf
        return results

    def _paced_call(
        self, resident: Tree, device: jax.Device, width: int, chunk: Tree, carried: Tree, until: int
    ) -> tuple[Leaves, Tree]:
        if self._stop.is_set():
            raise CancelledError
        count, fresh = len(chunk[0]), np.bool_(carried is None)
        chunk, carried = _take((chunk, carried), np.minimum(np.arange(width), count - 1))
        chunk, limit = jax.tree.map(flipped, chunk), np.int32(min(until, 2**31 - 1))
        if fresh:
            carried = jax.tree.map(
                lambda leaf: np.zeros((width, *leaf.shape), leaf.dtype),
                self._state(resident, chunk),
            )
        inputs = resident, *jax.device_put((chunk, carried), device), limit, fresh
        key = ("paced", self.traced.pipeline, self.traced.job.work)
        found, carried = executable(key, self.paced, inputs, ONE_CORE, device)(*inputs)
        leaves = [np.array(leaf)[:count] for leaf in found]
        unfinished = (self.traced.arrays_of(leaves)["status"] == RUNNING).any()
        return leaves, _take(carried, np.arange(count)) if unfinished or not fresh else None

    def _state(self, resident: Tree, chunk: Tree) -> Tree:
        """The shapes of what one lane carries."""

        def find() -> Tree:
            found = jax.eval_shape(self.paced, resident, chunk, None, np.int32(0), np.True_)
            return abstract(found[1], skip=1)

        return self._shapes.get("state", find)


def _take(stacks: Tree, places: np.ndarray) -> Tree:
    return jax.tree.map(lambda stack: np.asarray(stack)[places], stacks)
