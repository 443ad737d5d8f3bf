"""Distance, score and C statistics: criteria under one fixed, efficient weight."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import choose, epsilon, void_unless
from gmmjax.base.linalg import precise_basis, times, whiten
from gmmjax.base.status import Status, first_status
from gmmjax.estimators.plan import Evaluation, Plan
from gmmjax.estimators.quadratic import minimize_quadratic, weighted_point
from gmmjax.moments.kernel import Kernel
from gmmjax.solvers.problem import Point, tolerance

# Statuses of a restriction, beside those of a fit.
REDUNDANT, UNREACHABLE, OUT_OF_BOUNDS = 101, 102, 103
_NEWTON_STEPS = 200

Restriction = Callable[[jax.Array], jax.Array]


class Compared(NamedTuple):
    statistic: jax.Array
    status: jax.Array


def _minimum(
    plan: Plan, kernel: Kernel, white: jax.Array, x: jax.Array, bounds: Any
) -> tuple[Point, jax.Array]:
    at = Evaluation(*kernel.linearize(x))
    solution = minimize_quadratic(
        kernel,
        white,
        x,
        at,
        cov=plan.cov,
        solver=plan.solver,
        bounds=bounds,
        tol=tolerance(plan.solver),
        budget=plan.solver.max_steps,
        efficient=True,
    )
    return solution.point, solution.status


def _compared(statistic: jax.Array, *statuses: jax.Array) -> Compared:
    status = first_status(*((status != Status.CONVERGED, status) for status in statuses))
    # Each difference is of a descent from its first term, so only rounding can be negative.
    return Compared(void_unless(status == Status.CONVERGED, jnp.maximum(statistic, 0)), status)


def c_statistic(
    plan: Plan, kernel: Kernel, white: jax.Array, cov: jax.Array, x: jax.Array, trusted: np.ndarray
) -> Compared:
    """J of all moments less J of the trusted ones, whose S is a block of the same `cov`."""
    full, status = _minimum(plan, kernel, white, x, plan.free_bounds)
    subset = whiten(cov[np.ix_(trusted, trusted)])[0] @ jnp.eye(kernel.size)[trusted]
    part, part_status = _minimum(plan, kernel, subset, full.x, plan.free_bounds)
    return _compared(full.value - part.value, status, part_status)


def _project(equations: Restriction, y: jax.Array) -> jax.Array:
    """A nearby zero of the equations by damped least-norm Newton steps; NaN if none is found."""

    def newton(y: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        basis = precise_basis(jax.jacfwd(equations)(y).T)
        return basis.transform.T, basis.vectors.T, jnp.all(basis.kept)

    def step(state: Any) -> Any:
        y, length, _, steps = state
        scaling, directions, regular = newton(y)
        gap = times(scaling, equations(y))
        trial = y - length * times(directions, gap)
        distance = jnp.linalg.norm(gap)
        met = regular & (distance <= epsilon() ** 0.5)
        # Deuflhard's test: the gap, measured with the old Jacobian, must shrink.
        better = met | (jnp.linalg.norm(times(scaling, equations(trial))) < distance)
        return jnp.where(better, trial, y), jnp.where(better, 1, length / 2), met, steps + 1

    start = (y, jnp.ones(()), jnp.zeros((), bool), 0)
    y, _, met, _ = jax.lax.while_loop(lambda s: ~s[2] & (s[3] < _NEWTON_STEPS), step, start)
    return void_unless(met, y)


def _restricted(
    plan: Plan, kernel: Kernel, white: jax.Array, x: jax.Array, restriction: Restriction
) -> tuple[Point, jax.Array]:
    """The minimum on the surface restriction(x) = 0, found in coordinates along that surface."""
    at = Evaluation(*kernel.linearize(x))
    # In y, one unit is one standard error in every direction.
    to_x = precise_basis(weighted_point(kernel, white, x, at).jacobian).transform

    def equations(y: jax.Array) -> jax.Array:
        return restriction(x + times(to_x, y))

    origin = jnp.zeros_like(x)
    independent = jnp.all(precise_basis(jax.jacfwd(equations)(origin).T).kept)
    anchor = _project(equations, origin)
    count = len(equations(origin))
    frame = jnp.linalg.qr(jax.jacfwd(equations)(anchor).T, mode="complete")[0]

    def on_surface(along: jax.Array) -> jax.Array:
        base = anchor + frame[:, count:] @ along
        across = jax.lax.custom_root(
            lambda across: equations(base + frame[:, :count] @ across),
            jnp.zeros(count),
            _project,
            lambda linear, b: jnp.linalg.solve(jax.jacfwd(linear)(b), b),
        )
        return x + times(to_x, base + frame[:, :count] @ across)

    best, status = x + times(to_x, anchor), jnp.asarray(Status.CONVERGED)
    if count < len(x):
        # The solver starts away from zero, so that its rounding floor reflects the size of θ.
        shift = jnp.abs(frame[:, count:].T) @ jnp.abs(jnp.linalg.solve(to_x, best))
        surface = kernel.through(lambda along: on_surface(along - shift), affine=False)
        point, status = _minimum(plan, surface, white, shift, None)
        best = on_surface(point.x - shift)
    outside = plan.free_bounds is not None and jnp.any(
        jnp.abs(best - jnp.clip(best, *plan.free_bounds))
        > epsilon() ** 0.5 * jnp.abs(to_x).max(axis=1)
    )
    status = first_status(
        (~independent, REDUNDANT),
        (jnp.any(jnp.isnan(anchor)), UNREACHABLE),
        (outside, OUT_OF_BOUNDS),
        otherwise=status,
    )
    return weighted_point(kernel, white, best, Evaluation(*kernel.linearize(best))), status


def distance_statistic(
    plan: Plan, kernel: Kernel, white: jax.Array, x: jax.Array, restriction: Restriction
) -> Compared:
    restricted, status = _restricted(plan, kernel, white, x, restriction)
    at_estimate = kernel.nobs * jnp.sum(times(white, kernel.mean(x)) ** 2)
    start = choose(restricted.value < at_estimate, restricted.x, x)
    free, free_status = _minimum(plan, kernel, white, start, plan.free_bounds)
    return _compared(restricted.value - free.value, status, free_status)


def score_statistic(
    plan: Plan, kernel: Kernel, white: jax.Array, x: jax.Array, restriction: Restriction
) -> Compared:
    """n·ḡ'WD(D'WD)⁻¹D'Wḡ at the restricted minimum."""
    restricted, status = _restricted(plan, kernel, white, x, restriction)
    basis = precise_basis(restricted.jacobian)
    rank = first_status((~jnp.all(basis.kept), Status.RANK_DEFICIENT))
    return _compared(jnp.sum(times(basis.vectors, restricted.residual) ** 2), status, rank)
