"""Run a chunk with the fused driver: one program, in which lanes go side by side under vmap."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.compilation import ONE_CORE, executable, full_precision
from gmmjax.moments.recording import Recording
from gmmjax.runner.buffers import Buffers, flipped
from gmmjax.runner.traced_job import TracedJob


class Fused:
    def __init__(self, traced: TracedJob) -> None:
        self.traced, self._items = traced, Buffers()

    def program(self, lanes: int, in_turn: bool) -> Callable[..., list[Array]]:
        """It walks through the first `active` groups of lanes, so any number compiles once."""
        pipeline, work = self.traced.pipeline, self.traced.job.work
        outputs = jax.tree.leaves(self.traced.blank)

        def run_chunk(
            setup: Recording,
            statistic: Recording | None,
            shared: Tree,
            chunk: Tree,
            active: Array,
            hurry: Array,
        ) -> list[Array]:
            def one(inputs: Tree) -> list[Array]:
                inputs = jax.tree.map(partial(flipped, lead=0), inputs)
                arrays, fit = work(
                    pipeline, replace(setup(shared, *inputs), in_turn=in_turn), hurry
                )
                if statistic is not None:
                    arrays["statistics"] = statistic(shared, *inputs, fit)
                return jax.tree.leaves(arrays)

            def group(g: Array, results: list[Array]) -> list[Array]:
                cut = partial(jax.lax.dynamic_slice_in_dim, start_index=g * lanes, slice_size=lanes)
                found = jax.vmap(one)(jax.tree.map(cut, chunk))
                return [
                    jax.lax.dynamic_update_slice_in_dim(kept, new.astype(kept.dtype), g * lanes, 0)
                    for kept, new in zip(results, found, strict=True)
                ]

            empty = [jnp.zeros((len(chunk[0]), *leaf.shape), leaf.dtype) for leaf in outputs]
            with full_precision():
                return jax.lax.fori_loop(np.int32(0), active, group, empty)

        return run_chunk

    def run(
        self, resident: Tree, device: jax.Device, width: int, lanes: int, chunk: Tree, hurry: bool
    ) -> list[np.ndarray]:
        count = len(chunk[0])
        # Spare lanes repeat a real replication, so that they never hold the others up.
        staged = jax.device_put(self._items.holding(chunk, width + -width % lanes, lanes), device)
        inputs = (*resident, staged, np.int32(-(-count // lanes)), np.bool_(hurry))
        key = ("fused", self.traced.pipeline, self.traced.job.work, lanes)
        found = executable(
            key, self.program(lanes, device.platform == "cpu"), inputs, ONE_CORE, device
        )(*inputs)
        return [np.asarray(leaf)[:count] for leaf in found]
