"""Follow a value or a derivative that is not finite back to the operation that made it so."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array
from gmmjax.graphs.graph import Graph, Op, Values

Arrays = Mapping[int, np.ndarray]  # by the graph's number for each real or boolean value

_ELEMENTWISE = frozenset(
    "add add_any sub mul div neg abs max min clamp select_n convert_element_type pow integer_pow "
    "square sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic lgamma digamma erf erfc erf_inv "
    "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh".split()
) | {"clipped sqrt", "clipped pow"}


class Culprit(NamedTuple):
    """An operation whose result is not finite, though what it reads is."""

    op: Op | None  # None if an input of the graph is at fault
    entry: tuple[int, ...]  # the first place in the result
    arguments: tuple[float, ...]  # at that place, if the operation works place by place


def every_value(graph: Graph, known: Values) -> dict[int, Array]:
    """The inputs and all that is computed from them, as far as it is real or boolean."""
    wanted = [
        var
        for var in sorted(graph.live)
        if any(jnp.issubdtype(graph.types[var].dtype, kind) for kind in (jnp.floating, jnp.bool_))
    ]
    return dict(zip(wanted, map(jnp.asarray, graph.replay(graph.ops, known, wanted)), strict=True))


def every_slope(
    graph: Graph, known: Values, theta: int, direction: Array
) -> tuple[dict[int, Array], dict[int, Array]]:
    """Those values, and the derivatives of the real ones as θ moves in this direction."""
    values, slopes = jax.jvp(
        lambda at: every_value(graph, {**known, theta: at}), (known[theta],), (direction,)
    )
    return values, {var: slope for var, slope in slopes.items() if values[var].dtype != bool}


def blame(graph: Graph, values: Arrays, judged: Arrays, sources: Sequence[int]) -> Culprit | None:
    """The cause of what is not finite in `sources`. `judged` holds the values, or their slopes."""
    bad = {var: ~np.isfinite(array) for var, array in judged.items()}
    blamed = {var: bad[var] for var in sources if var in bad and bad[var].any()}
    for op in reversed(graph.ops):
        results = [blamed.pop(var) for var in op.outputs if var in blamed]
        if not results:
            continue
        own, by_place = results[0], op.name in _ELEMENTWISE
        for place, var in enumerate(op.inputs):
            if var not in bad or not bad[var].any():
                continue
            passed = bad[var]
            if by_place:
                passed = results[0] & passed & _is_read(op, place, values)
                own = own & ~passed
                passed = _gathered(passed, bad[var].shape)
            else:
                own = np.zeros_like(own)
            if passed.any():
                blamed[var] = blamed.get(var, False) | passed
        if own.any():
            entry = tuple(map(int, np.unravel_index(own.argmax(), own.shape)))
            read = [var for var in op.inputs if var in values and by_place]
            arguments = (float(np.broadcast_to(values[var], own.shape)[entry]) for var in read)
            return Culprit(op, entry, tuple(arguments))
    return Culprit(None, (), ()) if blamed else None


def _is_read(op: Op, place: int, values: Arrays) -> np.ndarray | bool:
    """A selection passes on only the case that it chooses."""
    chooses = op.name == "select_n" and op.inputs[0] in values
    return values[op.inputs[0]] == place - 1 if chooses else True


def _gathered(flags: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Undo broadcasting: an entry is flagged if any of its copies is."""
    spread = tuple(i for i in range(flags.ndim) if not shape or shape[i] == 1)
    return np.reshape(flags.any(axis=spread), shape)
