"""Which rows or columns of a matrix are dependent, and how many must go."""

from collections.abc import Sequence

import numpy as np

from gmmjax.base.arrays import Array, epsilon
from gmmjax.base.errors import listing
from gmmjax.base.linalg import redundant_rows


def unit_columns(matrix: Array) -> np.ndarray:
    size = np.abs(matrix).max(axis=0)
    return np.asarray(matrix / np.where(size > 0, size, 1))


def dependent_columns(matrix: Array) -> tuple[np.ndarray, list[int]]:
    """The columns in the (near) null space, at least of its weakest direction, and a choice of
    them without which the others are independent."""
    _, values, directions = np.linalg.svd(matrix)
    null = directions[-max(int(np.sum(values < epsilon() ** 0.7 * values[0])), 1) :]
    loading = np.linalg.norm(null, axis=0)
    involved = np.asarray(loading > 1e-5 * loading.max())
    # The last columns that span the null space, so that what was written first is kept.
    backwards = (null * involved)[:, ::-1]
    spanned = redundant_rows(backwards.T @ backwards, 1e-8)
    return involved, [i for i in range(len(loading)) if len(loading) - 1 - i not in spanned]


def has_full_rank(matrix: Array) -> bool:
    values = np.linalg.svd(unit_columns(matrix), compute_uv=False)
    return bool(values[-1] > epsilon() ** 0.4 * values[0])


def correlations(cov: Array) -> np.ndarray:
    scale = np.sqrt(np.where(np.diag(cov) == 0, 1, np.abs(np.diag(cov))))
    return np.asarray(cov / scale / scale[:, None])


def how_many(names: Sequence[str], surplus: Sequence[int]) -> str:
    count = "one" if len(surplus) == 1 else len(surplus)
    return f"{count} of them, such as {listing((names[i] for i in surplus), most=40)}"
