"""Other ways into the first step, after Gauss-Newton has failed from the user's start.

Two things lead it astray from far away. Moments of very different sizes make the criterion a narrow
valley, and one long step along it can cross a pole. And a parameter that multiplies others can
settle on the wrong side of zero, where they run off.
"""

from typing import NamedTuple

from gmmjax.base.arrays import (
    Array,
    array_module,
    epsilon,
    filled,
    magnitude,
    safe_divide,
    squared_norm,
    where,
)
from gmmjax.base.drivers import choose, when
from gmmjax.base.linalg import as_diagonal, diagonal, orthonormalize, sandwich, times
from gmmjax.base.status import RUNNING, Status, first_status
from gmmjax.estimators.estimator import Estimate
from gmmjax.solvers.problem import Bounds, Point, Problem

# In turn: the user's own; with the moments on one scale and short steps; from where that ended,
# under the user's weight; and from the side of the start that is opposite to where the first went.
OWN, BALANCED, AFTER_BALANCED, OPPOSITE = range(4)
# Each later attempt gets this share of the solver's steps.
SHARE = 4


class Attempts(NamedTuple):
    """How far the first step has got with its attempts."""

    number: Array
    restart: Array  # whether ḡ and D have yet to be taken at the estimate's x
    start: Estimate  # with the user's x and weight
    failure: Estimate  # of the first attempt, which is what a fit reports if all fail

    @classmethod
    def first(cls, start: Estimate) -> "Attempts":
        lanes = start.x.shape[1:]
        return cls(filled(lanes, OWN), filled(lanes, False), start, start)


def is_led_astray(attempts: Attempts, found: Estimate, solved: Array) -> Array:
    """After a first step that ended in `found`, whether `next_attempt` has something to decide."""
    lost = (
        (solved == Status.MAX_STEPS)
        | (solved == Status.STALLED)
        | (solved == Status.RANK_DEFICIENT)
    )
    return (attempts.number != OWN) | (lost & (found.x != attempts.start.x).any(axis=0))


def next_attempt(
    attempts: Attempts,
    found: Estimate,
    next_whitener: Array,
    *,
    solved: Array,
    bounds: Bounds,
) -> tuple[Attempts, Estimate, Array]:
    """The attempts, the estimate and the weight to go on with. `solved` is the solver's status."""
    xp, number, start = array_module(found), attempts.number, attempts.start
    failure = choose(number == OWN, found, attempts.failure)
    converged = solved == Status.CONVERGED
    # A minimum above a point already seen would be the wrong one, unless by rounding alone.
    higher = found.objective > failure.objective + epsilon() ** 0.5 * _noise(found)
    succeeded = converged & (number >= AFTER_BALANCED) & ~higher
    # A single moment is on one scale already.
    second = BALANCED if len(found.mean) > 1 else OPPOSITE
    following = where(
        number == OWN, second, where(converged & (number == BALANCED), AFTER_BALANCED, OPPOSITE)
    ).astype(number.dtype)

    opposite = start.x - xp.sign(failure.x - start.x) * _reach(start) / 2
    x = where(following == BALANCED, start.x, where(following == OPPOSITE, opposite, found.x))
    x = x if bounds is None else xp.clip(x, *bounds)
    spread = magnitude(diagonal(failure.moment_cov)) ** 0.5
    balanced = as_diagonal(where(xp.isfinite(spread) & (spread > 0), safe_divide(1.0, spread), 1))
    whitener = where(following == BALANCED, balanced, start.whitener).astype(next_whitener.dtype)

    again = ~succeeded & (number != OPPOSITE) & ~_has_vanished(start, failure)
    running = first_status(otherwise=RUNNING + 0 * found.status)
    anew = found._replace(x=x.astype(found.x.dtype), status=running, stages=0 * found.stages)
    estimate = choose(again, anew, choose(succeeded, found, failure))
    after = attempts._replace(number=following, restart=again, failure=failure)
    return after, estimate, where(again, whitener, next_whitener)


def start_anew(attempts: Attempts, problem: Problem, stale: Point) -> Point:
    """The point at which an attempt begins. `stale` has its x, but the last attempt's ḡ and D.

    The opposite start is only a guess, and the way from it may lead uphill at first. So a full
    Gauss-Newton step is taken from there, whatever it does to the criterion.
    """
    guess = problem.evaluate(stale.x, stale)

    def after_a_step(guess: Point) -> Point:
        step = times(orthonormalize(problem.free_jacobian(guess)).solver, guess.residual)
        moved = problem.evaluate(problem.clip(guess.x - where(guess.finite, step, 0)), guess)
        return choose(moved.finite, moved, guess)

    return when(attempts.restart & (attempts.number == OPPOSITE), after_a_step, guess)


def _noise(found: Estimate) -> Array:
    """What the criterion would be on average if the moments held."""
    return magnitude(diagonal(sandwich(found.whitener, found.moment_cov))).sum(axis=0)


def _has_vanished(start: Estimate, failure: Estimate) -> Array:
    """Whether the moments were met by making one zero in every row, which no attempt can beat."""
    squares = failure.mean**2 + magnitude(diagonal(failure.moment_cov))
    vanished = (squares < epsilon() ** 1.5 * start.mean**2).any(axis=0)
    return vanished & (failure.objective <= 10 * _noise(failure))


def _reach(start: Estimate) -> Array:
    """For each parameter, the move that alone would change the weighted moments by their size."""
    residual, jacobian = times(start.whitener, start.mean), times(start.whitener, start.jacobian)
    return safe_divide(squared_norm(residual), squared_norm(jacobian)) ** 0.5
