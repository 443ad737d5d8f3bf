"""Give a function that allows only forward mode, or only reverse mode, both."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.errors import InputError

# Only these primitives can lack a mode, so other functions are spared the trial.
RESTRICTIVE = frozenset(
    [
        "while",
        "custom_vjp_call",
        "custom_vjp_call_jaxpr",
        "pure_callback",
        "io_callback",
        "ffi_call",
    ]
)


def only_mode(
    function: Callable[..., Tree], theta: jax.ShapeDtypeStruct, *rest: jax.ShapeDtypeStruct
) -> Callable[..., Tree] | None:
    """``jacfwd`` or ``jacrev`` if only that one works, and None if both do."""
    working, failure = [], None
    for mode in (jax.jacfwd, jax.jacrev):
        try:
            jax.eval_shape(mode(function), theta, *rest)
            working.append(mode)
        except (TypeError, ValueError, NotImplementedError) as error:
            failure = error
    if not working:
        raise InputError(
            "JAX cannot differentiate the moments in either mode. Write them in jax.numpy, or give "
            f"the part that calls outside JAX a derivative with jax.custom_jvp. JAX said: {failure}"
        ) from failure
    return working[0] if len(working) == 1 else None


def in_both_modes(function: Callable[..., Tree], mode: Callable[..., Tree]) -> Callable[..., Tree]:
    """Make derivatives products with Jacobians taken in `mode`, which JAX can always transpose."""

    @jax.custom_jvp
    def wrapped(*arrays: Array) -> Array:
        return function(*arrays)

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def derivative(arrays: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        value = wrapped(*arrays)
        change = jnp.zeros_like(value)
        for place, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0:
                jacobian = in_both_modes(mode(function, argnums=place), mode)(*arrays)
                change = change + jnp.tensordot(jacobian, tangent, tangent.ndim)
        return value, change

    return wrapped
