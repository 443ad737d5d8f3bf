"""Checks on the weights and covariances that users supply."""

from typing import Any

import numpy as np

from gmmjax.base.arrays import array_module, epsilon, is_traced, negligible
from gmmjax.base.errors import InputError
from gmmjax.inputs.columns import to_numbers

# Relative to the diagonal. It admits what inverting an ill-conditioned matrix leaves.
_ASYMMETRY = 1e-5


def is_symmetric(matrix: Any) -> Any:
    xp = array_module(matrix)
    scale = xp.sqrt(xp.abs(xp.diag(matrix)))
    slack = max(_ASYMMETRY, epsilon() ** 0.5) * scale * scale[:, None]
    return xp.all(xp.abs(matrix - matrix.T) <= slack)


def checked_symmetric(value: Any, what: str, *, definite: bool) -> Any:
    """A private copy of a symmetric positive (semi-)definite matrix, or of a positive diagonal."""
    matrix = to_numbers(what, value)
    if is_traced(matrix):
        return matrix
    matrix = np.array(matrix)
    if not np.isfinite(matrix).all():
        raise InputError(f"{what} holds NaN or infinite values. Check how it was computed.")
    diagonal = matrix if matrix.ndim == 1 else np.diag(matrix)
    need = f"{what} must be symmetric and positive {'' if definite else 'semi-'}definite"
    if diagonal.min() < 0 or (diagonal.min() if definite else diagonal.max()) == 0:
        place = np.argmin(diagonal)
        raise InputError(f"{need}, but entry {place} of its diagonal is {diagonal[place]:g}.")
    if matrix.ndim == 1:
        return matrix
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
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
