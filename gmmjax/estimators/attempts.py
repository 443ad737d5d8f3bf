"""Other ways into the first step, after Gauss-Newton has failed from the user's start.

Two things lead it astray from far away. Moments of very different sizes make the criterion a narrow
valley, and one long step along it can cross a pole. And a parameter that multiplies others can
settle on the wrong side of zero, where they run off.
"""

from typing import NamedTuple

from gmmjax.base.arrays import Array, array_module, filled, magnitude, safe_divide, where
from gmmjax.base.drivers import choose
from gmmjax.base.linalg import as_diagonal, diagonal
from gmmjax.base.status import RUNNING, Status, first_status
from gmmjax.estimators.estimator import Estimate
from gmmjax.solvers.problem import Bounds

# In turn: the user's own; with the moments on one scale; from where that ended, under the user's
# weight; and from the side of the start that is opposite to where the first went.
OWN, BALANCED, AFTER_BALANCED, OPPOSITE = range(4)
# Each later attempt gets this share of the solver's steps.
SHARE = 4


class Attempts(NamedTuple):
    number: Array
    restart: Array  # whether ḡ and D have yet to be taken at the estimate's x
    start: Array
    whitener: Array  # the user's
    failure: Estimate  # of the first attempt, which is what a fit reports if all fail

    @classmethod
    def first(cls, start: Estimate) -> "Attempts":
        lanes = start.x.shape[1:]
        return cls(filled(lanes, OWN), filled(lanes, False), start.x, start.whitener, start)


def is_led_astray(attempts: Attempts, found: Estimate, solved: Array) -> Array:
    """After a first step that ended in `found`, whether `next_attempt` has something to decide."""
    lost = (
        (solved == Status.MAX_STEPS)
        | (solved == Status.STALLED)
        | (solved == Status.RANK_DEFICIENT)
    )
    return (attempts.number != OWN) | (lost & (found.x != attempts.start).any(axis=0))


def next_attempt(
    attempts: Attempts, found: Estimate, next_whitener: Array, solved: Array, bounds: Bounds
) -> tuple[Attempts, Estimate, Array]:
    """The attempts, the estimate and the weight to go on with. `solved` is the solver's status."""
    xp, number = array_module(found), attempts.number
    failure = choose(number == OWN, found, attempts.failure)
    converged = solved == Status.CONVERGED
    # A minimum above a point already seen would be the wrong one.
    succeeded = converged & (number >= AFTER_BALANCED) & ~(found.objective > failure.objective)
    following = where(
        number == OWN, BALANCED, where(converged & (number == BALANCED), AFTER_BALANCED, OPPOSITE)
    ).astype(number.dtype)

    start, spread = attempts.start, magnitude(diagonal(failure.moment_cov)) ** 0.5
    opposite = start - xp.sign(failure.x - start) * xp.maximum(magnitude(start), 1) / 2
    x = where(following == BALANCED, start, where(following == OPPOSITE, opposite, found.x))
    x = x if bounds is None else xp.clip(x, *bounds)
    balanced = as_diagonal(where(xp.isfinite(spread) & (spread > 0), safe_divide(1.0, spread), 1))
    whitener = where(following == BALANCED, balanced, attempts.whitener).astype(next_whitener.dtype)

    again = ~succeeded & (number != OPPOSITE)
    running = first_status(otherwise=RUNNING + 0 * found.status)
    anew = found._replace(x=x.astype(start.dtype), status=running, stages=0 * found.stages)
    estimate = choose(again, anew, choose(succeeded, found, failure))
    after = attempts._replace(number=following, restart=again, failure=failure)
    return after, estimate, where(again, whitener, next_whitener)
