"""A part of a program many times over, for other rows or other shocks."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import jax

from gmmjax.base.arrays import Array
from gmmjax.base.memory import power_of_two
from gmmjax.graphs.graph import needed_ops
from gmmjax.inputs.sample import Sample
from gmmjax.moments.tracing import Traced

# Replays go side by side while their largest value stays within this many numbers.
BATCH_NUMBERS, _LARGEST_BATCH = 1 << 16, 64


@dataclass(frozen=True)
class Replay:
    key: Hashable
    name: str
    varied: int  # the input that differs between replays
    part: Traced = field(compare=False)

    def over(
        self, sample: Sample, theta: Array, keys: jax.Array, draw: Callable[[jax.Array], Array]
    ) -> jax.Array:
        """(keys, l): the moments with the input `draw(key)`. What they share is computed once."""
        part, graph = self.part, self.part.graph
        known = part.shared_inputs(sample, self.name) | {part.theta: theta}
        known |= part.data_inputs(sample.observations.columns)
        varying = graph.descendants([self.varied])
        ops = [op for op in graph.ops if varying.intersection(op.outputs)]
        shared = sorted({*(var for op in ops for var in op.inputs), *graph.outputs} - varying)
        values = graph.replay(needed_ops(graph.ops, shared), known, shared)

        def one(key: jax.Array) -> Array:
            inputs = dict(zip(shared, values, strict=True)) | {self.varied: draw(key)}
            (found,) = graph.replay(ops, inputs, graph.outputs)
            return found[0] if found.ndim == 2 else found

        widest = max((graph.size(var) for op in ops for var in op.outputs), default=1)
        most = min(power_of_two(BATCH_NUMBERS / widest), _LARGEST_BATCH)
        # A batch that divides the draws spares compiling a second copy for the rest.
        batch = max(size for size in range(1, most + 1) if len(keys) % size == 0)
        return jax.lax.map(jax.checkpoint(one), keys, batch_size=batch)
