"""base ** exponent by way of exp and log, which XLA evaluates several times faster than pow."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero


def log_magnitude(base: jax.Array) -> jax.Array:
    """log|base|, with a finite derivative at zero, where it is not used."""
    return jnp.where(base == 0, -jnp.inf, jnp.log(jnp.where(base == 0, 1, jnp.abs(base))))


@jax.custom_jvp
def power(base: jax.Array, logarithm: jax.Array, exponent: jax.Array) -> jax.Array:
    """The values and derivatives of pow for any finite base, given ``log_magnitude(base)``."""
    # These depend on the exponent alone, which is usually one number for all rows.
    whole = exponent == jnp.floor(exponent)
    odd = whole & (exponent / 2 != jnp.floor(exponent / 2))
    size = jnp.exp(jnp.where(exponent == 0, 0, exponent * logarithm))
    signed = jnp.where(odd, jnp.copysign(size, base), size)
    return jnp.where(base < jnp.where(whole, -jnp.inf, 0), jnp.nan, signed)


@partial(power.defjvp, symbolic_zeros=True)
def _power_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    base, logarithm, exponent = primals
    base_dot, _, exponent_dot = tangents
    value = power(base, logarithm, exponent)
    terms = []
    if not isinstance(base_dot, SymbolicZero):
        terms.append(base_dot * (exponent * power(base, logarithm, exponent - 1)))
    if not isinstance(exponent_dot, SymbolicZero):
        slope = jnp.where(base > 0, logarithm, jnp.where(base == 0, 0, jnp.nan))
        terms.append(exponent_dot * (slope * value))
    return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)
