"""What the operations of a moment function reveal about it."""

import math
from collections.abc import Iterable, Iterator

import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from gmmjax.moments.graph import Graph

_LINEAR = frozenset(
    [
        "add",
        "add_any",
        "sub",
        "neg",
        "slice",
        "squeeze",
        "reshape",
        "broadcast_in_dim",
        "transpose",
        "concatenate",
        "stack",
        "unstack",
        "split",
        "tile",
        "reduce_sum",
        "cumsum",
        "copy",
        "pad",
        "rev",
        "convert_element_type",
    ]
)
_INDEXING = ("gather", "dynamic_slice")
_STEPS = frozenset(
    ["lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "argmax", "argmin", "rem"]
)


def is_affine(graph: Graph, theta: int) -> bool:
    """Whether the outputs are certainly a + Bθ. The degree is 0, 1, or 2 for anything else."""
    degree = {theta: 1}
    for op in graph.ops:
        found = [degree.get(var, 0) for var in op.inputs]
        if not any(found):
            continue
        real = all(jnp.issubdtype(graph.types[var].dtype, jnp.floating) for var in op.outputs)
        if op.name in ("mul", "dot_general"):
            result = sum(found)
        elif op.name in ("div", *_INDEXING):
            result = 2 if any(found[1:]) else found[0]
        elif op.name == "select_n":
            result = 2 if found[0] else max(found)
        else:
            result = max(found) if op.name in _LINEAR and real else 2
        degree.update(dict.fromkeys(op.outputs, min(result, 2)))
    return all(degree.get(var, 0) <= 1 for var in graph.outputs)


def _nested_equations(jaxprs: Iterable[core.Jaxpr]) -> Iterator[core.JaxprEqn]:
    for jaxpr in jaxprs:
        for eqn in jaxpr.eqns:
            yield eqn
            yield from _nested_equations(core.jaxprs_in_params(eqn.params))


def primitive_names(graph: Graph) -> set[str]:
    nested = _nested_equations(jaxpr for op in graph.ops for jaxpr in op.inner)
    return {op.name for op in graph.ops} | {eqn.primitive.name for eqn in nested}


def may_jump(graph: Graph, theta: int) -> bool:
    """Whether θ reaches a comparison or a rounding, across which a derivative is blind."""
    moving = graph.descendants([theta])
    for op in graph.ops:
        if not moving.intersection(op.inputs) or op.name.startswith("custom_"):
            continue
        inside = {eqn.primitive.name for eqn in _nested_equations(op.inner)}
        truncates = op.name == "convert_element_type" and jnp.issubdtype(
            graph.types[op.outputs[0]].dtype, jnp.integer
        )
        if op.name in _STEPS or truncates or inside & _STEPS:
            return True
    return False


def has_loops(graph: Graph) -> bool:
    return not primitive_names(graph).isdisjoint({"while", "scan"})


def widest_value(graph: Graph) -> float:
    """The size of the largest value that is computed; infinite if a loop hides the work."""
    if has_loops(graph):
        return math.inf
    return max((graph.size(var) for op in graph.ops for var in op.outputs), default=1)


def uses_float32(graph: Graph) -> bool:
    nested = _nested_equations(jaxpr for op in graph.ops for jaxpr in op.inner)
    types = [graph.types[var] for var in graph.live]
    types += [var.aval for eqn in nested for var in eqn.invars]
    return any(getattr(aval, "dtype", None) == np.float32 for aval in types)
