"""The numbers that are written into a graph, its loops and its branches included."""

from collections.abc import Iterable, Iterator

import jax
import jax.extend.core as core
import numpy as np

from gmmjax.base.arrays import Array, is_key, is_traced
from gmmjax.graphs.analysis import narrows_to_float32
from gmmjax.graphs.graph import Graph


def embedded_arrays(graph: Graph) -> list[np.ndarray]:
    """Those that are not inputs: literals, and what the functions inside it closed over."""
    live = graph.live
    found = [value for var, value in graph.literals.items() if var in live]
    found += _numbers_in([op.params for op in graph.ops], settings=False)
    return [np.asarray(value) for value in found if not (is_traced(value) or is_key(value))]


def uses_float32(graph: Graph, constants: Iterable[Array]) -> bool:
    """Whether a number has been cut to 7 digits. Counts, as in the mean of a mask, have not."""
    single = [a for a in (*constants, *embedded_arrays(graph)) if a.dtype == np.float32]
    return narrows_to_float32(graph) or any(
        is_traced(array) or (np.modf(np.asarray(array))[0] != 0).any() for array in single
    )


def outline(graph: Graph, constants: Iterable[Array]) -> list[object]:
    """Equal for two traces of a function that has not changed.

    Unlike a fingerprint, it takes a callback or a custom rule on trust.
    """
    written = _numbers_in([op.params for op in graph.ops], settings=True)
    numbers = (*graph.literals.values(), *written, *constants)
    with jax.ensure_compile_time_eval():
        arrays = [jax.random.key_data(n) if is_key(n) else n for n in numbers if not is_traced(n)]
    steps = [(op.name, op.inputs) for op in graph.ops]
    return [*steps, *graph.outputs, *(np.asarray(array).tobytes() for array in arrays)]


def _numbers_in(value: object, *, settings: bool) -> Iterator[Array]:
    """With `settings`, also what shapes the operations: their names, axes, powers and lengths."""
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        yield from getattr(value, "consts", ())
        for eqn in getattr(value, "jaxpr", value).eqns:
            yield from (var.val for var in eqn.invars if isinstance(var, core.Literal))
            yield from [np.array(eqn.primitive.name)] * settings
            yield from _numbers_in(eqn.params, settings=settings)
    elif isinstance(value, dict | tuple | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _numbers_in(item, settings=settings)
    elif settings and isinstance(value, int | float):
        yield np.array(value)
