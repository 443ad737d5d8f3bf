"""Take powers by exp and log, with one exponential for a product or ratio, as one would by hand."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, working_dtype
from gmmjax.graphs.analysis import feeding_steps
from gmmjax.graphs.graph import Graph, Op, needed_ops
from gmmjax.graphs.powers import Power, log_magnitude, product
from gmmjax.graphs.roots import with_true_slopes


class _Factor(NamedTuple):
    """A value that multiplies or divides a product."""

    var: int
    divides: bool
    growth: Op | None = None  # the pow or exp that makes it, if θ is in the exponent alone


def rewrite(graph: Graph, theta: int) -> None:
    """Give clipped roots their true slope, and take powers by exp and log where that is harmless.

    That way is some ulps off: 2³ falls short of 8. So it is kept from whatever feeds a floor, an
    index or a comparison, and from powers without θ, which are computed only once anyway.
    """
    moving = graph.descendants([theta])
    graph.ops = graph.as_written = with_true_slopes(graph, moving)
    allowed = moving - feeding_steps(graph)
    _split_powers(graph, allowed)
    _join_powers(graph, moving, allowed)


def _split_powers(graph: Graph, allowed: set[int]) -> None:
    """Make each power two operations, so that the logarithm of data can be taken once."""
    ops = []
    for op in graph.ops:
        if op.name == "pow" and op.outputs[0] in allowed and _is_real(graph, op):
            base, exponent = op.inputs
            logarithm = graph.new(graph.types[base])
            ops.append(Op("log", lambda x: [log_magnitude(x)], (base,), (logarithm,)))
            inputs = (base, logarithm, exponent)
            ops.append(Op("pow", lambda *x: [product([Power(*x)], [])], inputs, op.outputs))
        else:
            ops.append(op)
    graph.ops = ops


def _join_powers(graph: Graph, moving: set[int], allowed: set[int]) -> None:
    """Rewrite a / (b·x^θ₁·exp(θ₂y)) and its like as a·(1/b)·exp(-θ₁·log x - θ₂y)."""
    uses = Counter([*graph.outputs, *(var for op in graph.ops for var in op.inputs)])
    makers = {
        op.outputs[0]: op for op in graph.ops if _is_real(graph, op) and op.outputs[0] in allowed
    }
    absorbed: set[int] = set()

    def factors(op: Op, divides: bool, size: int) -> Iterator[_Factor]:
        absorbed.add(op.outputs[0])
        for var, below in zip(op.inputs, (divides, divides != (op.name == "div")), strict=True):
            # A value that is needed elsewhere, or is smaller than the product, is cheaper as it is.
            own = var in moving and uses[var] == 1 and graph.size(var) == size
            maker = makers.get(var) if own else None
            if maker and maker.name in ("mul", "div"):
                yield from factors(maker, below, size)
            elif maker and (maker.name == "exp" or maker.inputs[0] not in moving):
                yield _Factor(var, below, maker)
            else:
                yield _Factor(var, below)

    ops = []
    for op in reversed(graph.ops):
        steps = [op]
        if op.name in ("mul", "div") and op.outputs[0] in makers.keys() - absorbed:
            found = list(factors(op, False, graph.size(op.outputs[0])))
            # It pays if it saves an exponential, or a division and that division's derivatives.
            if sum(1 + factor.divides for factor in found if factor.growth) > 1:
                found.sort(key=lambda factor: factor.var in moving)
                steps = _multiply(graph, found, op.outputs)
        ops.append(steps)
    graph.ops = needed_ops([op for steps in ops[::-1] for op in steps], graph.outputs, effects=True)


def _is_real(graph: Graph, op: Op) -> bool:
    """Whether this is a product, a ratio, an exponential or a power of real numbers."""
    return op.name in ("mul", "div", "exp", "pow") and all(
        getattr(graph.types[var], "dtype", None) == working_dtype()
        for var in op.inputs + op.outputs
    )


def _multiply(graph: Graph, factors: Sequence[_Factor], outputs: tuple[int, ...]) -> list[Op]:
    """Operations that multiply the factors in their order, and the exponential last."""
    ops: list[Op] = []
    growths = [(factor.growth, factor.divides) for factor in factors if factor.growth]
    kinds = tuple((op.name, divides) for op, divides in growths)

    def emit(name: str, function: Callable[..., Array], *inputs: int) -> int:
        shape = np.broadcast_shapes(*(graph.types[var].shape for var in inputs))
        var = graph.new(jax.ShapeDtypeStruct(shape, working_dtype()))
        ops.append(Op(name, lambda *values: [function(*values)], inputs, (var,), kinds))
        return var

    terms = [
        emit("reciprocal", jnp.reciprocal, factor.var) if factor.divides else factor.var
        for factor in factors
        if not factor.growth
    ]
    terms.append(emit("pow", partial(_joined, kinds), *(v for op, _ in growths for v in op.inputs)))
    total = terms[0]
    for term in terms[1:]:
        total = emit("mul", jnp.multiply, total, term)
    return [*ops[:-1], ops[-1]._replace(outputs=outputs)]


def _joined(kinds: Sequence[tuple[str, bool]], *values: Array) -> Array:
    inputs, powers, logs = iter(values), [], []
    for name, divides in kinds:
        *base, exponent = (next(inputs) for _ in range(1 if name == "exp" else 3))
        exponent = -exponent if divides else exponent
        if base:
            powers.append(Power(base[0], base[1], exponent))
        else:
            logs.append(exponent)
    return product(powers, logs)
