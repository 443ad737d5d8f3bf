"""base ** exponent by way of exp and log, which XLA evaluates several times faster than pow."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero


def log_magnitude(base: jax.Array) -> jax.Array:
    """log|base|, and zero where `power` needs no logarithm."""
    size = jnp.abs(base)
    return jnp.log(jnp.where((size == 0) | (size == jnp.inf), 1, size))


@jax.custom_jvp
def power(base: jax.Array, logarithm: jax.Array, exponent: jax.Array) -> jax.Array:
    """The values and derivatives of pow for any base, given ``log_magnitude(base)``."""
    # The factors depend on the exponent alone, which is usually one number for all rows.
    at_zero = jnp.where(exponent > 0, 0, jnp.where(exponent < 0, jnp.inf, 1))
    half = exponent / 2
    whole = exponent == jnp.floor(exponent)
    sign = jnp.where(half == jnp.floor(half), 1, jnp.where(whole, -1, jnp.nan))
    size = jnp.where(base == 0, at_zero, jnp.where(jnp.abs(base) == jnp.inf, 1 / at_zero, 1))
    value = jnp.exp(exponent * logarithm) * jnp.where(base < 0, sign * size, size)
    return jnp.where(exponent == 0, 1, value)


@partial(power.defjvp, symbolic_zeros=True)
def _power_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    base, logarithm, exponent = primals
    base_dot, _, exponent_dot = tangents
    value = power(base, logarithm, exponent)
    terms = []
    if not isinstance(base_dot, SymbolicZero):
        terms.append(base_dot * (exponent * power(base, logarithm, exponent - 1)))
    if not isinstance(exponent_dot, SymbolicZero):
        terms.append(exponent_dot * (jnp.where(base < 0, jnp.nan, logarithm) * value))
    return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)
