"""Find a minimum that lies on kinks, where ordinary steps zigzag.

This is a proximal bundle method. Each point tried gives a quadratic model of its own
smooth piece, and a step minimises the largest of the models. At a minimum, a weighted mean of the
slopes on the kinks' sides is zero.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import (
    Array,
    Shape,
    all_finite,
    array_module,
    epsilon,
    filled,
    for_lanes,
    magnitude,
    squared_norm,
    where,
)
from gmmjax.base.drivers import amend, choose, repeat
from gmmjax.base.linalg import (
    Basis,
    as_diagonal,
    diagonal,
    gram,
    identity,
    orthonormalize,
    sandwich,
    times,
    transposed,
    weighted_by,
    whiten,
)
from gmmjax.solvers.problem import Point, Problem, Progress, rounding

_MOST_KINKS, _MOST_STEPS = 5, 30
# A model is lowered by this share of its squared distance, so that nearer ones replace it.
_DISTRUST = 0.02
# In no direction may D at the estimate be more than this many times its mean over the sides.
_GENTLE = 3.0


class Kink(NamedTuple):
    """What a search found at the point where it ended."""

    found: Array  # whether it is on gentle kinks, with a slope from each side
    steep: Array  # whether it is on kinks whose sides' slopes cancel
    slope: Array  # (k,): the weighted mean of J'r on the sides

    @classmethod
    def none(cls, lanes: Shape, size: int) -> "Kink":
        return cls(filled(lanes, False), filled(lanes, False), filled(lanes, 0.0, size))


class Metric(NamedTuple):
    """Coordinates in which J'J = I at the start of a search, and what is known in them."""

    to_x: Array  # (k, k)
    from_x: Array  # (k, k)
    hessian: Array  # (k, k): half the objective's, or I if that is not positive definite
    whitener: Array  # (k, k), of the Hessian
    errors: Array  # (k,): the standard errors

    @classmethod
    def at(cls, problem: Problem, progress: Progress, basis: Basis, errors: Array) -> "Metric":
        unit = identity(len(errors), progress.point.lanes)
        hessian = unit + sandwich(transposed(basis.transform), progress.curvature)
        whitener, convex = whiten(hessian)
        from_x = times(basis.vectors, problem.free_jacobian(progress.point))
        hessian, whitener = where(convex, hessian, unit), where(convex, whitener, unit)
        return cls(basis.transform, from_x, hessian, whitener, errors)

    def in_errors(self, move: Array) -> Array:
        """The largest coordinate of a (k,) move, or of each of (k, m) moves."""
        errors = self.errors if move.ndim == self.errors.ndim else self.errors[:, None]
        return where(move == 0, 0, magnitude(move) / errors).max(axis=0)


class _Pieces(NamedTuple):
    """Points on m smooth pieces, the first being the lowest. A value of NaN marks a free place."""

    x: Array  # (k, m)
    value: Array  # (1, m)
    slope: Array  # (k, m)
    jacobian: Array  # (l·k, m)

    @classmethod
    def of(cls, point: Point) -> "_Pieces":
        jacobian = point.jacobian.reshape(-1, *point.lanes)
        return cls(*(part[:, None] for part in (point.x, point.value[None], point.slope, jacobian)))


class _Plan(NamedTuple):
    """The minimum of the largest model, in the metric's coordinates."""

    weights: Array  # (m,), of the pieces
    depths: Array  # (m,): how far each model lies below the objective, halved
    slope: Array  # (k,): their weighted mean
    move: Array  # (k,)
    gain: Array
    ends: Array  # whether the move is within tolerance, and the pieces that count are near


class _Search(NamedTuple):
    """The state of the search."""

    progress: Progress
    pieces: _Pieces
    plan: _Plan
    reach: Array  # the length of a step, in Newton steps
    blocked: Array  # by a bound, or by steps that fail however short


def search_kinks(
    problem: Problem, progress: Progress, metric: Metric, tol: float, budget: Array
) -> tuple[Progress, Kink]:
    """Step from `progress` until `steps` reaches the budget at most."""
    xp, point = array_module(progress, budget), progress.point
    count = min(len(point.x), _MOST_KINKS) + 2
    pieces = _Pieces(*(xp.repeat(part, count, axis=1) for part in _Pieces.of(point)))
    pieces = pieces._replace(value=where(_places(pieces) == 0, pieces.value, np.nan))
    whole, no = filled(point.lanes, 1.0), filled(point.lanes, False)
    end = repeat(
        partial(_try, tol),
        lambda context, at: ~at.plan.ends & ~at.blocked & (at.progress.steps < context[2]),
        (problem, metric, xp.minimum(budget, progress.steps + _MOST_STEPS)),
        _Search(
            progress,
            pieces,
            _plan(metric, pieces, whole, tol, _places(pieces) == 0),
            reach=whole,
            blocked=no,
        ),
    )
    point, counts = end.progress.point, end.plan.weights > 0
    on_kinks = end.plan.ends & (counts.sum(axis=0) > 1)
    # Where the sides' slopes cancel, as at the tip of |θ|, neither side's D gives the errors.
    mean = times(end.pieces.jacobian, end.plan.weights).reshape(point.jacobian.shape)
    basis = orthonormalize(mean * ~problem.held(point))
    sizes = squared_norm(times(point.jacobian, basis.transform))
    gentle = ((basis.kept & (sizes <= _GENTLE**2)) | problem.held(point)).all(axis=0)
    slope = times(transposed(metric.from_x), end.plan.slope)
    return end.progress, Kink(on_kinks & gentle, on_kinks & ~gentle, slope)


def _places(pieces: _Pieces) -> Array:
    return for_lanes(np.arange(pieces.x.shape[1]), pieces.x.shape[2:])


def _plan(metric: Metric, pieces: _Pieces, reach: Array, tol: float, likely: Array) -> _Plan:
    """`likely`, (m,), is a guess at the pieces that will count, and has the first among them."""
    xp = array_module(pieces)
    away = times(metric.from_x, pieces.x[:, :1] - pieces.x)
    there, turn = times(transposed(metric.to_x), pieces.slope), times(metric.hessian, away)
    slopes, rise = there + turn, ((there + turn / 2) * away).sum(axis=0)
    gaps = (pieces.value[0, 0] - pieces.value[0]) / 2 - rise
    depths = xp.maximum(magnitude(gaps), _DISTRUST * (turn * away).sum(axis=0))
    usable = xp.isfinite(depths)
    slopes, costs = where(usable, slopes, 0), where(usable, depths, 0)
    products = reach * gram(times(metric.whitener, slopes))
    weights = _least_on_simplex(products, costs, usable, likely)

    slope = times(slopes, weights)
    newton = -weighted_by(metric.whitener, slope)
    gain = (weights * costs).sum(axis=0) - reach * (slope * newton).sum(axis=0) / 2
    arrived = xp.maximum(metric.in_errors(slope), metric.in_errors(newton)) <= tol / 4
    near = where(weights > 0, metric.in_errors(away), 0).max(axis=0) <= tol ** (2 / 3)
    depths = where(usable, depths, np.inf)
    return _Plan(weights, depths, slope, move=reach * newton, gain=gain, ends=arrived & near)


class _Mix(NamedTuple):
    """A guess at the weights that `_least_on_simplex` seeks."""

    weights: Array  # (m,)
    active: Array  # (m,): which may be positive
    left: Array  # how many more guesses may be made


def _least_on_simplex(products: Array, costs: Array, usable: Array, likely: Array) -> Array:
    """The weights w ≥ 0 with sum 1 that minimise w'·products·w / 2 + costs'w, by active sets."""
    scale = diagonal(products).max(axis=0) + np.finfo(costs.dtype).tiny
    # A constant added to every product changes nothing on the simplex.
    matrix = products / scale + 1 + epsilon() ** 0.7 * identity(len(costs), costs.shape[1:])
    first = _Mix(0 * costs, usable & likely, filled(costs.shape[1:], 2 * len(costs)))
    mix = repeat(_remix, lambda _, mix: mix.left > 0, (matrix, costs / scale, usable), first)
    weights = where(mix.weights > 0, mix.weights, 0)
    return weights / weights.sum(axis=0)


def _remix(context: tuple[Array, Array, Array], mix: _Mix) -> _Mix:
    """Solve on the active set. Then drop the most negative weight, or add the most useful one."""
    (matrix, costs, usable), active = context, mix.active
    whitener = whiten(where(active & active[:, None], matrix, 0) + as_diagonal(~active))[0]
    even, tilt = (
        weighted_by(whitener, active.astype(costs.dtype)),
        weighted_by(whitener, active * costs),
    )
    level = (1 + tilt.sum(axis=0)) / even.sum(axis=0)
    weights = level * even - tilt
    excess = where(usable & ~active, times(matrix, weights) + costs - level, 0)
    worst = where(weights.min(axis=0) < 0, weights, excess + epsilon() ** 0.75)
    wrong = (worst == worst.min(axis=0)) & (worst < 0)
    wrong &= wrong.cumsum(axis=0) == 1
    return _Mix(weights, active ^ wrong, where(wrong.any(axis=0), mix.left - 1, 0))


def _try(tol: float, context: tuple[Problem, Metric, Array], search: _Search) -> _Search:
    (problem, metric, _), plan = context, search.plan
    point = search.progress.point
    aim = (point.x + times(metric.to_x, plan.move)).astype(point.x.dtype)
    sound = all_finite(aim, lanes=point.lanes)
    trial = problem.evaluate(problem.clip(where(sound, aim, point.x)), point)
    fall = (point.value - trial.value + rounding(point)) / 2
    accepted = trial.finite & (fall >= 0.1 * plan.gain)
    lowest, other = choose(accepted, (trial, point), (point, trial))
    problem.observe(lowest)

    places = _places(search.pieces)
    worth = where(places == 0, np.inf, where(plan.weights > 0, plan.weights, -plan.depths))
    spare = places == worth.argmin(axis=0)
    versions = zip(_Pieces.of(lowest), _Pieces.of(other), search.pieces, strict=True)
    pieces = _Pieces(*(where(places == 0, a, where(spare, b, kept)) for a, b, kept in versions))
    following = _plan(metric, pieces, search.reach, tol, (places == 0) | spare | (plan.weights > 0))
    # A failed step that teaches nothing new has met a bend or a jump, not a kink.
    in_vain = ~accepted & ~(following.gain < 0.8 * plan.gain)
    resolved = accepted & (plan.gain > rounding(point))
    longer = resolved & (fall > where(search.reach < 1, 0.75, 1.4) * plan.gain)
    shorter = resolved & (fall < 0.4 * plan.gain)
    reach = search.reach * where(in_vain, 0.25, where(longer, 2, where(shorter, 0.5, 1)))
    reach = reach.astype(search.reach.dtype)
    following = amend(
        reach != search.reach,
        lambda last: _plan(metric, pieces, reach, tol, (places == 0) | (last.weights > 0)),
        following,
    )
    progress = search.progress._replace(point=lowest, steps=search.progress.steps + 1)
    blocked = (trial.x != aim).any(axis=0) | (reach < 1e-3)
    return _Search(progress, pieces, following, reach=reach, blocked=blocked)
