"""Checks on the weights and covariances that users supply."""

import numpy as np
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array, array_module, epsilon, is_traced, magnitude, negligible
from gmmjax.base.errors import InputError
from gmmjax.base.linalg import diagonal, transposed
from gmmjax.inputs.columns import to_numbers

# Relative to the diagonal. It admits what inverting an ill-conditioned matrix leaves.
_ASYMMETRY = 1e-5


def is_symmetric(matrix: Array) -> Array:
    scale = magnitude(diagonal(matrix)) ** 0.5
    slack = max(_ASYMMETRY, epsilon() ** 0.5) * scale * scale[:, None]
    return array_module(matrix).all(magnitude(matrix - transposed(matrix)) <= slack, axis=(0, 1))


def checked_symmetric(value: ArrayLike, what: str, *, definite: bool) -> Array:
    """A private copy of a symmetric positive (semi-)definite matrix, or of a positive diagonal."""
    matrix = to_numbers(what, value)
    if is_traced(matrix):
        return matrix
    matrix = np.array(matrix)
    if not np.isfinite(matrix).all():
        raise InputError(f"{what} holds NaN or infinite values. Check how it was computed.")
    variances = matrix if matrix.ndim == 1 else np.diag(matrix)
    need = f"{what} must be symmetric and positive {'' if definite else 'semi-'}definite"
    if variances.min() < 0 or (variances.min() if definite else variances.max()) == 0:
        place = np.argmin(variances)
        raise InputError(f"{need}, but entry {place} of its diagonal is {variances[place]:g}.")
    if matrix.ndim == 1:
        return matrix
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    unit = matrix / scale / scale[:, None]
    if not is_symmetric(matrix):
        raise InputError(
            f"{need}, but it is not symmetric. If rounding is the cause, pass (A + A.T) / 2."
        )
    unit[np.diag_indices_from(unit)] += -negligible() if definite else epsilon() ** 0.5
    try:
        np.linalg.cholesky(unit)
    except np.linalg.LinAlgError:
        found = "zero or negative" if definite else "negative"
        raise InputError(
            f"{need}, but it has a {found} eigenvalue. Check how it was computed."
        ) from None
    return (matrix + matrix.T) / 2
