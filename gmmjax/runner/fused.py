"""Run a chunk with the fused driver: one program, in which lanes go side by side under vmap."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array
from gmmjax.base.compilation import ONE_CORE, abstract, executable
from gmmjax.base.jax_settings import full_precision
from gmmjax.runner.buffers import Buffers, flipped
from gmmjax.runner.job import Chunk, Leaves

if TYPE_CHECKING:
    from gmmjax.runner.runner import Resident, Runner

# On an accelerator, a fit that needs more steps than this is run again with the other slow ones.
_FIRST_STEPS, _NO_LIMIT = 64, 2**31 - 1


class Fused:
    """A runner's replications, each from its staging to its statistic in one program."""

    def __init__(self, runner: "Runner") -> None:
        self._runner, self._items = runner, Buffers()

    def _replication(self, resident: "Resident", inputs: Chunk, limit: Array | None) -> list[Array]:
        (setup, statistic, shared), runner = resident, self._runner
        inputs = jax.tree.map(partial(flipped, lead=0), inputs)
        with full_precision():
            backend = replace(setup(shared, *inputs), in_turn=limit is None, step_limit=limit)
            arrays, fit = runner.job.compute(runner.estimator, backend)
            if statistic is not None:
                arrays["statistics"] = statistic(shared, *inputs, fit)
        pairs = zip(jax.tree.leaves(arrays), jax.tree.leaves(runner.blank), strict=True)
        return [jnp.asarray(leaf, like.dtype) for leaf, like in pairs]

    def _in_groups(
        self, lanes: int, resident: "Resident", chunk: Chunk, active: Array
    ) -> list[Array]:
        """It walks through the first `active` groups of lanes, so any number compiles once."""

        def group(g: Array, results: list[Array]) -> list[Array]:
            cut = partial(jax.lax.dynamic_slice_in_dim, start_index=g * lanes, slice_size=lanes)
            found = jax.vmap(partial(self._replication, resident, limit=None))(
                jax.tree.map(cut, chunk)
            )
            return [
                jax.lax.dynamic_update_slice_in_dim(kept, new, g * lanes, 0)
                for kept, new in zip(results, found, strict=True)
            ]

        like = jax.tree.leaves(abstract(self._runner.blank, (len(chunk.indices),)))
        return jax.lax.fori_loop(np.int32(0), active, group, list(map(jnp.zeros_like, like)))

    def run(
        self, resident: "Resident", device: jax.Device, width: int, lanes: int, chunk: Chunk
    ) -> Leaves:
        """For a CPU, where a few lanes go side by side, each to its end."""
        count = len(chunk.indices)
        # Spare lanes repeat a real replication, so that they never hold the others up.
        staged = jax.device_put(self._items.holding(chunk, width + -width % lanes, lanes), device)
        inputs = resident, staged, np.int32(-(-count // lanes))
        key = ("fused", self._runner.estimator.cache, self._runner.job.key, lanes)
        found = executable(key, partial(self._in_groups, lanes), inputs, ONE_CORE, device)(*inputs)
        return [np.asarray(leaf)[:count] for leaf in found]

    def side_by_side(self, resident: "Resident", chunk: Chunk, limit: Array) -> list[Array]:
        """All lanes under one vmap, each for at most `limit` steps."""
        return jax.vmap(partial(self._replication, resident, limit=limit))(chunk)

    def run_wide(
        self, resident: "Resident", device: jax.Device, width: int, chunk: Chunk
    ) -> Leaves:
        """For an accelerator. Fits that fail within a few steps start again without a limit."""
        results = self._wide_call(resident, device, width, chunk, _FIRST_STEPS)
        if len(
            slow := np.flatnonzero(
                jax.tree.unflatten(jax.tree.structure(self._runner.blank), results)["status"]
            )
        ):
            again = self._wide_call(resident, device, width, chunk.take(slow), _NO_LIMIT)
            for result, leaf in zip(results, again, strict=True):
                result[slow] = leaf
        return results

    def _wide_call(
        self, resident: "Resident", device: jax.Device, width: int, chunk: Chunk, limit: int
    ) -> Leaves:
        self._runner.require_running()
        count = len(chunk.indices)
        chunk = jax.tree.map(flipped, chunk.take(np.minimum(np.arange(width), count - 1)))
        inputs = resident, jax.device_put(chunk, device), np.int32(limit)
        key = ("wide", self._runner.estimator.cache, self._runner.job.key)
        found = executable(key, self.side_by_side, inputs, ONE_CORE, device)(*inputs)
        return [np.array(leaf)[:count] for leaf in found]
