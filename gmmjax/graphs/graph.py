"""A traced function as a flat list of operations that can be analysed and replayed."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import numpy as np

from gmmjax.base.arrays import Array, is_traced

# Small arrays of integers stay in the graph, where they may be indices that analysis can follow.
_EMBEDDED_SIZE = 64
_CALLS = ("jit", "pjit", "closed_call", "eval_jaxpr", "checkpoint", "remat2")

Values = Mapping[int, Array]
Aval = Any  # JAX exports no one type for what has a shape and a dtype


class Op(NamedTuple):
    """One operation, from the numbered values `inputs` to `outputs`."""

    name: str
    run: Callable[..., Sequence[Array]]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    detail: core.JaxprEqn | Hashable = None  # with the name, it determines `run`

    @property
    def params(self) -> Mapping[str, Any]:
        return self.detail.params if isinstance(self.detail, core.JaxprEqn) else {}

    @property
    def inner(self) -> tuple[core.Jaxpr, ...]:
        """The bodies of a loop, a branch or a custom derivative."""
        return tuple(core.jaxprs_in_params(self.params))

    @property
    def has_effects(self) -> bool:
        return isinstance(self.detail, core.JaxprEqn) and bool(self.detail.effects)


@dataclass
class Graph:
    """Values are numbered; `inputs` follow the traced function's flat arguments."""

    ops: list[Op] = field(default_factory=list)
    inputs: list[int] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)
    types: list[Aval] = field(default_factory=list)
    literals: dict[int, Array] = field(default_factory=dict)
    closed_over: list[int] = field(default_factory=list)  # inputs too, whose values are kept apart
    as_written: list[Op] = field(default_factory=list)  # before powers were rewritten

    @property
    def live(self) -> set[int]:
        return {var for op in self.ops for var in op.inputs} | set(self.outputs)

    def size(self, var: int) -> int:
        return int(np.prod(getattr(self.types[var], "shape", ())))

    def descendants(self, sources: Iterable[int]) -> set[int]:
        reached = set(sources)
        for op in self.ops:
            if reached.intersection(op.inputs):
                reached.update(op.outputs)
        return reached

    def replay(self, ops: Iterable[Op], known: Values, wanted: Iterable[int]) -> list[Array]:
        values = {**self.literals, **known}
        for op in ops:
            values.update(zip(op.outputs, op.run(*(values[var] for var in op.inputs)), strict=True))
        return [values[var] for var in wanted]

    def new(self, aval: Aval) -> int:
        self.types.append(aval)
        return len(self.types) - 1


def flatten(closed: core.ClosedJaxpr) -> tuple[Graph, tuple[Array, ...]]:
    """The graph of a trace, and frozen copies of the arrays that it closes over."""
    graph = Graph()
    builder = _Builder(graph)
    graph.inputs = [graph.new(var.aval) for var in closed.jaxpr.invars]
    graph.outputs = builder.inline(closed, graph.inputs)
    graph.ops = needed_ops(graph.ops, graph.outputs, effects=True)
    graph.closed_over = sorted(builder.constants.keys() & graph.live)
    return graph, tuple(builder.constants[var] for var in graph.closed_over)


@dataclass
class _Builder:
    """Inlines a jaxpr into the graph, and keeps the arrays that it closes over."""

    graph: Graph
    constants: dict[int, Array] = field(default_factory=dict)

    def constant(self, value: Array, aval: Aval, *, written: bool) -> int:
        var = self.graph.new(aval)
        if np.ndim(value) and not isinstance(value, jax.Array):
            value = np.array(value, aval.dtype)  # a copy, so that it is frozen
        index = aval.dtype in (np.int32, np.int64, np.bool_) and np.size(value) <= _EMBEDDED_SIZE
        embedded = not is_traced(value) and (index or (written and not np.ndim(value)))
        if embedded:
            self.graph.literals[var] = value
        else:
            self.constants[var] = (
                value if isinstance(value, jax.Array) else np.asarray(value, aval.dtype)
            )
        return var

    def inline(self, closed: core.ClosedJaxpr, arguments: Sequence[int]) -> list[int]:
        jaxpr, graph = getattr(closed, "jaxpr", closed), self.graph
        numbers = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            numbers[var] = self.constant(value, var.aval, written=False)

        def number(var: core.Var | core.Literal) -> int:
            if isinstance(var, core.Literal):
                return self.constant(var.val, var.aval, written=True)
            return numbers[var]

        for eqn in jaxpr.eqns:
            name, inputs = eqn.primitive.name, tuple(map(number, eqn.invars))
            if name in _CALLS:
                body = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
                outputs = tuple(self.inline(body, inputs))
            else:
                outputs = tuple(graph.new(var.aval) for var in eqn.outvars)
                graph.ops.append(Op(name, partial(bind, eqn), inputs, outputs, eqn))
            numbers.update(zip(eqn.outvars, outputs, strict=True))
        return [number(var) for var in jaxpr.outvars]


def bind(eqn: core.JaxprEqn, *values: Array) -> Sequence[Array]:
    params = eqn.primitive.get_bind_params(eqn.params)
    result = eqn.primitive.bind(*values, **params)
    return list(result) if eqn.primitive.multiple_results else [result]


def needed_ops(
    ops: Sequence[Op], wanted: Iterable[int], known: Iterable[int] = (), *, effects: bool = False
) -> list[Op]:
    """The operations that compute `wanted` when `known` is at hand."""
    have = set(known)
    missing, kept = set(wanted) - have, []
    for op in reversed(ops):
        if missing.intersection(op.outputs) or (effects and op.has_effects):
            kept.append(op)
            missing.update(set(op.inputs) - have)
    return kept[::-1]
