"""Run a solver until a test that is free of units, and the same for all solvers, is met."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import all_finite, choose, epsilon
from gmmjax.base.linalg import Basis, diagonal, identity, orthonormalize, sandwich, times, whiten
from gmmjax.base.status import RUNNING, Status, first_status
from gmmjax.solvers.problem import Point, Problem, Progress, Solver


class Verdict(NamedTuple):
    """What the test found at a point."""

    basis: Basis  # of the columns of J that no bound holds
    held: jax.Array
    step: jax.Array  # the Gauss-Newton step that remains
    report: Any  # from `Problem.noise`


class Solution(NamedTuple):
    point: Point
    verdict: Verdict
    status: jax.Array
    steps: jax.Array


def minimize(
    solver: Solver,
    problem: Problem,
    start: Point,
    *,
    tol: float,
    goal: jax.Array,
    budget: jax.Array,
    report_like: Any,
) -> Solution:
    """Descend and test in turns. `goal` is a first guess of the gain that `tol` amounts to."""
    size, height = len(start.x), len(start.residual)
    zeros = jnp.zeros((size, size))
    untested = Verdict(
        Basis(jnp.zeros((size, height)), zeros), jnp.zeros(size, bool), zeros[0], report_like
    )
    no = jnp.zeros((), bool)
    progress = Progress(start, jnp.zeros((), int), goal, zeros, no, solver.begin(start))

    def round_(state: tuple[Progress, Verdict, jax.Array]) -> tuple[Progress, Verdict, jax.Array]:
        before = state[0]
        after = solver.descend(problem, before._replace(stuck=no), budget)
        verdict, curvature, distance, promise, convex = _test(problem, after.point, tol)
        stationary = distance <= 1
        status = first_status(
            (stationary & convex, Status.CONVERGED),
            (stationary, Status.NOT_A_MINIMUM),
            (after.steps >= budget, Status.MAX_STEPS),
            # One fresh start, now with curvature and no damping, before giving up.
            (after.stuck & before.stuck, Status.STALLED),
            otherwise=RUNNING,
        )
        after = after._replace(
            steps=jnp.where(
                status == RUNNING, jnp.maximum(after.steps, before.steps + 1), after.steps
            ),
            goal=promise / (2 * jnp.maximum(distance, 2)) ** 2,
            curvature=curvature,
            memory=choose(after.stuck, solver.begin(after.point), after.memory),
        )
        return after, verdict, status

    status = first_status((start.finite & (budget > 0), RUNNING), otherwise=Status.STALLED)
    progress, verdict, status = jax.lax.while_loop(
        lambda state: state[2] == RUNNING, round_, (progress, untested, status)
    )
    return Solution(progress.point, verdict, status, progress.steps)


def _test(problem: Problem, point: Point, tol: float) -> tuple[Verdict, Any, Any, Any, Any]:
    """The verdict, C, the distance in tolerances, the gain promised, and whether x is convex.

    Both the Gauss-Newton and the Newton step must be within `tol` standard errors in every
    coordinate. Newton's alone would pass a parameter that runs off to infinity, and Gauss-Newton's
    alone a flat valley.
    """
    noise, report = problem.noise(point)
    basis = orthonormalize(problem.free_jacobian(point))
    slope = times(basis.vectors, point.residual)
    promise = jnp.sum(slope**2)
    curvature = problem.curvature(point)
    curvature = jnp.where(all_finite(curvature), curvature, 0)
    bend = sandwich(basis.transform.T, curvature)
    white, convex = whiten(identity(len(slope)) + bend)

    spread = sandwich(basis.vectors, noise)
    variances = jnp.abs(jnp.sum(times(basis.transform, spread) * basis.transform, axis=1))
    step = -times(basis.transform, slope)
    newton = jnp.where(convex, times(basis.transform, times(white.T, times(white, slope))), 0)
    squares = jnp.append(jnp.maximum(step**2, newton**2), promise)
    allowed = tol**2 * jnp.append(variances, jnp.sum(jnp.abs(diagonal(spread))))
    distance = jnp.sqrt(jnp.max(jnp.where(squares <= allowed, 0, squares / allowed)))
    # A residual that is all slope tends to a root. Strong curvature then means that the root is
    # at infinity or is a double one, however wide the standard errors have grown.
    receding = (promise > point.value / 2) & (jnp.max(jnp.abs(bend)) > 0.1)
    blurred = jnp.all(jnp.abs(step) <= epsilon() * jnp.abs(point.x)) & ~receding
    distance = jnp.where(blurred, 0, jnp.where(receding, jnp.maximum(distance, 10), distance))
    # Without a finite noise there is no yardstick: stop, and let the caller say why.
    distance = jnp.where(all_finite(noise), jnp.nan_to_num(distance, nan=jnp.inf), 0)
    return Verdict(basis, problem.held(point), step, report), curvature, distance, promise, convex
