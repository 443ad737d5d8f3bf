"""Give the root of a clipped number its true slope."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array
from gmmjax.graphs.graph import Graph, Op

_COPIES = ("convert_element_type", "broadcast_in_dim")


def with_true_slopes(graph: Graph, moving: set[int]) -> list[Op]:
    """The graph's operations, with the same values."""
    makers = {var: op for op in graph.ops for var in op.outputs}
    return [_with_true_slope(graph, op, makers, moving) for op in graph.ops]


def _with_true_slope(graph: Graph, op: Op, makers: Mapping[int, Op], moving: set[int]) -> Op:
    """sqrt(maximum(a, 0)) is flat where a < 0, but JAX takes its slope there for 0 · ∞."""
    if op.name not in ("sqrt", "pow") or op.inputs[0] not in moving:
        return op

    def is_zero(var: int) -> bool:
        while var in makers and makers[var].name in _COPIES:
            (var,) = makers[var].inputs
        return var in graph.literals and not np.any(graph.literals[var])

    below = makers.get(op.inputs[0])
    if below and below.name == "min":  # the upper end of a clip
        below = next((makers[var] for var in below.inputs if var in moving and var in makers), None)
    if not below or below.name != "max" or not any(map(is_zero, below.inputs)):
        return op
    unclipped = max(below.inputs, key=lambda var: not is_zero(var))
    run = partial(_flat_below_zero, op.run)
    return op._replace(name=f"clipped {op.name}", run=run, inputs=(*op.inputs, unclipped))


def _flat_below_zero(run: Callable[..., Sequence[Array]], *values: Array) -> list[Array]:
    base, *exponent, unclipped = values
    flat = (unclipped < 0) & (base == 0)
    (at_zero,) = run(jnp.zeros_like(base), *exponent)
    (elsewhere,) = run(jnp.where(flat, 1, base), *exponent)
    return [jnp.where(flat, at_zero, elsewhere)]
