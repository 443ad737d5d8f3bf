"""The first step's weight."""

from typing import cast

import numpy as np

from gmmjax.base.arrays import (
    Array,
    array_module,
    epsilon,
    for_lanes,
    magnitude,
    safe_divide,
    where,
)
from gmmjax.base.linalg import (
    as_diagonal,
    diagonal,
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
from gmmjax.passes.common import Evaluation, instrument_moments, mean_squares, variances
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
    if recipe.diagonal:
        assert backend.formula.function is not None
        start = backend.theta[np.array(backend.formula.function.free)]
        spreads = backend.run(variances, start, cov=recipe.cov)
        usable: Array = (spreads > 0) & (spreads < np.inf)
        return as_diagonal(where(usable, spreads, 1) ** -0.5), cast(Array, usable.all(axis=0))
    if weight is None:
        return identity(size, lanes), np.array(True)
    symmetric = (weight + transposed(weight)) / 2
    return square_root(symmetric), is_symmetric(weight) & is_semidefinite(symmetric)


def has_moved(recipe: Recipe, backend: Backend, whitener: Array, x: Array) -> Array:
    """Whether the variances at x differ from those that gave the diagonal `whitener`."""
    ratios = backend.run(variances, x, cov=recipe.cov) * diagonal(whitener) ** 2
    return (magnitude(ratios - 1) > epsilon() ** (1 / 3)).any(axis=0)


def balancing_whitener(backend: Backend, x: Array, at: Evaluation) -> Array:
    """A weight that puts all moments on one scale, for a root, which no weight can change."""
    squares = backend.run(mean_squares, x)
    size = array_module(squares).sqrt(squares) + times(magnitude(at.jacobian), magnitude(x))
    return as_diagonal(where(size > 0, safe_divide(1.0, size), 1))
