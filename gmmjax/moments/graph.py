"""A traced function as a flat list of operations that can be analysed and replayed."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import is_traced, working_dtype
from gmmjax.moments.powers import Power, log_magnitude, product

# Larger constants become inputs: embedded, they would make compile time grow with their size.
_EMBEDDED_SIZE = 64
_CALLS = ("jit", "pjit", "closed_call", "eval_jaxpr", "checkpoint", "remat2")


class Op(NamedTuple):
    name: str
    run: Callable[..., Sequence[Any]]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    inner: tuple[Any, ...] = ()  # the jaxprs of a loop, a branch or a custom derivative
    has_effects: bool = False


@dataclass
class Graph:
    """Values are numbered; `inputs` follow the traced function's flat arguments."""

    ops: list[Op] = field(default_factory=list)
    inputs: list[int] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)
    types: list[Any] = field(default_factory=list)
    literals: dict[int, Any] = field(default_factory=dict)
    closed_over: dict[int, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, closed: Any) -> "Graph":
        graph = cls()
        graph.inputs = [graph.new(var.aval) for var in closed.jaxpr.invars]
        graph.outputs = graph._inline(closed, graph.inputs)
        graph.ops = needed_ops(graph.ops, graph.outputs, effects=True)
        live = graph.live
        graph.closed_over = {var: v for var, v in graph.closed_over.items() if var in live}
        return graph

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

    def replay(
        self, ops: Iterable[Op], known: Mapping[int, Any], wanted: Iterable[int]
    ) -> list[Any]:
        values = {**self.literals, **known}
        for op in ops:
            values.update(zip(op.outputs, op.run(*(values[var] for var in op.inputs)), strict=True))
        return [values[var] for var in wanted]

    def new(self, aval: Any) -> int:
        self.types.append(aval)
        return len(self.types) - 1

    def _constant(self, value: Any, aval: Any) -> int:
        var = self.new(aval)
        if is_traced(value):
            self.closed_over[var] = value
            return var
        if np.ndim(value) and not isinstance(value, jax.Array):
            value = np.array(value, aval.dtype)  # a copy, so that it is frozen
        if self.size(var) <= _EMBEDDED_SIZE:
            self.literals[var] = value
        else:
            with jax.ensure_compile_time_eval():
                self.closed_over[var] = jnp.asarray(value)
        return var

    def _inline(self, closed: Any, arguments: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            numbers[var] = self._constant(value, var.aval)

        def number(var: Any) -> int:
            return (
                self._constant(var.val, var.aval) if isinstance(var, core.Literal) else numbers[var]
            )

        for eqn in jaxpr.eqns:
            name, inputs = eqn.primitive.name, tuple(map(number, eqn.invars))
            if name in _CALLS:
                body = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
                outputs = tuple(self._inline(body, inputs))
            else:
                outputs = tuple(self.new(var.aval) for var in eqn.outvars)
                real = all(
                    getattr(var.aval, "dtype", None) == working_dtype() for var in eqn.invars
                )
                if name == "pow" and real:
                    self._add_power(inputs, outputs)
                else:
                    inner = tuple(core.jaxprs_in_params(eqn.params))
                    run = partial(_bind, eqn)
                    self.ops.append(Op(name, run, inputs, outputs, inner, bool(eqn.effects)))
            numbers.update(zip(eqn.outvars, outputs, strict=True))
        return [number(var) for var in jaxpr.outvars]

    def _add_power(self, inputs: tuple[int, ...], outputs: tuple[int, ...]) -> None:
        """Two operations, so that the logarithm of a base that is data can be taken once."""
        base, exponent = inputs
        logarithm = self.new(self.types[base])
        self.ops.append(Op("log", lambda x: [log_magnitude(x)], (base,), (logarithm,)))
        inputs = (base, logarithm, exponent)
        self.ops.append(Op("pow", lambda *x: [product([Power(*x)], [])], inputs, outputs))


def _bind(eqn: Any, *values: Any) -> Sequence[Any]:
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
