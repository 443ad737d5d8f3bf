"""Tell a descent that has stopped making progress from one that is merely slow.

The failed tests of convergence are grouped into windows of growing length. A window is idle if the
gain that Gauss-Newton promises has not halved, the objective falls more slowly than in the window
before, and at that pace the budget of steps would not deliver the promise. A slow descent along a
curved valley keeps its pace, and one that leaves a plateau gathers pace.
"""

from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import Array, Shape, array_module, filled, where
from gmmjax.base.drivers import choose
from gmmjax.solvers.problem import Progress, rounding

# A window has at least this many steps and tests, and a third of the steps before it.
_STEPS, _TESTS = 6, 3
_SLOWER = 0.7
# A small budget must not make a sound pace look idle.
_LEAST_BUDGET = 250
# Two idle windows in a row end a descent. So does one at whose pace it would need this many steps.
_NEVER = 1e8


class Trend(NamedTuple):
    """A descent at the end of its last window. Each field is one number."""

    steps: Array
    value: Array
    promise: Array
    pace: Array  # the fall in the objective for each step of that window
    idle: Array  # whether that window was
    tests: Array  # since then

    @classmethod
    def blank(cls, lanes: Shape) -> "Trend":
        zero, unknown, no = filled(lanes, 0), filled(lanes, np.nan), filled(lanes, False)
        return cls(steps=zero, value=unknown, promise=unknown, pace=unknown, idle=no, tests=zero)


def follow(trend: Trend, progress: Progress, promise: Array, budget: Array) -> tuple[Trend, Array]:
    """The trend after a failed test, and whether the descent is hopeless."""
    xp, value = array_module(trend, progress), progress.point.value
    fall, length = trend.value - value, progress.steps - trend.steps
    pace = where(fall <= rounding(progress.point), 0, fall) / length.astype(value.dtype)
    slowing = (pace == 0) | (pace < _SLOWER * trend.pace)
    too_slow = pace * xp.maximum(budget, _LEAST_BUDGET) < promise
    idle = slowing & too_slow & ~(promise < trend.promise / 2)

    tests = trend.tests + 1
    complete = (length >= _STEPS) & (3 * length >= trend.steps) & (tests >= _TESTS)
    hopeless = complete & idle & (trend.idle | (pace * _NEVER < promise))
    ended = Trend(progress.steps, value, promise, pace=pace, idle=idle, tests=0 * tests)
    return choose(complete | xp.isnan(trend.value), ended, trend._replace(tests=tests)), hopeless
