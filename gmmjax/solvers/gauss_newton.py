"""Gauss-Newton steps, damped when they fail and given curvature when they crawl."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import (
    Array,
    Mask,
    array_module,
    epsilon,
    filled,
    magnitude,
    safe_divide,
    squared_norm,
    where,
)
from gmmjax.base.drivers import amend, choose, repeat, when
from gmmjax.base.linalg import (
    as_diagonal,
    identity,
    orthonormalize,
    sandwich,
    times,
    transposed,
    weighted_by,
    whiten,
)
from gmmjax.solvers.problem import (
    Point,
    Problem,
    Progress,
    require_limits,
    resolution,
    rounding,
    tolerance,
)

# After this many slow steps in a row, the curvature that Gauss-Newton ignores is worth its cost.
_PATIENCE = 4
# A correction longer than this share of its step is not to be trusted.
_MOST_BEND = 0.2
# After this many steps in a row that each leave a like share of the objective, steps are doubled.
_STEADY = 4


class _Damping(NamedTuple):
    """What Gauss-Newton remembers between its descents."""

    amount: Array
    scale: Array  # the largest squared norm of each column of J so far, as in Moré (1978)


class _Step(NamedTuple):
    """A step that is yet to be tried."""

    x: Array
    gain: Array  # the fall in the objective that the model predicts
    promise: Array  # the same for the Gauss-Newton step, before any bound
    stiffness: Array  # the damping that would halve this step
    solver: Array  # from a residual to the step that removes it; zero once corrected


class _Descent(NamedTuple):
    """The state between two steps."""

    progress: Progress
    step: _Step
    slow: Array  # accepted steps in a row that gained little
    shrink: Array  # by how much the next failure divides the step
    streak: Array  # steps in a row that cut the objective by a share, as down an exponential
    done: Array


@dataclass(frozen=True, kw_only=True)
class GaussNewton:
    """The default solver: steps δ = -(J'J + C + λ·diag(J'J))⁻¹J'r, by QR.

    The damping λ is zero until a step fails or leaves the region where the moments are finite
    (Levenberg and Marquardt). C, the rest of the exact Hessian, joins in when progress is slow.
    A step that fails because the valley bends is corrected once before it is shortened.

    Parameters
    ----------
    max_steps
        The limit for each step of the estimator.
    tol
        The distance to the optimum, in standard errors, that counts as converged: by default
        1e-6, or 1e-3 in float32.

    Examples
    --------
    >>> patient = gj.GaussNewton(max_steps=5000, tol=1e-8)
    """

    max_steps: int = 1000
    tol: float | None = None

    def __post_init__(self) -> None:
        require_limits(self.max_steps, self.tol)

    def describe(self) -> str:
        return "Gauss-Newton"

    def begin(self, point: Point, cautious: Mask) -> _Damping:
        return _Damping(filled(point.lanes, 1.0) * cautious, squared_norm(point.jacobian))

    def descend(self, problem: Problem, progress: Progress, budget: Array) -> Progress:
        step, lanes, tol = _propose(problem, progress), progress.point.lanes, tolerance(self)
        # After a failed test, always move: the goal may be met while the test is not.
        done = (progress.steps == 0) & progress.reached(step.promise, tol)
        none = filled(lanes, 0)
        first = _Descent(
            progress, step, slow=none, shrink=filled(lanes, 2.0), streak=none, done=done
        )
        return repeat(partial(_try, tol), _goes_on, (problem, budget), first).progress


_Context = tuple[Problem, Array]  # with the budget of steps


def _goes_on(context: _Context, state: _Descent) -> Array:
    return ~state.done & (state.progress.steps < context[1])


def _propose(problem: Problem, progress: Progress) -> _Step:
    point, curvature, damping = progress.point, progress.curvature, progress.memory
    xp = array_module(progress)
    ridge = xp.sqrt(damping.amount * damping.scale) * ~problem.held(point)
    basis = orthonormalize(xp.concatenate([problem.free_jacobian(point), as_diagonal(ridge)]))
    vectors = basis.vectors[:, : len(point.residual)]
    slope = times(vectors, point.residual)

    def with_curvature(plain: tuple[Array, Array]) -> tuple[Array, Array]:
        bend = sandwich(transposed(basis.transform), curvature)
        whitener, convex = whiten(identity(len(slope), point.lanes) + bend)
        return choose(convex, (weighted_by(whitener, slope), curvature), plain)

    known = (curvature != 0).any(axis=(0, 1))
    direction, used = when(known, with_curvature, (slope, xp.zeros_like(curvature)))
    move = -times(basis.transform, direction)
    gain = (slope * direction).sum(axis=0)
    stiffness = safe_divide(gain, (damping.scale * move**2).sum(axis=0))
    x = problem.clip(point.x + move)
    if problem.bounds is None:
        gain = gain + squared_norm(ridge * move)
    else:
        move = x - point.x
        change = times(point.jacobian, move)
        linear = (change * (2 * point.residual + change)).sum(axis=0)
        gain = -linear - (move * times(used, move)).sum(axis=0)
    return _Step(x, gain, squared_norm(slope), stiffness, times(basis.transform, vectors))


def _unbent(problem: Problem, progress: Progress, step: _Step, trial: Point) -> tuple[_Step, Array]:
    """The step corrected for the bend that its trial shows, and whether to trust that.

    This is the geodesic acceleration of Transtrum and Sethna (2012), by finite differences.
    """
    point, move = progress.point, step.x - progress.point.x
    correction = times(step.solver, trial.residual - point.residual - times(point.jacobian, move))
    size, reach = ((progress.memory.scale * part**2).sum(axis=0) for part in (correction, move))
    corrected = step._replace(x=problem.clip(step.x - correction), solver=0 * step.solver)
    return corrected, (size > 0) & (size < _MOST_BEND**2 * reach)


class _Outcome(NamedTuple):
    """What became of a step."""

    quality: Array  # the fall in the objective over the predicted one; NaN if the step is unsound
    retry: Array  # whether `corrected` is to be tried in its place, with no more damping
    corrected: _Step


def _slope_along(point: Point, move: Array) -> Array:
    return 2 * (point.residual * times(point.jacobian, move)).sum(axis=0)


def _second_look(problem: Problem, state: _Descent, trial: Point, outcome: _Outcome) -> _Outcome:
    """At a step that gained less than was predicted."""
    progress, step, quality = state.progress, state.step, outcome.quality
    point, move = progress.point, step.x - progress.point.x
    # Rounding hides a tiny gain in the values, more so if S is ill-conditioned. The slopes show it.
    hidden = (step.gain > 0) & (
        array_module(state).maximum(step.gain, trial.value - point.value) <= resolution(point)
    )
    by_slopes = -(_slope_along(point, move) + _slope_along(trial, move)) / (2 * step.gain)
    quality = where(hidden & (by_slopes > quality), by_slopes, quality)
    corrected, trusted = _unbent(problem, progress, step, trial)
    retry = trusted & (quality < where(progress.memory.amount > 0, 0.75, 1e-4))
    return _Outcome(quality, retry, corrected)


def _doubled(problem: Problem, point: Point, streak: Array, step: _Step) -> _Step:
    """Down an exponential every step is as long as the last, and there may be hundreds."""
    stretch = 2 ** (streak - _STEADY).astype(step.x.dtype)
    return step._replace(x=problem.clip(point.x + stretch * (step.x - point.x)))


def _unless_overshot(state: _Descent, trial: Point, outcome: _Outcome) -> _Outcome:
    """A doubled step stands only if the way still leads down, since a plateau may lie beyond."""
    point, step = state.progress.point, state.step
    onward = (_slope_along(trial, step.x - point.x) < 0) | (trial.value == 0)
    stands = onward & trial.finite & (trial.value < point.value / 8)
    plain = step._replace(
        x=point.x + (step.x - point.x) / 2 ** (state.streak - _STEADY).astype(step.x.dtype)
    )
    return _Outcome(where(stands, 1, 0 * step.gain), ~stands, plain)


def _try(tol: float, context: _Context, state: _Descent) -> _Descent:
    problem, progress, step, xp = context[0], state.progress, state.step, array_module(state)
    point, damping = progress.point, progress.memory
    trial = problem.evaluate(step.x, point)
    fall, blur = point.value - trial.value, rounding(point)
    # Close to the optimum the objective cannot resolve a step that the gradient still can.
    unresolved = magnitude(step.gain) <= blur
    quality = where(unresolved, fall >= -blur, fall / step.gain)
    quality = where(trial.finite & (step.gain >= -blur), quality, np.nan)
    outcome = _Outcome(quality, filled(point.lanes, False), step)
    outcome = amend(quality < 0.75, partial(_second_look, problem, state, trial), outcome)
    doubled = state.streak > _STEADY
    quality, retry, corrected = amend(doubled, partial(_unless_overshot, state, trial), outcome)
    accepted = (quality > 1e-4) & ~retry

    # Fletcher and Xu (1987): while the objective falls fast, Gauss-Newton is the better model.
    swift = accepted & (fall > 0.2 * point.value)
    left = trial.value / point.value
    relaxed = damping.amount * where(
        quality > 0.75, where(unresolved, 1 / 30, xp.fmin(left, 1 / 3)), 1
    )
    stiffened = damping.amount + step.stiffness * where(accepted, 1, state.shrink - 1)
    amount = where((quality > 0.25) | retry, relaxed, stiffened)
    norms = where(accepted, squared_norm(trial.jacobian), 0)
    still = (magnitude(step.x - point.x) <= epsilon() * magnitude(point.x)).all(axis=0)
    after = progress._replace(
        point=choose(accepted, trial, point),
        steps=progress.steps + 1,
        curvature=where(swift, 0, progress.curvature),
        stuck=still | ~xp.isfinite(amount),
        memory=damping._replace(amount=amount, scale=xp.maximum(damping.scale, norms)),
    )
    problem.observe(after.point)

    following = choose(retry, corrected, _propose(problem, after))
    streak = (state.streak + 1) * (swift & (doubled | ((left > 0.1) & (quality > 0.7))))
    following = amend(streak > _STEADY, partial(_doubled, problem, after.point, streak), following)
    brisk = swift | (following.promise < 0.05 * step.promise)
    if problem.may_kink:
        # Towards a kink the promise falls only because the damping grows.
        brisk &= swift | (amount == 0)
    slow = where(accepted, where(brisk, 0, state.slow + 1), state.slow)
    curvature_is_stale = accepted & (after.curvature != 0).any(axis=(0, 1))
    arrived = accepted & after.reached(following.promise, tol)
    done = arrived | after.stuck | curvature_is_stale | (slow >= _PATIENCE)
    shrink = where(accepted, 2.0, where(retry, state.shrink, 2 * state.shrink))
    return _Descent(after, following, slow=slow, shrink=shrink, streak=streak, done=done)
