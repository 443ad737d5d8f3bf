"""The traced form of sums over rows: the one that XLA runs and compiles fastest."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array

# Up to this many sums are taken in one sweep over the rows. Beyond it a matrix product wins.
_FEW_SUMS = 48
# Where XLA lays the lanes last, a GPU's kernel has shared memory for this many float64 sums.
_SUMS_IN_A_KERNEL = 5
_FEW_TERMS = 8
Terms = tuple[Array, ...]


@jax.custom_jvp
def _sums(terms: Terms) -> Array:
    if len(terms) == 1 and (half := len(terms[0]) // 2):
        # Alone, a sum would be turned into a tree of several kernels, none of them vectorised.
        first, second, rest = jax.lax.split(terms[0], (half, half, len(terms[0]) % 2))
        return jnp.sum(_sums((first, second)), keepdims=True) + rest.sum()
    on_cpu, on_gpu = (functools.partial(_sweeps, size) for size in (len(terms), _SUMS_IN_A_KERNEL))
    if len(terms) <= _SUMS_IN_A_KERNEL:
        sums = on_cpu(terms)
    else:
        sums = jax.lax.platform_dependent(terms, cpu=on_cpu, default=on_gpu)
    return jax.lax.concatenate([jax.lax.reshape(total, (1,)) for total in sums], 0)


def _sweeps(at_once: int, terms: Terms) -> list[Array]:
    zero, sums = np.zeros((), terms[0].dtype), []
    for first in range(0, len(terms), at_once):
        some = terms[first : first + at_once]
        sums += jax.lax.reduce(some, (zero,) * len(some), _add_each, (0,))
    return sums


def _add_each(a: Terms, b: Terms) -> Terms:
    return tuple(map(jax.lax.add, a, b))


@_sums.defjvp
def _sums_jvp(primals: tuple[Terms], tangents: tuple[Terms]) -> tuple[Array, Array]:
    # JAX cannot transpose a reduction of this kind.
    return _sums(*primals), row_sums(jnp.stack(tangents[0]))


def rows_of(matrix: Array | Sequence[Array]) -> Sequence[Array]:
    if isinstance(matrix, Sequence):
        return matrix
    return [jax.lax.index_in_dim(matrix, i, keepdims=False) for i in range(len(matrix))]


def is_narrow(sums: int) -> bool:
    return sums <= _FEW_SUMS


def inner(a: Array | Sequence[Array], b: Array) -> Array:
    """a @ b.T for (p, n) and (q, n)."""
    if not is_narrow(len(a) * len(b)):
        return _product(a, b)
    if isinstance(a, Sequence) or 1 in (len(a), len(b)):
        return _swept_product(a, b)
    # A GPU writes out rows that several sums read. As one matrix they take fewer kernels and bytes.
    return jax.lax.platform_dependent(a, b, cpu=_swept_product, default=_product)


def _product(a: Array | Sequence[Array], b: Array) -> Array:
    return jnp.asarray(a) @ b.T


def _swept_product(a: Array | Sequence[Array], b: Array) -> Array:
    others = rows_of(b)
    products = tuple(jax.lax.mul(row, other) for row in rows_of(a) for other in others)
    return _sums(products).reshape(len(a), len(b))


def symmetric_inner(a: Array, b: Array) -> Array:
    """The same where the result is known to be symmetric, for half the work."""
    upper = np.triu_indices(len(a))
    if not is_narrow(len(upper[0])):
        return a @ b.T
    left, right = rows_of(a), rows_of(b)
    sums = _sums(tuple(jax.lax.mul(left[i], right[j]) for i, j in np.transpose(upper).tolist()))
    return mirrored(sums, len(a))


def mirrored(upper: Array, order: int) -> Array:
    """The symmetric matrix with these entries above its diagonal, row by row."""
    places = np.zeros((order, order), np.int32)
    places[np.triu_indices(order)] = range(len(upper))
    places = np.maximum(places, places.T)
    return jnp.asarray(upper).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def combinations(coefficients: Array, rows: Array) -> Array:
    if coefficients.size > _FEW_TERMS:
        return coefficients @ rows
    terms = (coefficients[:, j : j + 1] * rows[j] for j in range(len(rows)))
    return functools.reduce(jnp.add, terms)


def row_sums(rows: Array) -> Array:
    """The sums along the last axis, as a product: XLA's is several times quicker than its sum."""
    return rows @ jnp.ones(rows.shape[-1], rows.dtype)


def total(array: Array) -> Array:
    """The sum of an array whose first axis is the rows."""
    series = array.T.reshape(-1, len(array))
    if not is_narrow(len(series)):
        return row_sums(series).sum()
    return _sums((functools.reduce(jax.lax.add, rows_of(series)),))[0]
