"""Run a chunk with the fused driver: one program, in which lanes go side by side under vmap."""

import threading
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from gmmjax.base.arrays import Array
from gmmjax.base.compilation import ONE_CORE, abstract, executable
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.status import Status
from gmmjax.passes.protocol import Inline
from gmmjax.runner.buffers import Buffers, flipped
from gmmjax.runner.job import Chunk, Leaves

if TYPE_CHECKING:
    from gmmjax.runner.runner import Resident, Runner

# All lanes of a wide call wait for the slowest, so a fit gets only this many steps at first.
_FIRST_STEPS = 64
# Slow lanes are left to the CPU. If they are over this share, the device is quicker even though it
# repeats the others, and the call is made again with this many times the steps.
_MANY_SLOW, _FURTHER = 1 / 32, 8


@custom_vmap
def _lanes_first_in_memory(array: Array) -> Array:
    return array


@_lanes_first_in_memory.def_vmap
def _(lanes: int, batched: list[bool], stack: Array) -> tuple[Array, bool]:
    # A vector has only one layout.
    return jax.lax.optimization_barrier(stack.ravel()).reshape(stack.shape), batched[0]


def _with_rows_adjacent(staged: Inline) -> Inline:
    """After a scan XLA would lay the lanes last, and transpose the sample at every step."""
    block = staged.moments.block
    if block.instruments is not None:
        return staged  # the product with them settles the layout
    block = block._replace(features=jax.tree.map(_lanes_first_in_memory, block.features))
    return replace(staged, moments=replace(staged.moments, block=block))


class Fused:
    """A runner's replications, each from its staging to its statistic in one program."""

    def __init__(self, runner: "Runner") -> None:
        self._runner, self._items, self._step_limit = runner, Buffers(), _FIRST_STEPS
        # One call at a time has a device, since its lanes are sized to fill it.
        self._in_use = {device: threading.Lock() for device in runner.devices}

    def _replication(self, resident: "Resident", inputs: Chunk, limit: Array | None) -> list[Array]:
        (setup, statistic, shared), runner = resident, self._runner
        with full_precision():
            staged = setup(shared, *inputs)
            if limit is not None:
                staged = _with_rows_adjacent(staged)
            backend = replace(staged, in_turn=limit is None, step_limit=limit)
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
                jax.tree.map(lambda stack: flipped(cut(stack)), chunk)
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
        """For an accelerator. A fit that fails here may only have been cut short."""
        runner = self._runner
        filled, wanted = self._filled(chunk, width)
        key = ("wide", runner.estimator.cache, runner.job.key)
        like = resident, filled, np.int32(0)
        program = executable(key, self.side_by_side, like, ONE_CORE, device)
        with self._in_use[device]:
            runner.require_running()
            sent = jax.device_put(filled, device)
            while True:
                limit = np.int32(self._step_limit)
                leaves = [np.array(leaf)[wanted] for leaf in program(resident, sent, limit)]
                status = runner.fit_arrays(leaves)["status"]
                slow = np.isin(status, (Status.MAX_STEPS, Status.STALLED)).sum()
                if slow <= _MANY_SLOW * width or limit >= runner.estimator.solver.max_steps:
                    return leaves
                self._step_limit = min(int(limit) * _FURTHER, 2**31 - 1)

    def _filled(self, chunk: Chunk, width: int) -> tuple[Chunk, slice]:
        """A chunk of the program's width, and the place in it of the one given."""
        job, count, first = self._runner.job, len(chunk.indices), int(chunk.indices[0])
        if count == width:
            return chunk, slice(None)
        # A worker holds only the items of its task.
        held = min(map(len, jax.tree.leaves(job.items)), default=0)
        if held < width:
            return chunk.take(np.minimum(np.arange(width), count - 1)), slice(count)
        # Its neighbours fill it, since a view of the items costs no copy.
        start = min(first, held - width)
        return job.chunk(start, start + width), slice(first - start, first - start + count)
