"""Make held parameters constants of the graph: a zero tangent times an infinite slope is NaN."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from gmmjax.base.arrays import Array, working_dtype
from gmmjax.graphs.graph import Graph, Op, Values, needed_ops

_SELECTIONS = frozenset(
    ["slice", "dynamic_slice", "gather", "squeeze", "reshape", "split", "unstack"]
)


def _selected(graph: Graph, op: Op, known: Values) -> Sequence[Array]:
    """The usual selections are made in NumPy, since JAX would compile each."""
    source = np.asarray(known[op.inputs[0]])
    if op.name == "slice":
        starts, limits = op.params["start_indices"], op.params["limit_indices"]
        strides = op.params["strides"] or (1,) * source.ndim
        return [source[tuple(map(slice, starts, limits, strides))]]
    if op.name in ("squeeze", "reshape") and (op.name == "squeeze" or not op.params["dimensions"]):
        return [source.reshape(graph.types[op.outputs[0]].shape)]
    with jax.ensure_compile_time_eval():
        return graph.replay([op], known, op.outputs)


def hold(graph: Graph, theta: int, free: Sequence[int]) -> tuple[Graph, int]:
    """A graph that reads the wholly held parts of θ from a new input, and that input."""
    graph = replace(graph, types=list(graph.types))
    twins = {theta: graph.new(graph.types[theta])}
    moves: dict[int, Array] = {
        theta: np.isin(np.arange(graph.size(theta)), free).astype(working_dtype())
    }
    held: dict[int, int] = {}
    ops = []
    for op in graph.ops:
        selects = op.name in _SELECTIONS and op.inputs[0] in twins
        if selects and all(index in graph.literals for index in op.inputs[1:]):
            moves.update(zip(op.outputs, _selected(graph, op, moves), strict=True))
            twins.update({var: graph.new(graph.types[var]) for var in op.outputs})
            held.update({var: twins[var] for var in op.outputs if not np.asarray(moves[var]).any()})
            inputs = (twins[op.inputs[0]], *op.inputs[1:])
            ops.append(op._replace(inputs=inputs, outputs=tuple(twins[v] for v in op.outputs)))
        ops.append(op._replace(inputs=tuple(held.get(var, var) for var in op.inputs)))
    graph.inputs = [*graph.inputs, twins[theta]]
    graph.outputs = [held.get(var, var) for var in graph.outputs]
    graph.ops = needed_ops(ops, graph.outputs, effects=True)
    return graph, twins[theta]
