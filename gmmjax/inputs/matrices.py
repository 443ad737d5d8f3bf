"""Checks on the weights and covariances that users supply."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array, Tree, array_module, epsilon, is_traced, magnitude, negligible
from gmmjax.base.errors import InputError, listing
from gmmjax.base.linalg import diagonal, transposed
from gmmjax.inputs.columns import to_numbers
from gmmjax.inputs.frames import is_pandas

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


@dataclass(frozen=True)
class InverseSecondMoments:
    """The weight E[RR']⁻¹ of some columns. Unlike a user's function, it is told how rows count."""

    columns: tuple[str, ...]

    def __call__(self, data: Tree, mass: Array | None = None) -> jax.Array:
        rows = jnp.column_stack([data[name] for name in self.columns])
        mass = jnp.ones(len(rows)) if mass is None else mass
        factor = jax.scipy.linalg.cho_factor((rows.T * mass) @ rows / mass.sum())
        return jax.scipy.linalg.cho_solve(factor, jnp.eye(rows.shape[1]))

    def aligned(self, moments: Sequence[str]) -> "InverseSecondMoments":
        """With the columns in the order of the moments that bear their names."""
        stems = [
            next(
                (c for c in self.columns if name == c or name.startswith((f"{c}[", f"{c}:"))), name
            )
            for name in moments
        ]
        order = order_by_name(self.columns, list(dict.fromkeys(stems)), "The returns")
        return InverseSecondMoments(tuple(self.columns[i] for i in order))


def labels_of(value: object) -> list[str] | None:
    """The names of a pandas vector or square matrix, if they are text."""
    if not is_pandas(value, "Series", "DataFrame"):
        return None
    labels = list(value.index)  # type: ignore[attr-defined]
    if not all(isinstance(label, str) for label in labels):
        labels = list(getattr(value, "columns", labels))
    return labels if all(isinstance(label, str) for label in labels) else None


def order_by_name(labels: Sequence[str], names: Sequence[str], what: str) -> list[int]:
    """Where each name stands among the labels. Labels unrelated to the names keep their order."""
    if sorted(labels) == sorted(set(names)):
        return list(map(list(labels).index, names))
    if any(label in names and label != name for label, name in zip(labels, names, strict=False)):
        raise InputError(
            f"{what} are labelled {listing(labels)}, and the moments {listing(names)}. Use the "
            "same names for both."
        )
    return list(range(len(labels)))


def squared_up(matrix: Tree) -> Tree:
    """A labelled matrix with its columns in the order of its rows."""
    if is_pandas(matrix, "DataFrame") and set(matrix.index) == set(matrix.columns):
        return matrix[matrix.index] if matrix.index.is_unique else matrix
    return matrix
