"""The test of convergence: free of units, and the same for all solvers."""

from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import (
    Array,
    Tree,
    all_finite,
    array_module,
    epsilon,
    magnitude,
    squared_norm,
    where,
)
from gmmjax.base.drivers import each
from gmmjax.base.linalg import (
    Basis,
    diagonal,
    identity,
    orthonormalize,
    sandwich,
    times,
    transposed,
    weighted_by,
    whiten,
)
from gmmjax.solvers.problem import Point, Problem

# A root is suspect if the curvature is more than this share of J'J.
_STRONG_BEND = 0.1


class Verdict(NamedTuple):
    """What the test found at a point."""

    basis: Basis  # of the columns of J that no bound holds
    held: Array
    step: Array  # the Gauss-Newton step that remains
    report: Tree  # from `Problem.examine`


class Judgement(NamedTuple):
    verdict: Verdict
    curvature: Array
    distance: Array  # to the optimum, in tolerances
    promise: Array  # what a Gauss-Newton step would gain
    convex: Array


def judge(problem: Problem, point: Point, tol: float) -> Judgement:
    """Both the Gauss-Newton and the Newton step must be within `tol` standard errors.

    Newton's alone would pass a parameter that runs off to infinity, and Gauss-Newton's alone a
    flat valley.
    """
    xp, lanes = array_module(point), point.lanes
    noise, curvature, report = problem.examine(point)
    basis = orthonormalize(problem.free_jacobian(point))
    # In the basis, J'J is the identity.
    slope, spread = times(basis.vectors, point.residual), sandwich(basis.vectors, noise)
    if curvature is None:
        curvature = _curvature_by_differences(problem, point, basis, spread)
    curvature = where(all_finite(curvature, lanes=lanes), curvature, 0)
    bend = sandwich(transposed(basis.transform), curvature)
    whitener, convex = whiten(identity(len(slope), lanes) + bend)

    step, promise = -times(basis.transform, slope), squared_norm(slope)
    newton_step = where(convex, times(basis.transform, weighted_by(whitener, slope)), 0)
    variances = magnitude((times(basis.transform, spread) * basis.transform).sum(axis=1))
    in_each_parameter = _excess(xp.maximum(step**2, newton_step**2), tol**2 * variances)
    in_all_together = _excess(promise, tol**2 * magnitude(diagonal(spread)).sum(axis=0))
    distance = xp.sqrt(xp.maximum(in_each_parameter.max(axis=0), in_all_together))

    # A residual that is all slope tends to a root. Strong curvature then means that the root is
    # at infinity or is a double one, however wide the standard errors have grown.
    tends_to_root = promise > point.value / 2
    receding = tends_to_root & (magnitude(bend).max(axis=(0, 1)) > _STRONG_BEND)
    within_rounding = (magnitude(step) <= epsilon() * magnitude(point.x)).all(axis=0)
    distance = where(receding, xp.maximum(distance, 10), where(within_rounding, 0, distance))
    distance = where(xp.isnan(distance), np.inf, distance)
    # Without a finite noise there is no yardstick: stop, and let the caller say why.
    distance = where(all_finite(noise, lanes=lanes), distance, 0)
    verdict = Verdict(basis, problem.held(point), step, report)
    return Judgement(verdict, curvature, distance, promise, convex)


def _excess(square: Array, allowed: Array) -> Array:
    return where(square <= allowed, 0, square / allowed)


def _curvature_by_differences(problem: Problem, point: Point, basis: Basis, spread: Array) -> Array:
    """C from the exact gradient at k points, each a small part of a standard error away."""
    xp = array_module(point)
    resolution = epsilon() ** 0.5 * xp.sqrt(squared_norm(point.terms))
    lengths = xp.maximum(epsilon() ** 0.25 * xp.sqrt(magnitude(diagonal(spread))), resolution)
    moves = transposed(basis.transform) * lengths[:, None]

    def along(move: Array) -> Array:
        forward = problem.clip(point.x + move)
        blocked = (forward != (point.x + move).astype(forward.dtype)).any(axis=0)
        near = problem.evaluate(where(blocked, problem.clip(point.x - move), forward), point)
        linear = weighted_by(point.jacobian, near.x - point.x)
        return where(blocked, -1, 1) * (near.slope - point.slope - linear)

    bend = times(each(along, moves), basis.transform) / lengths[:, None]
    from_basis = times(basis.vectors, problem.free_jacobian(point))
    return sandwich(transposed(from_basis), (bend + transposed(bend)) / 2)
