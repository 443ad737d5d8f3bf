"""The solver alone, on least-squares problems with known minima: in NumPy, in lanes and traced."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np
import pytest

from gmmjax.base.arrays import array_module, filled, squared_norm, where
from gmmjax.base.linalg import identity
from gmmjax.base.status import Status
from gmmjax.solvers.gauss_newton import GaussNewton
from gmmjax.solvers.minimize import minimize
from gmmjax.solvers.problem import Examination, Point, Problem, ResidualNoise
from tests.common import slow


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Known(Problem):
    """Residuals of unit variance. The automatic curvature is NaN, so differences must stand in."""

    function: Callable = field(metadata={"static": True})
    bounds = None
    may_kink = property(lambda self: self.function is two_kinks)

    def evaluate(self, x, near=None):
        xp = array_module(x)
        residual, jacobian = self.function(xp, 1 + 0 * x[0], *x)
        residual = xp.array(residual)
        return Point(x, squared_norm(residual), residual, xp.array(jacobian), ())

    def examine(self, point):
        unknown = filled(point.lanes, np.nan, len(point.x), len(point.x))
        unit = identity(len(point.residual), point.lanes)
        return Examination(ResidualNoise(unit, unit), unknown, ())


def rosenbrock(xp, one, a, b):
    return [10 * (b - a**2), 1 - a], [[-20 * a, 10 * one], [-one, 0 * one]]


def far_exponential(xp, one, a):
    return [xp.exp(a) - 1], [[xp.exp(a)]]


def no_root(xp, one, a):
    return [xp.exp(a) + 1], [[xp.exp(a)]]


def hill(xp, one, a):
    return [4 - a**2, a], [[-2 * a], [one]]


def two_kinks(xp, one, a, b, c):
    """Least at (0, 0, 1), where the last residual has a kink in a and one in b."""
    sides = [where(a > 0, 0.4, -0.4), where(b > 0, 0.3, -0.3)]
    rows = [[one * (i == j) for j in range(3)] for i in range(3)]
    last = 1 + sides[0] * a + sides[1] * b
    return [a - 0.1, b + 0.2, c - 1, last], [*rows, [*sides, 0 * one]]


def solve(function, x):
    problem, lanes = Known(function), x.shape[1:]
    limits = {"tol": 1e-6, "goal": filled(lanes, 1e-12), "budget": filled(lanes, 1000)}
    with np.errstate(all="ignore"):
        found = minimize(GaussNewton(), problem, problem.evaluate(x), blank_report=(), **limits)
    return found.point.x, found.status, found.steps


def in_lanes(function, x):
    return [part[..., 0] for part in solve(function, np.stack([x, 1.1 * x, x / 3], axis=-1))]


DRIVERS = {"numpy": solve, "lanes": in_lanes, "traced": jax.jit(solve, static_argnums=0)}


@pytest.mark.parametrize("driver", ["numpy", "lanes", *slow("traced")])
@pytest.mark.parametrize(
    ("function", "start", "status", "minimum", "most_steps"),
    [
        (rosenbrock, [-1.2, 1], Status.CONVERGED, [1, 1], 30),
        (far_exponential, [300], Status.CONVERGED, [0], 60),
        (two_kinks, [1, 2, 3], Status.CONVERGED, [0, 0, 1], 30),
        (hill, [0], Status.NOT_A_MINIMUM, [0], 0),
        (no_root, [0], Status.STALLED, None, 40),
    ],
)
def test_known_problems(driver, function, start, status, minimum, most_steps):
    x, found, steps = DRIVERS[driver](function, np.array(start, float))
    assert found == status
    assert steps <= most_steps
    if minimum is not None:
        np.testing.assert_allclose(x, minimum, atol=3e-6)
