"""Sums of products over rows, in the forms that XLA runs and compiles fastest."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Array

# Up to this many sums are taken in one sweep over the rows. Beyond it a matrix product wins.
_FEW_SUMS = 48


def is_narrow(left: int, right: int) -> bool:
    return left * right <= _FEW_SUMS


@jax.custom_jvp
def _sums(terms: tuple[Array, ...]) -> Array:
    zeros = (jnp.zeros((), terms[0].dtype),) * len(terms)
    return jnp.stack(jax.lax.reduce(terms, zeros, _add_each, (0,)))


def _add_each(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(jax.lax.add, a, b))


@_sums.defjvp
def _sums_jvp(
    primals: tuple[tuple[Array, ...]], tangents: tuple[tuple[Array, ...]]
) -> tuple[Array, Array]:
    # JAX cannot transpose a reduction of its own making.
    return _sums(*primals), row_sums(jnp.stack(tangents[0]))


def inner(a: Array | Sequence[Array], b: Array) -> Array:
    """a @ b.T for (p, n) and (q, n)."""
    if not is_narrow(len(a), len(b)):
        return jnp.asarray(a) @ b.T
    others = list(b)
    return _sums(tuple(row * other for row in a for other in others)).reshape(len(a), len(b))


def row_sums(rows: Array) -> Array:
    """The sums along the last axis, as a product: XLA's is several times quicker than its sum."""
    return rows @ jnp.ones(rows.shape[-1], rows.dtype)
