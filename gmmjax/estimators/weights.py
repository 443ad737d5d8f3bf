"""The first step's weight."""

import numpy as np

from gmmjax.base.arrays import Array, array_module, for_lanes, magnitude, safe_divide, where
from gmmjax.base.linalg import (
    as_diagonal,
    for_the_algebra,
    identity,
    is_semidefinite,
    square_root,
    times,
    transposed,
    whiten,
)
from gmmjax.estimators.estimator import Recipe
from gmmjax.inputs.matrices import is_symmetric
from gmmjax.moments.spec import Selection
from gmmjax.passes.common import Evaluation, instrument_moments, mean_squares
from gmmjax.passes.protocol import Backend
from gmmjax.sums.lanes import lanes_first, lanes_last


def by_equation(gram: Array, selection: Selection) -> Array:
    """The block-diagonal Z'Z / n of residuals that have instruments of their own."""
    residual, instrument = np.divmod(selection.places, len(gram))
    return gram[instrument][:, instrument] * for_lanes(
        residual == residual[:, None], gram.shape[2:]
    )


def _for_each_residual(block: Array, residuals: int) -> Array:
    """The block-diagonal matrix of this many copies."""
    if residuals == 1:
        return block
    unit = identity(residuals)
    if block.ndim == 2:
        return (unit[:, None, :, None] * block[:, None]).reshape(residuals * len(block), -1)
    return for_the_algebra(lanes_last(np.kron(unit, lanes_first(block))))


def first_whitener(recipe: Recipe, backend: Backend) -> tuple[Array, Array]:
    """M with M'M = W₁, and whether W₁ is valid."""
    size, lanes, weight = backend.formula.size, backend.lanes, backend.weight
    if recipe.two_stage:
        if backend.formula.selection is not None:
            return whiten(by_equation(backend.run(instrument_moments), backend.formula.selection))
        whitener, regular = whiten(backend.run(instrument_moments))
        return _for_each_residual(whitener, size // len(whitener)), regular
    if weight is None:
        return identity(size, lanes), np.array(True)
    symmetric = (weight + transposed(weight)) / 2
    return square_root(symmetric), is_symmetric(weight) & is_semidefinite(symmetric)


def balancing_whitener(backend: Backend, x: Array, at: Evaluation) -> Array:
    """A weight that puts all moments on one scale, for a root, which no weight can change."""
    squares = backend.run(mean_squares, x)
    size = array_module(squares).sqrt(squares) + times(magnitude(at.jacobian), magnitude(x))
    return as_diagonal(where(size > 0, safe_divide(1.0, size), 1))
