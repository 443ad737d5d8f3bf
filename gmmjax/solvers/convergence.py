"""The test of convergence: free of units, and the same for all solvers."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import (
    Array,
    all_finite,
    array_module,
    epsilon,
    magnitude,
    squared_norm,
    where,
)
from gmmjax.base.drivers import each, repeat, when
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
from gmmjax.solvers.kinks import Kink
from gmmjax.solvers.problem import Point, Problem, Report

# A root is suspect if the curvature is more than this share of J'J.
_STRONG_BEND = 0.1
# A difference that shows more curvature than this, beside J'J, may have crossed a kink.
_SUSPECT_BEND = 3.0


class Verdict(NamedTuple):
    """What the test found at a point."""

    basis: Basis  # of the columns of J that no bound holds
    held: Array  # (k,)
    step: Array  # (k,): the Gauss-Newton step that remains
    report: Report  # from `Problem.examine`


class Judgement(NamedTuple):
    """A verdict, and what `minimize` needs to act on it."""

    verdict: Verdict
    curvature: Array  # (k, k); zero if it is not finite
    distance: Array  # to the optimum, in tolerances
    promise: Array  # what a Gauss-Newton step would gain
    convex: Array  # false, too, if the curvature is not finite
    errors: Array  # (k,): the standard errors in the verdict's basis


def judge(problem: Problem, point: Point, tol: float, kink: Kink | None = None) -> Judgement:
    """Both the Gauss-Newton and the Newton step must be within `tol` standard errors.

    Newton's alone would pass a parameter that runs off to infinity, and Gauss-Newton's alone a
    flat valley. On a kink there is no Hessian, and the slope is the mean of those on its sides.
    """
    xp, lanes = array_module(point), point.lanes
    noise, curvature, report = problem.examine(point)
    basis = orthonormalize(problem.free_jacobian(point))
    # In the basis, J'J is the identity.
    slope, spread = times(basis.vectors, point.residual), noise.of(basis.vectors)
    errors = xp.sqrt(magnitude(diagonal(spread)))
    by_differences = partial(_curvature_by_differences, problem, point, basis, errors)
    if curvature is None:
        curvature = by_differences()
    elif problem.rescues:
        curvature = when(~all_finite(curvature, lanes=lanes), lambda _: by_differences(), curvature)
    if kink is not None:
        slope = where(kink.found, times(transposed(basis.transform), kink.slope), slope)
        curvature = where(kink.found, 0, curvature)
    known = all_finite(curvature, lanes=lanes)
    curvature = where(known, curvature, 0)
    bend = sandwich(transposed(basis.transform), curvature)
    whitener, convex = whiten(identity(len(slope), lanes) + bend)

    step, promise = -times(basis.transform, slope), squared_norm(slope)
    newton_step = where(convex, times(basis.transform, weighted_by(whitener, slope)), 0)
    variances = magnitude((times(basis.transform, spread) * basis.transform).sum(axis=1))
    in_each_parameter = _excess(xp.maximum(step**2, newton_step**2), tol**2 * variances)
    in_all_together = _excess(promise, tol**2 * squared_norm(errors))
    distance = xp.sqrt(xp.maximum(in_each_parameter.max(axis=0), in_all_together))

    # A residual that is all slope tends to a root. Strong curvature then means that the root is
    # at infinity or is a double one, however wide the standard errors have grown.
    tends_to_root = promise > point.value / 2
    receding = tends_to_root & (magnitude(bend).max(axis=(0, 1)) > _STRONG_BEND)
    within_rounding = (magnitude(step) <= epsilon() * magnitude(point.x)).all(axis=0)
    distance = where(receding, xp.maximum(distance, 10), where(within_rounding, 0, distance))
    distance = where(xp.isnan(distance), np.inf, distance)
    # Without a finite noise there is no yardstick: stop, and let the caller say why.
    distance = where(all_finite(noise.cov, lanes=lanes), distance, 0)
    verdict = Verdict(basis, problem.held(point), step, report)
    return Judgement(verdict, curvature, distance, promise, convex & known, errors)


def _excess(square: Array, allowed: Array) -> Array:
    return where(square <= allowed, 0, square / allowed)


def _curvature_by_differences(problem: Problem, point: Point, basis: Basis, errors: Array) -> Array:
    """C from the exact gradient at k points, each a small part of a standard error away."""
    xp = array_module(point)
    resolution = epsilon() ** 0.65 * xp.sqrt(squared_norm(point.terms))
    lengths = xp.maximum(epsilon() ** 0.25 * errors, resolution)
    moves = transposed(basis.transform) * lengths[:, None]

    def on_side(side: Array, move: Array) -> Array:
        """The change in the slope beyond J'J's share; NaN beyond a bound or the domain."""
        aim = (point.x + side * move).astype(point.x.dtype)
        near = problem.evaluate(problem.clip(aim), point)
        change = problem.bend_towards(near, point)
        cut_short = (near.x != aim).any(axis=0)
        return where(cut_short, np.nan, side * times(transposed(basis.transform), change))

    def along(move: Array) -> Array:
        limit: Array | float = np.inf
        if problem.may_kink:
            limit = _SUSPECT_BEND**2 * squared_norm(times(point.jacobian, move))

        def goes_on(_: None, tried: tuple[Array, Array]) -> Array:
            return (tried[0] >= -1) & ~(squared_norm(tried[1]) <= limit).all()

        def try_side(_: None, tried: tuple[Array, Array]) -> tuple[Array, Array]:
            side, best = tried
            found = on_side(side, move)
            worse = (squared_norm(best) <= squared_norm(found)) | xp.isnan(found).any(axis=0)
            keep = worse | (squared_norm(best) <= limit)
            return side - 2, where(keep, best, found)

        # Forwards, and backwards if that fails. The side is one number, so all lanes stay.
        first: tuple[Array, Array] = np.ones((), np.int8), np.nan * move
        return repeat(try_side, goes_on, None, first)[1]

    # A coordinate that a bound holds has no move, and its length may be zero.
    bend = each(along, moves) / where(lengths == 0, 1, lengths)[:, None]
    from_basis = times(basis.vectors, problem.free_jacobian(point))
    return sandwich(transposed(from_basis), (bend + transposed(bend)) / 2)
