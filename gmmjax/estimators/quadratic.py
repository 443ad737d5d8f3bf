"""Minimise n·ḡ'Wḡ for a fixed W, and judge where any minimisation ended."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import all_finite, epsilon, negligible
from gmmjax.base.linalg import diagonal, identity, sandwich, times
from gmmjax.base.status import Status, first_status
from gmmjax.covariance.protocol import At, Covariance, moment_cov
from gmmjax.estimators.plan import Evaluation
from gmmjax.moments.kernel import Kernel
from gmmjax.solvers.driver import Solution, minimize
from gmmjax.solvers.problem import Point, Problem, Solver


def weighted_point(kernel: Kernel, white: jax.Array, x: jax.Array, at: Evaluation) -> Point:
    scaled_white = kernel.nobs**0.5 * white
    residual = times(scaled_white, at.mean)
    return Point(x, jnp.sum(residual**2), residual, times(scaled_white, at.jacobian), at)


def rounding_of_mean(x: jax.Array, at: Evaluation) -> jax.Array:
    """What rounding θ alone does to each element of ḡ."""
    return 2 * epsilon() * times(jnp.abs(at.jacobian), jnp.abs(x))


def residual_noise(
    kernel: Kernel, white: jax.Array, cov: jax.Array, x: jax.Array, at: Evaluation, tol: float
) -> jax.Array:
    """The covariance of √n·Mḡ, widened so that `tol` never asks for more than rounding allows."""
    floor = kernel.nobs * rounding_of_mean(x, at) ** 2 + epsilon() ** 2 * diagonal(cov)
    return sandwich(white, cov + identity(len(cov)) * floor / tol**2)


def minimize_quadratic(
    kernel: Kernel,
    white: jax.Array,
    x: jax.Array,
    at: Evaluation,
    *,
    cov: Covariance,
    solver: Solver,
    bounds: Any,
    tol: float,
    budget: Any,
    efficient: Any,
) -> Solution:
    """Start at x, where ḡ and D are known. The verdict reports S and its bandwidth."""

    def evaluate(x: jax.Array, near: Point) -> Point:
        found = (kernel.mean(x), at.jacobian) if kernel.affine else kernel.linearize(x)
        return weighted_point(kernel, white, x, Evaluation(*found))

    def curvature(point: Point) -> jax.Array:
        return kernel.curvature(point.x, kernel.nobs**0.5 * times(white.T, point.residual))

    def noise(point: Point) -> tuple[jax.Array, Any]:
        report = cov_and_bandwidth(cov, At(kernel, point.x, point.aux.mean))
        return residual_noise(kernel, white, report[0], point.x, point.aux, tol), report

    start = weighted_point(kernel, white, x, at)
    # Under an efficient weight r has unit variance. Otherwise its scale is not yet known.
    goal = jnp.where(efficient, tol**2, jnp.nan)
    solution = minimize(
        solver,
        Problem(evaluate, curvature, noise, bounds),
        start,
        tol=tol,
        goal=goal,
        budget=jnp.asarray(budget),
        report_like=(jnp.zeros((kernel.size, kernel.size)), jnp.zeros(())),
    )
    return solution._replace(status=with_rank_check(solution, kernel, white, solution.point.aux))


def cov_and_bandwidth(cov: Covariance, at: At) -> tuple[jax.Array, jax.Array]:
    bandwidth = cov.bandwidth_at(at)
    matrix = moment_cov(cov, at._replace(bandwidth=bandwidth))
    return matrix, jnp.asarray(jnp.nan if bandwidth is None else bandwidth, matrix.dtype)


def with_rank_check(
    solution: Solution, kernel: Kernel, white: jax.Array, at: Evaluation
) -> jax.Array:
    """The solver's status, unless rounding D could make it singular, in whatever units."""
    verdict = solution.verdict
    magnified = times(times(jnp.abs(white), jnp.abs(at.jacobian)), jnp.abs(verdict.basis.transform))
    identified = jnp.all(verdict.basis.kept | verdict.held)
    identified &= kernel.nobs**0.5 * jnp.max(magnified) < 1 / negligible()
    return first_status((~identified, Status.RANK_DEFICIENT), otherwise=solution.status)


def lacks_variance(
    nobs: Any, cov: jax.Array, x: jax.Array, at: Evaluation, step: jax.Array
) -> jax.Array:
    """The moments whose whole variance is rounding, or what the solver left undone."""
    leftover = 2 * jnp.abs(times(at.jacobian, step)) + 16 * rounding_of_mean(x, at)
    return jnp.asarray(
        jnp.abs(diagonal(cov)) <= nobs * leftover**2 + (16 * epsilon() * at.mean) ** 2
    )


def start_status(valid_data: Any, valid_weight: Any, at: Evaluation) -> jax.Array:
    return first_status(
        (~valid_data, Status.INVALID_DATA),
        (~all_finite(at.mean**2), Status.NONFINITE_MOMENTS),
        (~all_finite(at.jacobian**2), Status.NONFINITE_JACOBIAN),
        (~valid_weight, Status.INVALID_WEIGHT),
    )


def quadratic_criterion(kernel: Kernel, white: jax.Array) -> Callable[[jax.Array], jax.Array]:
    return lambda x: kernel.nobs * jnp.sum(times(white, kernel.mean(x)) ** 2)
