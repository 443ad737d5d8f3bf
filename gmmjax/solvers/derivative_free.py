"""A solver that works from values alone, for objectives with kinks or jumps.

It fits a linear model to the residual over a cloud of points and takes that model's Gauss-Newton
step, as DFO-LS and POUNDERS do. Unlike theirs, the cloud stops shrinking at the size of the noise.
The test in `convergence` needs derivatives, so this solver has its own, in `_round`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import (
    Array,
    all_finite,
    array_module,
    filled,
    for_lanes,
    magnitude,
    squared_norm,
    where,
    working_dtype,
)
from gmmjax.base.drivers import choose, each, repeat
from gmmjax.base.linalg import (
    as_diagonal,
    eigen,
    orthonormalize,
    precise_basis,
    sandwich,
    times,
    transposed,
)
from gmmjax.base.status import RUNNING, Status, first_status
from gmmjax.solvers.convergence import Verdict
from gmmjax.solvers.minimize import Solution
from gmmjax.solvers.problem import Point, Problem, Report, ResidualNoise, require_limits

# Radii in units of the cloud's axes, which end as standard errors. Slopes come from the outer
# shell, where the jumps average out (Hong, Mahajan and Nekipelov 2015).
_INNER, _OUTER = (0.5, 1.0), (3.5, 4.0)
_FRACTIONS, _LONGEST = (1.0, 0.4, 0.15), 12.0
# Within this many standard errors the model is a better guide than any single value.
_NEAR = 2.0
_GROWTH = 3.0
# Jumps bend the outer shell by less than a standard error. Beyond this the moments are curved.
_MOST_BEND, _NARROWER = 2.0, 0.6
# A narrower cloud would take its slopes from single kinks.
_NARROWEST = 0.025
_STEPS_IN_A_ROUND, _MOST_BLIND, _MOST_MISFITS = 12, 32, 4


@dataclass(frozen=True, kw_only=True)
class DerivativeFree:
    """For moments with kinks or jumps: quantiles, indicators and simulated discrete choices.

    Each step fits a linear model to ḡ at 8k points around θ. That neighbourhood shrinks to the
    size of the standard errors and no further, and the fit has converged when the model's
    remaining step is below ``tol``. D is the slope over three and a half to four standard errors.
    If the moments curve within that reach, it narrows, and the walk ends where no value is lower.

    Parameters
    ----------
    max_steps
        The limit for each step of the estimator.
    tol
        In standard errors. Finer than the jumps themselves it cannot be met.

    Examples
    --------
    >>> median = gj.GMM(lambda m, x: (x <= m) - 0.5, solver=gj.DerivativeFree())
    >>> print(f"{median.fit(np.linspace(0, 10, 1001), 1.0).params:.1f}")
    5.0
    """

    max_steps: int = 200
    tol: float | None = 0.05

    def __post_init__(self) -> None:
        require_limits(self.max_steps, self.tol)
        object.__setattr__(self, "tol", self.tol or 0.05)

    def describe(self) -> str:
        return "derivative-free"


_Length = Callable[[Array], Array]  # of a move, in standard errors


class _Walk(NamedTuple):
    """The state between two steps."""

    point: Point  # the objective at x itself, with the model's slopes
    axes: Array  # (k, k): the cloud is x ± axes·u
    cap: Array  # the share of a standard error over which the moments are defined and straight
    curved: Array  # whether they have been seen to bend, so that only lower values are trusted
    misfits: Array  # steps at which the cloud stayed in place and did not fit the errors
    distance: Array  # the last step of the model, in standard errors
    drift: Array  # the mean of those steps since they stopped shrinking
    stalls: Array  # steps in a row that did not halve that distance
    blind: Array  # steps in a row at which the model lacked rank
    steps: Array
    settled: Array


class _Leg(NamedTuple):
    """A stretch of the walk, and the examination of the point where it ended."""

    walk: _Walk
    noise: ResidualNoise
    report: Report
    status: Array


def _directions(size: int, radii: tuple[float, float]) -> np.ndarray:
    """(2k, k): the axes, and a cosine basis that lies between them."""
    middle = np.arange(size) + 0.5
    between = (2 / size) ** 0.5 * np.cos(np.pi * np.outer(middle, middle) / size)
    return np.vstack([radii[0] * np.eye(size), radii[1] * between]).astype(working_dtype())


def _shell(problem: Problem, walk: _Walk, radii: tuple[float, float]) -> tuple[Array, Array]:
    """(4k, k) points, in opposite halves, and their (4k, l) values."""
    xp, point = array_module(walk), walk.point
    units = for_lanes(_directions(len(point.x), radii), point.lanes)
    moves = (walk.axes * units[:, None]).sum(axis=2)
    points = problem.clip(point.x + xp.concatenate([moves, -moves]))
    return points, each(problem.values, points)


def _slopes(points: Array, values: Array) -> Array:
    """By least squares on central differences, which a bound may have cut short."""
    half = len(points) // 2
    solver = precise_basis(points[:half] - points[half:]).solver
    return transposed(times(solver, values[:half] - values[half:]))


def _errors(walk: _Walk, jacobian: Array, noise: ResidualNoise) -> tuple[Array, Array, Array]:
    """The error ellipsoid in units of the axes: radii, directions, and which axes are seen."""
    basis = precise_basis(times(jacobian, walk.axes))
    variances, directions = eigen(noise.of(basis.solver))
    xp = array_module(variances)
    floor = 1e-12 * variances.max(axis=0) + np.finfo(working_dtype()).tiny ** 0.5
    return xp.sqrt(xp.maximum(variances, floor)), directions, basis.kept


def _agrees(ratios: Array, factor: Array | float) -> Array:
    return array_module(ratios, factor).all((ratios > 1 / factor) & (ratios < factor), axis=0)


def _best(problem: Problem, point: Point, points: Array, values: Array) -> tuple[Array, Array]:
    """The lowest of these points, if it is below `point`, and whether it is."""
    xp = array_module(point, values)
    heights = each(problem.height, values)
    heights = where(xp.isfinite(heights), heights, np.inf)
    lowest = for_lanes(np.arange(len(points)), point.lanes) == heights.argmin(axis=0)
    better = heights.min(axis=0) < point.value
    return where(better, where(lowest[:, None], points, 0).sum(axis=0), point.x), better


def _bend(
    problem: Problem, walk: _Walk, model: Point, outer: tuple[Array, Array], length: _Length
) -> Array:
    """How far the outer shell is from the model's plane, had it no more than its proper size."""
    xp, size, (level, slopes) = array_module(walk), len(model.x), model.aux
    solver = orthonormalize(problem.free_jacobian(model)).solver

    def of_pair(pair: Array) -> Array:
        points, values = pair[:, :size], pair[:, size:]
        gap = values.mean(axis=0) - level - times(slopes, points.mean(axis=0) - model.x)
        excess = length(points[0] - points[1]) / (2 * _OUTER[1] * walk.cap)
        move = times(solver, problem.modelled(model.x, gap, slopes).residual)
        return length(move) / xp.maximum(excess, 1) ** 2

    pairs = xp.concatenate(outer, axis=1).reshape(2, 2 * size, -1, *model.lanes).swapaxes(0, 1)
    return (each(of_pair, pairs) ** 2).mean(axis=0) ** 0.5


def _step(tol: float, context: tuple[Problem, ResidualNoise, Array], walk: _Walk) -> _Walk:
    (problem, noise, _), here, xp = context, walk.point, array_module(walk)
    inner, outer = (_shell(problem, walk, radii) for radii in (_INNER, _OUTER))
    slopes = _slopes(*outer)
    level = inner[1].mean(axis=0) - times(slopes, inner[0].mean(axis=0) - here.x)
    model = problem.modelled(here.x, level, slopes)
    step = where(
        model.finite, -times(orthonormalize(problem.free_jacobian(model)).solver, model.residual), 0
    )

    radii, directions, seen = _errors(walk, model.jacobian, noise)
    to_axes = precise_basis(walk.axes).solver

    def in_errors(move: Array) -> Array:
        return xp.sqrt(squared_norm(times(transposed(directions), times(to_axes, move)) / radii))

    sound, distance = model.finite & seen.all(axis=0), in_errors(step)
    close, target = sound & (distance <= _NEAR), radii * walk.cap
    bends = close & (_bend(problem, walk, model, outer, in_errors) > _MOST_BEND)
    curved = walk.curved | bends
    near = close & ~curved
    fitted = sound & _agrees(target, where(walk.curved, 2.5, 2))
    stalls = where(near & fitted, walk.stalls + (distance > walk.distance / 2), 0)
    gain = 1 / (1 + stalls).astype(step.dtype)
    drift = walk.drift + xp.maximum(gain, 0.25) * (step - walk.drift)
    settled = near & fitted & (xp.minimum(distance, in_errors(drift)) <= tol)

    x = here.x + gain * step
    better = near
    if xp is not np or not near.all():
        reach = xp.minimum(1, _LONGEST / xp.sqrt(squared_norm(times(to_axes, step)) + 1e-30))
        trials = problem.clip(xp.stack([here.x + share * reach * step for share in _FRACTIONS]))
        tried = (trials, each(problem.values, trials))
        lowest, improves = _best(
            problem, here, *map(xp.concatenate, zip(tried, inner, outer, strict=True))
        )
        # Where no value is lower though the cloud is small, the jumps hide the way.
        hidden = ~near & ~improves & fitted & ~curved
        x = where(
            near, x, where(hidden, here.x + step * (_NEAR / xp.maximum(distance, _NEAR)), lowest)
        )
        better = near | improves | hidden | (close & curved)
    # In a curved valley the slopes are never exact, so the walk ends when no value is lower.
    idle = curved & sound & ~bends & (in_errors(x - here.x) <= 2 * tol)
    stalls = where(curved, (walk.stalls + 1) * idle, stalls)
    settled |= idle & fitted & ((distance <= tol) | ((stalls > 1) & (distance <= 1)))
    settled &= ~curved | (walk.cap > _NARROWEST)
    # A cloud whose shape keeps changing while it stays in place reaches too far as well.
    restless = sound & ~fitted & (walk.steps >= _STEPS_IN_A_ROUND) & (in_errors(x - here.x) <= 1)
    misfits = walk.misfits + restless
    misleading = bends | (idle & fitted & (distance > 1)) | (misfits >= _MOST_MISFITS)
    x = problem.clip(where(settled, here.x, x))
    moved = problem.modelled(x, problem.values(x), where(model.finite, slopes, 0))
    point = choose(moved.finite, moved, here)
    problem.observe(point)

    # The cloud takes the shape of the errors, and the size of the last move while that is larger.
    at_the_edge = ~model.finite & (walk.distance <= 2 * _NEAR)
    cap = walk.cap * where(at_the_edge | misleading, _NARROWER, 1).astype(walk.cap.dtype)
    wanted = radii * xp.maximum(in_errors(point.x - here.x) / _OUTER[1], cap)
    most = where(better, _GROWTH, 1 / _GROWTH)
    reshaped = times(
        walk.axes, sandwich(directions, as_diagonal(xp.clip(wanted, 1 / _GROWTH, most)))
    )
    # A model lacks rank if an axis is too short to cross a jump, or if the cloud crosses them all.
    ends = outer[1].reshape(2, 2, len(x), *outer[1].shape[1:])[:, 0]
    flat = (ends[0] == ends[1]).all(axis=1)
    resized = walk.axes * where(flat, _GROWTH, where(flat.any(axis=0), 1, 1 / _GROWTH))
    axes = where(sound, reshaped, where(model.finite, resized, walk.axes / _GROWTH))
    return _Walk(
        point=point,
        axes=axes.astype(walk.axes.dtype),
        cap=cap,
        curved=curved | misleading,
        misfits=where(misleading, 0, misfits),
        distance=where(sound, distance, walk.distance),
        drift=drift,
        stalls=stalls,
        blind=where(sound, 0, walk.blind + model.finite),
        steps=walk.steps + ~settled,
        settled=settled,
    )


def _round(tol: float, context: tuple[Problem, Array], state: _Leg) -> _Leg:
    """Walk under one estimate of the noise, then check the cloud against the noise at the end."""
    (problem, budget), xp = context, array_module(state)
    last = xp.minimum(budget, state.walk.steps + _STEPS_IN_A_ROUND)
    walk = repeat(
        partial(_step, tol),
        lambda context, walk: ~walk.settled & (walk.steps < context[2]),
        (problem, state.noise, last),
        state.walk._replace(settled=xp.zeros_like(state.walk.settled)),
    )
    noise, _, report = problem.examine(walk.point)
    radii, directions, _ = _errors(walk, walk.point.jacobian, noise)
    target = radii * walk.cap
    confirmed = walk.settled & _agrees(target, 2.5)
    status = first_status(
        (confirmed | ~all_finite(noise.cov, lanes=walk.point.lanes), Status.CONVERGED),
        (walk.blind >= _MOST_BLIND, Status.RANK_DEFICIENT),
        (walk.steps >= budget, Status.MAX_STEPS),
        otherwise=RUNNING,
    )
    exact = times(walk.axes, sandwich(directions, as_diagonal(target))).astype(walk.axes.dtype)
    walk = walk._replace(
        axes=where(confirmed, exact, walk.axes), steps=walk.steps + (walk.settled & ~confirmed)
    )
    return _Leg(walk, noise, report, status)


def _is_unused(problem: Problem, walk: _Walk, values: Array) -> Array:
    """The parameters that change no value when moved alone. A cloud lends them others' bends."""
    xp, x = array_module(walk), walk.point.x
    moves = as_diagonal(_OUTER[1] * xp.sqrt(squared_norm(transposed(walk.axes))))
    seen = each(problem.values, problem.clip(x + xp.concatenate([moves, -moves])))
    return xp.all((seen == values).reshape(2, len(x), *values.shape), axis=(0, 2))


def minimize_by_values(problem: Problem, start: Point, *, tol: float, budget: Array) -> Solution:
    """`start` has the slopes of an earlier stage, or zeros."""
    xp, lanes, size = array_module(start), start.lanes, len(start.x)
    box = as_diagonal(0.1 * where(start.x == 0, 1, magnitude(start.x)).astype(start.x.dtype))
    zero, no = filled(lanes, 0), filled(lanes, False)
    walk = _Walk(
        point=start,
        axes=box,
        cap=filled(lanes, 1.0),
        curved=no,
        misfits=zero,
        distance=filled(lanes, np.inf),
        drift=0 * start.x,
        stalls=zero,
        blind=zero,
        steps=zero,
        settled=no,
    )
    noise, _, report = problem.examine(start)
    radii, directions, seen = _errors(walk, start.jacobian, noise)
    known = times(box, sandwich(directions, as_diagonal(radii))).astype(box.dtype)
    walk = walk._replace(
        axes=where(seen.all(axis=0) & xp.isfinite(known).all(axis=(0, 1)), known, box)
    )
    status = first_status((start.finite & (budget > 0), RUNNING), otherwise=Status.STALLED)
    walk, noise, report, status = repeat(
        partial(_round, tol),
        lambda _, state: state.status == RUNNING,
        (problem, budget),
        _Leg(walk, noise, report, status),
    )
    point = walk.point
    final = problem.modelled(
        point.x, problem.values(point.x), _slopes(*_shell(problem, walk, _OUTER))
    )
    # That shell has not been checked for bends, so it must tell much the same as the last.
    alike = _agrees(_errors(walk, final.jacobian, noise)[0] * walk.cap, where(walk.curved, 1.3, 2))
    point = choose(final.finite & alike & (status == Status.CONVERGED), final, point)
    values, slopes = point.aux
    point = problem.modelled(point.x, values, where(_is_unused(problem, walk, values), 0, slopes))
    basis = orthonormalize(problem.free_jacobian(point))
    verdict = Verdict(basis, problem.held(point), filled(lanes, 0.0, size), report)
    return Solution(point, verdict, status, walk.steps)
