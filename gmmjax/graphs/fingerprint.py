"""Tell whether two graphs compute the same thing, with the same derivatives.

Compiled code is shared on this evidence alone. Whatever cannot be looked into, such as a callback,
equals nothing else.
"""

import sys
import threading
import weakref
from collections.abc import Hashable, Iterable, Mapping

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, is_key, is_traced
from gmmjax.base.compilation import abstract
from gmmjax.graphs.graph import Graph, bind

# Passes take derivatives up to this order.
_ORDERS = 2
# These say how to schedule or name a computation, or repeat a jaxpr that stands beside them.
_IRRELEVANT = frozenset(["policy", "computation", "name", "jvp_jaxpr_fun"])


class Fingerprint:
    """One object for all equal graphs, and so quick to hash and compare."""


_KNOWN: weakref.WeakValueDictionary[Hashable, Fingerprint] = weakref.WeakValueDictionary()
_LOCK = threading.Lock()


def fingerprint(graph: Graph) -> Fingerprint:
    live = sorted(graph.live)
    # Numbered afresh, so that values which nothing reads, such as other columns, leave no trace.
    used = sorted({*live, *graph.inputs, *(var for op in graph.ops for var in op.outputs)})
    numbers = {var: number for number, var in enumerate(used)}

    def of(variables: Iterable[int]) -> tuple[int, ...]:
        return tuple(numbers[var] for var in variables)

    description = (
        tuple(
            (op.name, of(op.inputs), of(op.outputs), _of(op.detail, _ORDERS)) for op in graph.ops
        ),
        tuple(_type(graph.types[var]) for var in live),
        tuple((numbers[v], _of(graph.literals[v], 0)) for v in live if v in graph.literals),
        *map(of, (graph.inputs, sorted(graph.live.intersection(graph.closed_over)), graph.outputs)),
    )
    with _LOCK:
        return _KNOWN.setdefault(description, Fingerprint())


def _type(aval: object) -> Hashable:
    return tuple(getattr(aval, name, None) for name in ("shape", "dtype", "weak_type"))


def _of(value: object, orders: int) -> Hashable:
    if is_traced(value):
        return object()
    if isinstance(value, core.JaxprEqn):
        return _of_equation(value, orders)
    if isinstance(value, core.ClosedJaxpr):
        return _of_jaxpr(value.jaxpr, orders), _of(tuple(value.consts), orders)
    if isinstance(value, core.Jaxpr):
        return _of_jaxpr(value, orders)
    if isinstance(value, tuple | list):
        return type(value), *(_of(item, orders) for item in value)
    if isinstance(value, Mapping):
        return tuple((key, _of(item, orders)) for key, item in value.items())
    if isinstance(value, int | float | complex) or hasattr(value, "__array__"):
        return _of_array(value)  # type: ignore[arg-type]
    # Each jit inside a loop holds a mesh, which is callable only as a decorator.
    if callable(value) and not isinstance(value, jax.sharding.Mesh) and not _belongs_to_jax(value):
        return object()
    try:
        hash(value)
    except TypeError:
        return object()
    # A wrapped function is no callable, and is equal to another that may since have changed.
    return object() if hasattr(value, "call_wrapped") else value


def _belongs_to_jax(function: object) -> bool:
    """Whether it is one of JAX's top-level functions, which close over nothing of the user's."""
    module, name = (getattr(function, part, "") for part in ("__module__", "__name__"))
    return str(module).startswith("jax.") and getattr(sys.modules[module], name, None) is function


def _of_array(value: Array) -> Hashable:
    kind = getattr(value, "dtype", None)
    with jax.ensure_compile_time_eval():
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
    return kind, array.dtype, array.shape, array.tobytes()


def _of_jaxpr(jaxpr: core.Jaxpr, orders: int) -> Hashable:
    sources = (*jaxpr.constvars, *jaxpr.invars)
    defined = (*sources, *(var for eqn in jaxpr.eqns for var in eqn.outvars))
    numbers = {var: number for number, var in enumerate(defined)}

    def atom(var: core.Var | core.Literal) -> Hashable:
        return (_type(var.aval), _of(var.val, 0)) if isinstance(var, core.Literal) else numbers[var]

    equations = ((_of_equation(eqn, orders), *map(atom, eqn.invars)) for eqn in jaxpr.eqns)
    types = tuple(_type(var.aval) for var in defined)
    own_constants = _of(tuple(getattr(jaxpr, "consts", ())), 0)
    return len(jaxpr.constvars), types, own_constants, *equations, *map(atom, jaxpr.outvars)


def _of_equation(eqn: core.JaxprEqn, orders: int) -> Hashable:
    params = {name: value for name, value in eqn.params.items() if name not in _IRRELEVANT}
    if eqn.primitive.name != "custom_jvp_call" or not orders:
        return eqn.primitive, _of(params, orders)
    return eqn.primitive, _of(params, 0), _of_rule(eqn, orders - 1)


def _of_rule(eqn: core.JaxprEqn, orders: int) -> Hashable:
    """A custom derivative is Python code until it is traced."""
    closed_over = eqn.params.get("num_consts", 0)
    types = abstract([var.aval for var in eqn.invars])
    real = [
        i for i, t in enumerate(types) if i >= closed_over and jnp.issubdtype(t.dtype, jnp.inexact)
    ]

    def derivative(values: list[Array], tangents: list[Array]) -> object:
        def moved(*moving: Array) -> object:
            replaced = dict(zip(real, moving, strict=True))
            return bind(eqn, *(replaced.get(i, value) for i, value in enumerate(values)))

        return jax.jvp(moved, [values[i] for i in real], tangents)

    try:
        return _of(jax.make_jaxpr(derivative)(types, [types[i] for i in real]), orders)
    except Exception:  # The pass that needs this derivative will report the user's error.
        return object()
