"""Follow missing values through whole-sample moments, also where no NaN comes out."""

from collections.abc import Mapping, Sequence
from functools import reduce

import jax.numpy as jnp

from gmmjax.base.arrays import Array, is_key
from gmmjax.graphs.graph import Graph, Op

# These can turn a NaN into a number, or a changed number into the same result.
_ELEMENTWISE = frozenset(
    "lt le gt ge eq ne lt_to le_to eq_to and or xor not is_finite sign floor ceil round "
    "max min clamp pow integer_pow add sub mul div rem convert_element_type "
    "bitcast_convert_type shift_right_arithmetic shift_right_logical shift_left".split()
)


def reached(graph: Graph, known: Mapping[int, Array], missing: Mapping[int, Array]) -> list[Array]:
    """For each output, the entries that depend on the `missing` entries of the inputs."""
    values, taints = {**graph.literals, **known}, dict(missing)
    for op in graph.ops:
        inputs = [values[var] for var in op.inputs]
        outputs = op.run(*inputs)
        values.update(zip(op.outputs, outputs, strict=True))
        if taints.keys() & set(op.inputs):
            found = _through(op, inputs, [taints.get(var) for var in op.inputs], outputs)
            taints.update((v, t) for v, t in zip(op.outputs, found, strict=True) if t is not None)
    return [taints.get(var, jnp.zeros(jnp.shape(values[var]), bool)) for var in graph.outputs]


def _through(
    op: Op, inputs: Sequence[Array], taints: Sequence[Array | None], outputs: Sequence[Array]
) -> list[Array | None]:
    shape = jnp.shape(outputs[0])
    if op.name == "select_n":
        which, *cases = (jnp.broadcast_to(False if t is None else t, shape) for t in taints)
        return [which | op.run(inputs[0], *cases)[0]]
    if op.name in _ELEMENTWISE and all(jnp.ndim(value) <= len(shape) for value in inputs):
        known = (jnp.broadcast_to(taint, shape) for taint in taints if taint is not None)
        return [reduce(jnp.logical_or, known)]
    # Anything else shows by trial what it reads. A loop or a rule may hide comparisons.
    trials = [
        op.run(*(_altered(x, t, other) for x, t in zip(inputs, taints, strict=True)))
        for other in (
            (jnp.nan, jnp.inf, -jnp.inf) if op.inner and op.name != "while" else (jnp.nan,)
        )
    ]
    return [
        None
        if is_key(value)
        else reduce(jnp.logical_or, ((t[i] != value) & (value == value) for t in trials))
        for i, value in enumerate(outputs)
    ]


def _altered(value: Array, taint: Array | None, other: float) -> Array:
    if taint is None:
        return value
    value = jnp.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.inexact):
        return jnp.where(taint, other, value)
    return jnp.where(taint, ~value if value.dtype == bool else value ^ 1, value)
