"""The primitives that sum over rows. Each has a form for BLAS and one for XLA.

A matrix is (p, n), with its rows last, and weights are (n,). In NumPy either may have lanes.
"""

import math

import jax
import numpy as np

from gmmjax.base.arrays import Array, array_module, scaled
from gmmjax.sums import sweeps
from gmmjax.sums.lanes import is_shared

# Up to this many sums, a dot product for each is quicker than a matrix product.
_FEW_SUMS = 36
_LONG_ROWS, _SMALL_RESULT = 2048, 500
# From this many lanes it pays to multiply out the pairs of shared rows, this many at a time.
_MANY_LANES, _PAIR_NUMBERS = 12, 1 << 18


def inner(a: Array, b: Array) -> Array:
    """(p, q): Σᵢ aᵢbᵢ'."""
    if array_module(a, b) is not np:
        return sweeps.inner(a, b)
    a, b = np.asarray(a), np.asarray(b)
    if a.ndim > 2 and len(a) > 1 and is_shared(b):
        # The lanes become the rows of one product.
        product = _matmul(b.reshape(b.shape[-2:]), a.reshape(-1, a.shape[-1]).T)
        return product.T.reshape(*a.shape[:-1], -1)
    adjacent = a.strides[-1] == b.strides[-1] == a.itemsize
    if adjacent and a.shape[-2] * b.shape[-2] <= _FEW_SUMS and a.shape[-1] < _LONG_ROWS:
        return np.vecdot(a[..., None, :], b[..., None, :, :])
    return _matmul(a, b.mT)


def _matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`@` keeps Python's lock if its result is small, however long it takes. `dot` lets it go."""
    lanes = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    if (
        a.ndim != b.ndim
        or a.shape[-1] < _LONG_ROWS
        or math.prod(lanes) * a.shape[-2] * b.shape[-1] > _SMALL_RESULT
    ):
        return a @ b
    if not lanes:
        return np.dot(a, b) if a.flags.forc and b.flags.forc else a @ b
    return np.stack([_matmul(a[i % len(a)], b[i % len(b)]) for i in range(lanes[0])])


def symmetric_inner(a: Array, b: Array) -> Array:
    """The same where the result is known to be symmetric, for half the work."""
    return inner(a, b) if array_module(a, b) is np else sweeps.symmetric_inner(a, b)


def weighted_inner(a: Array, b: Array, weights: Array) -> Array:
    """(p, q): Σᵢ wᵢaᵢbᵢ'."""
    if shares_rows(weights, a, b):
        return _from_pairs(a, b, weights)
    if a.shape[-2] <= b.shape[-2]:
        return inner(a * weights[..., None, :], b)
    return inner(b * weights[..., None, :], a).mT


def gram(a: Array, weights: Array | None = None, columns: int | None = None) -> Array:
    """(p, p): Σᵢ wᵢaᵢaᵢ' for weights that are not negative; or its first `columns` columns."""
    weighing = None if weights is None else weights[..., None, :]
    if columns is not None and columns < a.shape[-2]:
        return inner(a, scaled(a[..., :columns, :], weighing))
    if weighing is None or array_module(a, weighing) is not np:
        return symmetric_inner(scaled(a, weighing), a)
    if weights is not None and shares_rows(weights, a):
        return _from_pairs(a, a, weights)
    rooted = a if (weighing == 1).all() else a * np.sqrt(weighing)
    return inner(rooted, rooted)


def shares_rows(lanes: Array, *matrices: Array) -> bool:
    """Whether enough lanes of this (lanes, n) array share the matrices to multiply them out."""
    return lanes.ndim > 1 and len(lanes) >= _MANY_LANES and all(map(is_shared, matrices))


def _from_pairs(a: Array, b: Array, weights: Array) -> np.ndarray:
    """With the products aᵢbᵢ' made once, each lane's sum is a row of one matrix product."""
    symmetric, (left, right) = a is b, (np.reshape(m, m.shape[-2:]) for m in (a, b))
    skipped = np.arange(len(left)) * symmetric
    ends = np.cumsum(len(right) - skipped)
    length = max(_PAIR_NUMBERS // ends[-1], 128)
    pairs = np.empty((ends[-1], min(length, left.shape[1])), left.dtype)
    sums = np.zeros((len(weights), ends[-1]), left.dtype)
    for first in range(0, left.shape[1], length):
        span = slice(first, first + length)
        block, others = pairs[:, : left.shape[1] - first], np.ascontiguousarray(right[:, span])
        own = others if symmetric else np.ascontiguousarray(left[:, span])
        for row, skip, end in zip(own, skipped, ends, strict=True):
            np.multiply(row, others[skip:], out=block[end - len(right) + skip : end])
        sums += weights[:, span] @ block.T
    i, j = np.indices((len(left), len(right)))
    i, j = (np.minimum(i, j), np.maximum(i, j)) if symmetric else (i, j)
    return sums.take(ends[i] - len(right) + j, axis=1)


def combinations(coefficients: Array, rows: Array) -> Array:
    """(p, n): a (p, q) matrix times (q, n) rows."""
    if array_module(coefficients, rows) is not np:
        return sweeps.combinations(coefficients, rows)
    if not is_shared(rows):
        return coefficients @ rows
    product = coefficients.reshape(-1, rows.shape[-2]) @ rows.reshape(rows.shape[-2:])
    return product.reshape(*coefficients.shape[:-1], -1)


def row_sums(rows: Array) -> Array:
    """The sums along the last axis."""
    return rows.sum(axis=-1) if array_module(rows) is np else sweeps.row_sums(rows)


def total(array: Array) -> Array:
    """The sum of an array whose first axis is the rows."""
    return array.sum() if array_module(array) is np else sweeps.total(array)


def group_count(codes: Array, *others: Array) -> int:
    """A bound on the number of groups. A trace knows only that it is at most that of the rows."""
    return int(codes.max()) + 1 if array_module(codes, *others) is np else codes.shape[-1]


def group_totals(weights: Array, codes: Array, groups: int) -> Array:
    """(groups,): the sum of the weights in each."""
    if array_module(weights, codes) is not np:
        return jax.ops.segment_sum(weights, codes, groups)
    weights, codes = np.broadcast_arrays(weights, codes)
    lanes = codes.shape[:-1]
    places = codes + groups * np.arange(len(codes))[:, None] if lanes else codes
    sums = np.bincount(places.ravel(), weights.ravel(), groups * codes[..., 0].size)
    return sums.reshape(*lanes, groups).astype(weights.dtype)


def group_inner(a: Array, b: Array, codes: Array, groups: int) -> Array:
    """(p·q, groups): Σ aᵢ ⊗ bᵢ within each group. NumPy never forms the (p·q, n) products."""
    if array_module(a, b, codes) is not np:
        products = (a[:, None] * b).reshape(-1, a.shape[-1])
        return jax.ops.segment_sum(products.T, codes, groups).T
    from scipy.sparse import csc_array

    lanes = np.broadcast_shapes(a.shape[:-2], b.shape[:-2], codes.shape[:-1])
    entries = np.broadcast_to(a, lanes + a.shape[-2:]).reshape(-1, *a.shape[-2:])
    count, (p, q) = len(entries), (a.shape[-2], b.shape[-2])
    firsts = groups * np.arange(count * p, dtype=np.int32).reshape(count, p, 1)
    targets = firsts + np.reshape(codes, (-1, 1, codes.shape[-1]))
    # The sparse matrix has a column for each row of b, which holds that row's entries of a.
    axes, height = ((2, 0, 1), count * p) if is_shared(b) else ((0, 2, 1), p)
    starts = np.arange(0, entries.size + 1, height, dtype=np.int32)
    parts = entries.transpose(axes).ravel(), targets.transpose(axes).ravel(), starts
    sums = csc_array(parts, (count * p * groups, len(starts) - 1)) @ b.mT.reshape(-1, q)
    return sums.reshape(*lanes, p, groups, q).mT.reshape(*lanes, p * q, groups)
