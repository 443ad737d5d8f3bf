"""Whether a graph uses an input as a quantity, or only to tell its entries' groups apart."""

from typing import NamedTuple

import numpy as np

from gmmjax.graphs.graph import Graph, Op


class Usage(NamedTuple):
    """How a function uses one of its inputs."""

    as_number: bool  # its values reach an output other than through a comparison or an index
    groups: int  # the most groups that it sorts entries into, as a sum by group does; or zero


def usage(graph: Graph, source: int) -> Usage:
    numbers, ids, groups = {source}, {source}, 0
    for op in graph.ops:
        if op.name.startswith("scatter") and op.inputs[1] in ids:
            groups = max(groups, graph.size(op.outputs[0]))
        if op.name in ("eq", "ne") and ids.intersection(op.inputs):
            groups = max(groups, min(map(graph.size, op.inputs)))
        ids.update(_carried(graph, op, ids))
        # The whole numbers that come out of a loop are the places that a search has found.
        is_loop = op.name in ("while", "scan")
        carried = _carried(graph, op, numbers)
        numbers.update(v for v in carried if not (is_loop and _is(graph, v, np.integer)))
    return Usage(not numbers.isdisjoint(graph.outputs), groups if groups > 1 else 0)


def _carried(graph: Graph, op: Op, reached: set[int]) -> list[int]:
    """The outputs that hold values made from those reached."""
    if op.name == "sort":
        return [out for var, out in zip(op.inputs, op.outputs, strict=True) if var in reached]
    indexes = op.name.startswith(("gather", "scatter", "dynamic_slice"))
    inputs = (
        op.inputs[:1] + op.inputs[2:3] * op.name.startswith("scatter") if indexes else op.inputs
    )
    if reached.isdisjoint(inputs):
        return []
    return [var for var in op.outputs if not _is(graph, var, np.bool_)]


def _is(graph: Graph, var: int, kind: type) -> bool:
    dtype = getattr(graph.types[var], "dtype", None)
    return isinstance(dtype, np.dtype) and np.issubdtype(dtype, kind)
