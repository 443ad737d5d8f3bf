"""Small matrices, for NumPy and JAX alike. Factorisations judge rank free of units.

A matrix is (p, q) or (p, q, lanes), and a vector (p,) or (p, lanes).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import (
    Array,
    Shape,
    array_module,
    epsilon,
    for_lanes,
    magnitude,
    negligible,
    safe_divide,
    squared_norm,
    where,
    working_dtype,
)
from gmmjax.base.drivers import for_loop

T = TypeVar("T")
# Up to this order a loop that is vectorised across lanes beats a LAPACK call for each lane.
_LOOP_ORDER = 32
_TINY_PRODUCT = 1024


def _traced_once(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """Under JAX, share one trace among all uses on a shape."""
    jitted = jax.jit(function)
    return functools.wraps(function)(lambda a: (function if array_module(a) is np else jitted)(a))


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def times(a: Array, b: Array) -> Array:
    """A matrix times a matrix or a vector."""
    vector = b.ndim < a.ndim
    tiny = a.shape[0] * a.shape[1] * (1 if vector else b.shape[1]) <= _TINY_PRODUCT
    if a.ndim == 2:
        if not tiny or array_module(a, b) is np:
            return a @ b
        # Written out, so that XLA fuses it with its neighbours.
        return jnp.sum(a * b, axis=-1) if vector else jnp.sum(a[..., None] * b, axis=-2)
    if vector or tiny:
        return np.einsum("ijl,jl->il" if vector else "ijl,jkl->ikl", a, b)
    left, right = (np.ascontiguousarray(matrix.transpose(2, 0, 1)) for matrix in (a, b))
    return np.moveaxis(left @ right, 0, -1)


def identity(order: int, lanes: Shape = ()) -> Array:
    return for_lanes(np.eye(order, dtype=working_dtype()), lanes)


def diagonal(matrix: Array) -> Array:
    """A strided slice, which is cheaper to trace and compile than the gather in ``jnp.diag``."""
    return matrix.reshape(-1, *matrix.shape[2:])[:: len(matrix) + 1]


def as_diagonal(vector: Array) -> Array:
    return identity(len(vector), vector.shape[1:]) * vector


def sandwich(bread: Array, filling: Array) -> Array:
    return times(times(bread, filling), transposed(bread))


def gram(matrix: Array) -> Array:
    """M'M."""
    return times(transposed(matrix), matrix)


def weighted_by(whitener: Array, vector: Array) -> Array:
    """M'M·vector."""
    return times(transposed(whitener), times(whitener, vector))


def _inverse_root(value: Array, floor: float = 0.0) -> Array:
    """1 / √value above the floor, else zero, with finite derivatives."""
    xp, kept = array_module(value), value > floor
    if xp is np:
        return kept / np.sqrt(np.where(kept, value, 1))
    return jnp.where(kept, jax.lax.rsqrt(jnp.where(kept, value, 1)), 0)


def _unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    scale = _inverse_root(magnitude(diagonal(matrix)))
    return matrix * scale * scale[:, None], scale


def _beside_identity(matrix: Array) -> Array:
    xp, order, lanes = array_module(matrix), len(matrix), matrix.shape[2:]
    unit = identity(order, lanes)
    return xp.concatenate([matrix, unit.repeat(lanes[0], axis=2) if lanes else unit], axis=1)


def _swept(rows: Array, j: Array | int, pivot_row: Array, multiples: Array) -> Array:
    """Row j replaced by the pivot row, whose multiples are taken from the rows below."""
    if isinstance(rows, np.ndarray):
        rows[j + 1 :] -= multiples[j + 1 :, None] * pivot_row
        rows[j] = pivot_row
        return rows
    index = np.arange(len(rows))[:, None]
    return jnp.where(
        index > j, rows - multiples[:, None] * pivot_row, jnp.where(index == j, pivot_row, rows)
    )


def _entry(array: Array, j: Array | int) -> Array:
    if isinstance(array, np.ndarray):
        return array[j]
    return jax.lax.dynamic_index_in_dim(array, j, keepdims=False, allow_negative_indices=False)


def _eliminate(rows: Array) -> Array:
    """Cholesky elimination of [A | B] to [L' | L⁻¹B]. A negligible pivot zeroes its row."""
    floor = negligible()

    def step(j: Array | int, rows: Array) -> Array:
        row = _entry(rows, j)
        row = row * _inverse_root(_entry(row, j), floor)
        return _swept(rows, j, row, row[: len(rows)])

    return for_loop(len(rows), step, rows)


def _inverse_factor(matrix: Array) -> Array:
    """L⁻¹ by the platform's own Cholesky routine; NaN if that fails."""
    if not isinstance(matrix, np.ndarray):
        factor = jnp.linalg.cholesky(matrix)
        return jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(matrix)), lower=True)
    if matrix.ndim == 3:
        return np.stack([_inverse_factor(lane) for lane in np.moveaxis(matrix, -1, 0)], axis=-1)
    from scipy.linalg import get_lapack_funcs

    factorise, invert = get_lapack_funcs(("potrf", "trtri"), (matrix,))
    factor, failed = factorise(matrix, lower=True)
    return np.full_like(matrix, np.nan) if failed else invert(factor, lower=True)[0]


@_traced_once
def whiten(cov: Array) -> tuple[Array, Array]:
    """The triangular M with M·cov·M' = I, and whether cov is positive definite beyond rounding."""
    order = len(cov)
    unit, scale = _unit_diagonal(cov)
    if order > _LOOP_ORDER:
        whitener = _inverse_factor(unit)
    else:
        whitener = _eliminate(_beside_identity(unit))[:, order:]
    # 1 / (1 - R²) of each variable on all the others; zero if its pivot was dropped.
    inflation = squared_norm(whitener)
    regular = (inflation > 0) & (inflation < 1 / negligible())
    return whitener * scale, array_module(regular).all(regular, axis=0)


@_traced_once
def square_root(matrix: Array) -> Array:
    """The triangular M with M'M = matrix, for a matrix that may be singular."""
    unit, scale = _unit_diagonal(matrix)
    upper = for_lanes(np.tri(len(matrix), dtype=bool).T, matrix.shape[2:])
    return where(upper, _eliminate(unit), 0) * safe_divide(1.0, scale)


@_traced_once
def is_semidefinite(matrix: Array) -> Array:
    slack = epsilon() ** 0.5 * identity(len(matrix), matrix.shape[2:])
    return whiten(_unit_diagonal(matrix)[0] + slack)[1]


class Basis(NamedTuple):
    """A·transform = vectors.T, where the rows of `vectors` are orthonormal or zero."""

    vectors: Array
    transform: Array

    @property
    def kept(self) -> Array:
        return diagonal(self.transform) != 0

    @property
    def solver(self) -> Array:
        """(A'A)⁻¹A', which maps a right-hand side to its least-squares solution."""
        return times(self.transform, self.vectors)


@_traced_once
def orthonormalize(matrix: Array) -> Basis:
    """QR by modified Gram-Schmidt. A column that depends on earlier ones is zeroed."""
    height, width = matrix.shape[:2]
    floor = negligible() ** 2

    def step(j: Array | int, rows: Array) -> Array:
        row = _entry(rows, j)
        products = times(rows[:, :height], row[:height])
        shrink = _inverse_root(_entry(products, j), floor)
        return _swept(rows, j, row * shrink, products * shrink)

    scale = _inverse_root(squared_norm(matrix))
    rows = for_loop(width, step, _beside_identity(transposed(matrix)) * scale[:, None])
    return Basis(rows[:, :height], transposed(rows[:, height:]))


def precise_basis(matrix: Array) -> Basis:
    """Orthonormalise twice, which restores the orthogonality that ill-conditioning loses."""
    first = orthonormalize(matrix)
    second = orthonormalize(transposed(first.vectors))
    return Basis(second.vectors, times(first.transform, second.transform))


def residual_of(vector: Array, basis: Basis) -> Array:
    """The part of a vector, or of each column of a matrix, that the basis does not span."""
    return vector - weighted_by(basis.vectors, vector)


def eigen(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, and its eigenvectors as columns. NaN is zero."""
    xp = array_module(matrix)
    finite = xp.nan_to_num(matrix, posinf=0, neginf=0)
    values, vectors = xp.linalg.eigh(finite if matrix.ndim == 2 else np.moveaxis(finite, -1, 0))
    return (values, vectors) if matrix.ndim == 2 else (values.T, np.moveaxis(vectors, 0, -1))


def redundant_rows(cov: Array, floor: float | None = None) -> list[int]:
    """On the host: the variables of a covariance that earlier ones explain."""
    floor = 10 * negligible() if floor is None else floor
    with np.errstate(all="ignore"):
        rest, found = np.array(_unit_diagonal(np.asarray(cov))[0], float), []
    for i in range(len(rest)):
        if rest[i, i] > floor:
            rest[i:, i:] -= np.outer(rest[i, i:], rest[i, i:]) / rest[i, i]
        else:
            found.append(i)
    return found
