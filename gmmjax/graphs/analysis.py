"""What the operations of a moment function reveal about it."""

import enum
from collections.abc import Iterable, Iterator, Sequence

import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from gmmjax.graphs.graph import Graph

_LINEAR = frozenset(
    "add add_any sub neg slice squeeze reshape broadcast_in_dim transpose concatenate "
    "stack unstack split tile reduce_sum cumsum copy pad rev convert_element_type".split()
)
# A guess, for a loop whose length is not known beforehand.
_USUAL_TURNS = 64
_INDEXING = ("gather", "dynamic_slice")
# Every other operation is suspect. A root, or a steep sigmoid, can make a sign of its argument.
_SMOOTH = _LINEAR | frozenset(
    "mul div reciprocal dot_general exp exp2 log log1p expm1 pow integer_pow square sin "
    "cos reduce_prod cumprod gather dynamic_slice dynamic_update_slice scatter scatter- "
    "add iota select_n scan jit pjit closed_call cholesky triangular_solve lgamma digamma".split()
)
_ROUGH = frozenset(
    "lt le gt ge eq ne lt_to le_to eq_to floor ceil round sign argmax argmin rem atan2 "
    "bitcast_convert_type reduce_precision abs max min clamp reduce_max reduce_min".split()
)
_ORDERING = frozenset(["sort", "top_k"])
# These give reals, but may turn a difference of one ulp into a large one.
_STEPS = frozenset(
    "floor ceil round sign rem atan2 reduce_precision pure_callback io_callback ffi_call".split()
)


class Roughness(enum.IntEnum):
    """How closely a fit must be checked for moves of ḡ that its derivative does not show."""

    NONE = 0
    POSSIBLE = 1
    STEPS = 2  # θ reaches a comparison or a rounding
    ORDER = 3  # θ moves an order statistic, whose slope is that of one observation


def is_affine(graph: Graph, inputs: Iterable[int]) -> bool:
    """Whether the outputs are certainly a + Bx in these inputs x, taken together."""
    degree = dict.fromkeys(inputs, 1)  # 2 stands for anything beyond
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


def is_separable(graph: Graph, theta: int, others: Sequence[int]) -> bool:
    """Whether the outputs are certainly a function of θ plus a function of the other inputs."""
    both = graph.descendants([theta]) & graph.descendants(others)
    varying = graph.descendants([theta, *others])
    for op in (op for op in graph.ops if both.intersection(op.outputs)):
        real = all(jnp.issubdtype(graph.types[var].dtype, jnp.floating) for var in op.outputs)
        places = [place for place, var in enumerate(op.inputs) if var in varying]
        scales = op.name in ("mul", "dot_general") and len(places) == 1
        if not real or not (op.name in _LINEAR or scales or (op.name == "div" and places == [0])):
            return False
    return True


def _nested_equations(jaxprs: Iterable[core.Jaxpr]) -> Iterator[core.JaxprEqn]:
    for jaxpr in jaxprs:
        for eqn in jaxpr.eqns:
            yield eqn
            yield from _nested_equations(core.jaxprs_in_params(eqn.params))


def primitive_names(graph: Graph) -> set[str]:
    nested = _nested_equations(jaxpr for op in graph.ops for jaxpr in op.inner)
    return {op.name for op in graph.ops} | {eqn.primitive.name for eqn in nested}


def roughness(graph: Graph, theta: int) -> Roughness:
    moving, found = graph.descendants([theta]), Roughness.NONE
    for op in graph.ops:
        if not moving.intersection(op.inputs):
            continue
        # A custom rule, such as that of a root, vouches for the comparisons inside it.
        inside = () if op.name.startswith("custom_") else _nested_equations(op.inner)
        names = {op.name, *(eqn.primitive.name for eqn in inside)}
        truncates = op.name == "convert_element_type" and not jnp.issubdtype(
            graph.types[op.outputs[0]].dtype, jnp.inexact
        )
        if op.name in _ORDERING:
            return Roughness.ORDER
        if truncates or names & (_ROUGH | _ORDERING):
            found = Roughness.STEPS
        elif names - _SMOOTH:
            found = max(found, Roughness.POSSIBLE)
    return found


def feeding_steps(graph: Graph) -> set[int]:
    """The values behind any rounding, index or comparison, also one inside a loop or a rule."""
    found: set[int] = set()
    for op in reversed(graph.ops):
        inside = list(_nested_equations(op.inner))
        types = [graph.types[var] for var in op.outputs]
        types += [var.aval for eqn in inside for var in eqn.outvars]
        real = all(jnp.issubdtype(getattr(aval, "dtype", bool), jnp.inexact) for aval in types)
        names = {op.name, *(eqn.primitive.name for eqn in inside)}
        if not real or names & _STEPS or found.intersection(op.outputs):
            found.update(op.inputs)
        elif op.name == "pow":  # a negative base asks whether its exponent is whole
            found.add(op.inputs[1])
    return found


def looks_for_nan(graph: Graph, column: int, theta: int) -> bool:
    """Whether isnan or isfinite is applied to the column, or to a function of the data alone."""
    suspect = graph.descendants([column]) - graph.descendants([theta])
    tests = (op for op in graph.ops if op.name in ("is_finite", "ne", "eq"))
    return any(len(set(op.inputs)) == 1 and op.inputs[0] in suspect for op in tests)


def searches_inside(graph: Graph, theta: int) -> bool:
    """Whether θ reaches a loop that compares, as a bisection does."""
    moving = graph.descendants([theta])
    loops = (op for op in graph.ops if op.name in ("while", "scan") and moving & set(op.inputs))
    names = {eqn.primitive.name for op in loops for eqn in _nested_equations(op.inner)}
    return bool(names & {"select_n", "cond"}) and bool(names & _ROUGH)


def has_loops(graph: Graph) -> bool:
    return not primitive_names(graph).isdisjoint({"while", "scan"})


def widest_value(graph: Graph) -> float:
    """The size of the largest value that is computed. A loop counts all of its values."""
    loops = (op.detail for op in graph.ops if op.inner and isinstance(op.detail, core.JaxprEqn))
    hidden = max(map(_work_in_loops, loops), default=0) if has_loops(graph) else 0
    return max(hidden, *(graph.size(var) for op in graph.ops for var in op.outputs), 1)


def _work_in_loops(eqn: core.JaxprEqn) -> float:
    """Roughly how many numbers the operation computes."""
    turns = _USUAL_TURNS if eqn.primitive.name == "while" else eqn.params.get("length", 1)
    inside = [inner for jaxpr in core.jaxprs_in_params(eqn.params) for inner in jaxpr.eqns]
    own = sum(getattr(var.aval, "size", 1) for var in eqn.outvars)
    return own + turns * sum(map(_work_in_loops, inside))


def narrows_to_float32(graph: Graph) -> bool:
    equations = [op.detail for op in graph.ops if isinstance(op.detail, core.JaxprEqn)]
    equations += _nested_equations(jaxpr for op in graph.ops for jaxpr in op.inner)
    casts = (eqn for eqn in equations if eqn.primitive.name == "convert_element_type")
    sources = (eqn.invars[0].aval for eqn in casts if eqn.params["new_dtype"] == np.float32)
    return any(getattr(aval, "dtype", None) == np.float64 for aval in sources)
