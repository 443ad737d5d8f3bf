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
    SMALL_MATRIX,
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
from gmmjax.base.blas import scipy_linalg
from gmmjax.base.drivers import for_loop, is_lane_by_lane

T = TypeVar("T")
# Up to these orders, a loop beats LAPACK: under a trace, and in NumPy across many lanes.
_LOOP_ORDER, _LANES_ORDER, _MANY_LANES = 32, 10, 48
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
    if a.shape[2] == 1:
        # The lanes become the columns of one product.
        return (a[..., 0] @ b.reshape(len(b), -1)).reshape(len(a), *b.shape[1:])
    if (vector or tiny) and not is_lane_by_lane(a):
        return np.einsum("ijl,jl->il" if vector else "ijl,jkl->ikl", a, b)
    product = _for_blas(a) @ _for_blas(b[:, None] if vector else b)
    return for_the_algebra(product[..., 0].T if vector else product.transpose(1, 2, 0))


def _for_blas(matrix: Array) -> Array:
    stacked = matrix.transpose(2, 0, 1)
    return stacked if is_lane_by_lane(matrix) else np.ascontiguousarray(stacked)


def for_the_algebra(array: Array) -> Array:
    """An array with lanes last, laid in memory as suits its size."""
    if array[..., 0].size <= SMALL_MATRIX:
        return np.ascontiguousarray(array)
    if array.ndim < 3 or is_lane_by_lane(array):
        return array
    return np.moveaxis(np.moveaxis(np.asarray(array), -1, 0).copy(), 0, -1)


def identity(order: int, lanes: Shape = ()) -> Array:
    return for_lanes(np.eye(order, dtype=working_dtype()), lanes)


def diagonal(matrix: Array) -> Array:
    if isinstance(matrix, np.ndarray):
        entries = matrix.diagonal()
        return entries.copy().T if is_lane_by_lane(matrix) else entries.T.copy()
    # A strided slice is cheaper to trace and compile than the gather in `jnp.diag`.
    return matrix.reshape(-1, *matrix.shape[2:])[:: len(matrix) + 1]


def as_diagonal(vector: Array) -> Array:
    if vector.ndim > 1 and len(vector) ** 2 > SMALL_MATRIX:
        return (identity(len(vector)) * np.ascontiguousarray(vector.T)[:, None]).transpose(1, 2, 0)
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
    if xp is not np:
        return xp.concatenate([matrix, unit], axis=1)
    both = np.empty((order, matrix.shape[1] + order, *lanes), matrix.dtype)
    both[:, :-order], both[:, -order:] = matrix, unit
    return both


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


def _by_elimination(matrix: Array) -> Array:
    return _eliminate(_beside_identity(matrix))[:, len(matrix) :]


def _inverse_factor(matrix: Array) -> Array:
    """L⁻¹ of the Cholesky factor L. Where there is none, NaN or some rows of zeros."""
    order, lanes = len(matrix), matrix.shape[2:]
    if not isinstance(matrix, np.ndarray):
        if order <= _LOOP_ORDER:
            return _by_elimination(matrix)
        factor = jnp.linalg.cholesky(matrix)
        return jax.scipy.linalg.solve_triangular(factor, jnp.eye(order), lower=True)
    many = bool(lanes) and lanes[0] * order >= _MANY_LANES * _LANES_ORDER
    if order <= _LANES_ORDER and lanes >= (_MANY_LANES,):
        return _by_elimination(matrix)
    if many or order > 4 * _LOOP_ORDER:
        return _by_lapack(matrix)
    try:
        # NumPy has no triangular inverse, but an upper triangle needs no exchange of rows.
        found = np.linalg.inv(np.linalg.cholesky(matrix.T, upper=True)).T
    except np.linalg.LinAlgError:
        return _by_elimination(matrix)
    return for_the_algebra(found) if lanes else found


def _by_lapack(matrix: np.ndarray) -> Array:
    factorise, invert = scipy_linalg().get_lapack_funcs(("potrf", "trtri"), (matrix,))
    stack = np.array(matrix.reshape(*matrix.shape[:2], -1).transpose(2, 0, 1), order="C")
    # Transposed, each lane is in Fortran's order, and LAPACK works in place.
    for lane in stack.mT:
        if factorise(lane, overwrite_a=True)[1] or invert(lane, overwrite_c=True)[1]:
            lane[:] = np.nan
    return stack.transpose(1, 2, 0) if matrix.ndim == 3 else stack[0]


def inverse(matrix: Array) -> Array:
    """Of a matrix that may have lanes in front, as in the sums. NaN if it is singular."""
    if array_module(matrix) is not np:
        return jnp.linalg.inv(matrix)
    singular = np.linalg.slogdet(matrix).sign == 0
    return np.linalg.inv(np.where(singular[..., None, None], np.nan, matrix))


def solve_lower(factor: Array, columns: Array) -> Array:
    """L⁻¹B, without lanes."""
    library = scipy_linalg() if array_module(factor, columns) is np else jax.scipy.linalg
    return library.solve_triangular(factor, columns, lower=True, check_finite=False)


@_traced_once
def whiten(cov: Array) -> tuple[Array, Array]:
    """The triangular M with M·cov·M' = I, and whether cov is positive definite beyond rounding."""
    unit, scale = _unit_diagonal(cov if cov.ndim == 2 else for_the_algebra(cov))
    whitener = _inverse_factor(unit)
    # 1 / (1 - R²) of each variable on all the others; zero if its pivot was dropped.
    inflation = squared_norm(whitener)
    regular = (inflation > 0) & (inflation < 1 / negligible())
    return whitener * scale, array_module(regular).all(regular, axis=0)


def _regular_root(unit: Array) -> Array | None:
    """In NumPy, Cholesky's upper factor if no lane has a negligible pivot. That is far quicker."""
    if not isinstance(unit, np.ndarray):
        return None
    try:
        root = np.linalg.cholesky(unit.T).T
    except np.linalg.LinAlgError:
        return None
    return root if (diagonal(root) ** 2 > negligible()).all() else None


@_traced_once
def square_root(matrix: Array) -> Array:
    """The triangular M with M'M = matrix, for a matrix that may be singular."""
    unit, scale = _unit_diagonal(matrix)
    if (root := _regular_root(unit)) is not None:
        return root * safe_divide(1.0, scale)
    upper = for_lanes(np.tri(len(matrix), dtype=bool).T, matrix.shape[2:])
    return where(upper, _eliminate(unit), 0) * safe_divide(1.0, scale)


@_traced_once
def is_semidefinite(matrix: Array) -> Array:
    unit, lanes = _unit_diagonal(matrix)[0], matrix.shape[2:]
    if _regular_root(unit) is not None:
        return np.ones(lanes, bool)
    return whiten(unit + epsilon() ** 0.5 * identity(len(matrix), lanes))[1]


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
