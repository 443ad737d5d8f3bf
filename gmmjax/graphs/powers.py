"""Powers by way of exp and log, which XLA evaluates several times faster than pow."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from gmmjax.base.arrays import Array


class Power(NamedTuple):
    """base ** exponent, for arrays that broadcast."""

    base: Array
    logarithm: Array  # log_magnitude(base)
    exponent: Array


_Factors = tuple[list[Power], list[Array]]


def log_magnitude(base: jax.Array) -> jax.Array:
    """log|base|, with a finite derivative at zero, where it is not used."""
    return jnp.where(base == 0, -jnp.inf, jnp.log(jnp.where(base == 0, 1, jnp.abs(base))))


def _total(terms: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, terms)


@jax.custom_jvp
def product(powers: list[Power], logs: list[Array]) -> Array:
    """∏ base^exponent · ∏ exp(log) by one exp, with pow's values and slopes at any finite base."""
    terms = [jnp.where(p.exponent == 0, 0, p.exponent * p.logarithm) for p in powers]
    value = jnp.exp(_total(terms + logs))
    for base, _, exponent in powers:
        # These depend on the exponent alone, which is usually one number for all rows.
        whole = exponent == jnp.floor(exponent)
        odd = whole & (exponent / 2 != jnp.floor(exponent / 2))
        value = jnp.where(odd & jnp.signbit(base), -value, value)
        value = jnp.where(base < jnp.where(whole, -jnp.inf, 0), jnp.nan, value)
    return value


@functools.partial(product.defjvp, symbolic_zeros=True)
def _product_jvp(primals: _Factors, tangents: _Factors) -> tuple[Array, Array]:
    powers, logs = primals
    value, terms = product(powers, logs), []
    rates = [dot for dot in tangents[1] if not isinstance(dot, SymbolicZero)]
    for i, ((base, logarithm, exponent), dot) in enumerate(zip(powers, tangents[0], strict=True)):
        if not isinstance(dot.base, SymbolicZero):
            lowered = [*powers[:i], Power(base, logarithm, exponent - 1), *powers[i + 1 :]]
            terms.append(dot.base * (exponent * product(lowered, logs)))
        if not isinstance(dot.exponent, SymbolicZero):
            slope = jnp.where(base > 0, logarithm, jnp.where(base == 0, 0, jnp.nan))
            rates.append(dot.exponent * slope)
    if rates:
        terms.append(_total(rates) * value)
    return value, _total(terms) if terms else jnp.zeros_like(value)
