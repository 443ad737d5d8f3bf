"""Factorisations that judge rank free of units, in loops whose compiled size does not grow."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import epsilon, negligible, safe_divide, working_dtype

# Up to this order a loop that is vectorised across lanes beats a LAPACK call for each lane.
_LOOP_ORDER = 32
_FUSED_PRODUCT = 1024
_FEW_VECTORS = 8


def times(a: jax.Array, b: jax.Array) -> jax.Array:
    """a @ b. A tiny product is written out, so that XLA fuses it with its neighbours."""
    if a.size * (b.shape[1] if b.ndim == 2 else 1) > _FUSED_PRODUCT:
        return a @ b
    return jnp.sum(a * b, axis=-1) if b.ndim == 1 else jnp.sum(a[..., None] * b, axis=-2)


def is_narrow(a: jax.Array, b: jax.Array) -> bool:
    return max(len(a), len(b)) <= _FEW_VECTORS


def inner(a: jax.Array, b: jax.Array) -> jax.Array:
    """a @ b.T for (p, n) and (q, n). XLA's matrix-vector code is the faster one for small p."""
    chex.assert_rank([a, b], 2)
    return jnp.stack([b @ row for row in a]) if is_narrow(a, b) else a @ b.T


def row_sums(rows: jax.Array) -> jax.Array:
    """The sums along the last axis, as a product: XLA's is several times quicker than its sum."""
    return rows @ jnp.ones(rows.shape[-1], rows.dtype)


def identity(order: int) -> Any:
    """A small one is a constant, which needs no kernel of its own."""
    return (np if order <= _LOOP_ORDER else jnp).eye(order, dtype=working_dtype())


def diagonal(matrix: jax.Array) -> jax.Array:
    """A strided slice, which is cheaper to trace and compile than the gather in ``jnp.diag``."""
    return jax.lax.slice(jnp.ravel(matrix), (0,), (matrix.size,), (len(matrix) + 1,))


def sandwich(bread: jax.Array, filling: jax.Array) -> jax.Array:
    return times(times(bread, filling), bread.T)


def _inverse_root(value: jax.Array, floor: float = 0.0) -> jax.Array:
    """1 / √value above the floor, else zero, with finite derivatives."""
    kept = value > floor
    return jnp.where(kept, jax.lax.rsqrt(jnp.where(kept, value, 1)), 0)


def _unit_diagonal(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    scale = _inverse_root(jnp.abs(diagonal(matrix)))
    return matrix * scale * scale[:, None], scale


def _eliminate(rows: jax.Array) -> jax.Array:
    """Cholesky elimination of [A | B] to [L' | L⁻¹B]. A negligible pivot zeroes its row."""
    order = len(rows)
    index = np.arange(order)[:, None]

    def step(j: jax.Array, rows: jax.Array) -> jax.Array:
        row = jax.lax.dynamic_index_in_dim(rows, j, keepdims=False, allow_negative_indices=False)
        pivot = jax.lax.dynamic_index_in_dim(row, j, allow_negative_indices=False)
        row = row * _inverse_root(pivot, negligible())
        return jnp.where(
            index > j, rows - row[:order, None] * row, jnp.where(index == j, row, rows)
        )

    return jax.lax.fori_loop(0, order, step, rows)


@jax.jit
def whiten(cov: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The triangular M with M·cov·M' = I, and whether cov is positive definite beyond rounding."""
    order = len(cov)
    chex.assert_shape(cov, (order, order))
    unit, scale = _unit_diagonal(cov)
    if order > _LOOP_ORDER:
        factor = jnp.linalg.cholesky(unit)
        white = jax.scipy.linalg.solve_triangular(factor, identity(order), lower=True)
    else:
        white = _eliminate(jnp.hstack([unit, identity(order)]))[:, order:]
    # 1 / (1 - R²) of each variable on all the others; zero if its pivot was dropped.
    inflation = jnp.sum(white**2, axis=0)
    return white * scale, jnp.all((inflation > 0) & (inflation < 1 / negligible()))


@jax.jit
def square_root(matrix: jax.Array) -> jax.Array:
    """The triangular M with M'M = matrix, for a matrix that may be singular."""
    unit, scale = _unit_diagonal(matrix)
    return jnp.triu(_eliminate(unit)) * safe_divide(1.0, scale)


@jax.jit
def is_semidefinite(matrix: jax.Array) -> jax.Array:
    return whiten(_unit_diagonal(matrix)[0] + epsilon() ** 0.5 * identity(len(matrix)))[1]


class Basis(NamedTuple):
    """A·transform = vectors.T, where the rows of `vectors` are orthonormal or zero."""

    vectors: jax.Array
    transform: jax.Array

    @property
    def kept(self) -> jax.Array:
        return diagonal(self.transform) != 0

    @property
    def solver(self) -> jax.Array:
        """(A'A)⁻¹A', which maps a right-hand side to its least-squares solution."""
        return times(self.transform, self.vectors)


@jax.jit
def orthonormalize(matrix: jax.Array) -> Basis:
    """QR by modified Gram-Schmidt. A column that depends on earlier ones is zeroed."""
    chex.assert_rank(matrix, 2)
    height, width = matrix.shape
    index = np.arange(width)[:, None]
    scale = _inverse_root(jnp.sum(matrix**2, axis=0))

    def step(j: jax.Array, rows: jax.Array) -> jax.Array:
        row = jax.lax.dynamic_index_in_dim(rows, j, keepdims=False, allow_negative_indices=False)
        products = times(rows[:, :height], row[:height])
        square = jax.lax.dynamic_index_in_dim(products, j, allow_negative_indices=False)
        shrink = _inverse_root(square, negligible() ** 2)
        rest = rows - (products * shrink**2)[:, None] * row
        return jnp.where(index > j, rest, jnp.where(index == j, row * shrink, rows))

    rows = jax.lax.fori_loop(
        0, width, step, jnp.hstack([matrix.T, identity(width)]) * scale[:, None]
    )
    return Basis(rows[:, :height], rows[:, height:].T)


def precise_basis(matrix: jax.Array) -> Basis:
    """Orthonormalise twice, which restores the orthogonality that ill-conditioning loses."""
    first = orthonormalize(matrix)
    second = orthonormalize(first.vectors.T)
    return Basis(second.vectors, times(first.transform, second.transform))


def residual_of(vector: jax.Array, basis: Basis) -> jax.Array:
    """The part of a vector, or of each column of a matrix, that the basis does not span."""
    return vector - times(basis.vectors.T, times(basis.vectors, vector))
