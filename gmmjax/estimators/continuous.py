"""CUE, EL and ET: criteria whose weight moves with θ, minimised from the two-step estimate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import choose, void_unless
from gmmjax.base.linalg import times, whiten
from gmmjax.base.status import Status, first_status
from gmmjax.covariance.protocol import At, Covariance, moment_cov
from gmmjax.estimators.plan import Estimate, Evaluation, Plan
from gmmjax.estimators.quadratic import residual_noise, with_rank_check
from gmmjax.estimators.stepwise import limit
from gmmjax.estimators.tilted import Dual
from gmmjax.moments.kernel import Kernel
from gmmjax.solvers.driver import minimize
from gmmjax.solvers.problem import Point, Problem, tolerance


class _Local(NamedTuple):
    at: Evaluation
    cov: jax.Array
    white: jax.Array
    multiplier: jax.Array


_Evaluate = Callable[[jax.Array, jax.Array], Point]


def cue_criterion(
    kernel: Kernel, cov: Covariance, bandwidth: Any
) -> Callable[[jax.Array], jax.Array]:
    def criterion(x: jax.Array) -> jax.Array:
        mean = kernel.mean(x)
        white, _ = whiten(moment_cov(cov, At(kernel, x, mean, bandwidth)))
        return jnp.asarray(kernel.nobs * jnp.sum(times(white, mean) ** 2))

    return criterion


def _cue(kernel: Kernel, cov: Covariance, bandwidth: Any) -> tuple[_Evaluate, Callable[..., Any]]:
    root_n = kernel.nobs**0.5

    def mean_and_cov(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        mean = kernel.mean(x)
        return mean, moment_cov(cov, At(kernel, x, mean, bandwidth))

    def evaluate(x: jax.Array, _: jax.Array) -> Point:
        (jacobian, cov_slopes), (mean, matrix) = jax.jacfwd(
            lambda x: (mean_and_cov(x),) * 2, has_aux=True
        )(x)
        white, regular = whiten(matrix)
        residual = root_n * times(white, mean)
        weighted = times(white.T, times(white, mean))
        # With D - ½(∂S/∂θ)S⁻¹ḡ in place of D, 2·J'r is the exact gradient.
        corrected = jacobian - jnp.sum(cov_slopes * weighted[:, None], axis=1) / 2
        local = _Local(Evaluation(mean, jacobian), matrix, white, weighted)
        value = void_unless(regular, jnp.sum(residual**2))
        return Point(x, value, residual, root_n * times(white, corrected), local)

    def half_hessian(point: Point) -> jax.Array:
        # The criterion is the maximum over v of n·(2v'ḡ - v'Sv); this is its envelope's Hessian,
        # which needs no derivative of a factorisation.
        def saddle(x: jax.Array, v: jax.Array) -> jax.Array:
            mean, matrix = mean_and_cov(x)
            return jnp.sum(v * (mean - times(matrix, v) / 2))

        direct, cross = jax.jacfwd(jax.grad(saddle, (0, 1)))(point.x, point.aux.multiplier)
        through = times(point.aux.white, cross)
        return jnp.asarray(kernel.nobs * (direct + times(through.T, through)))

    return evaluate, half_hessian


def _tilted(kernel: Kernel, method: str) -> tuple[_Evaluate, Callable[..., Any]]:
    dual, root_n = Dual(kernel, method), kernel.nobs**0.5

    def evaluate(x: jax.Array, guess: jax.Array) -> Point:
        multiplier, value = dual.solve(x, guess)
        tilt = dual.tilt(x, multiplier)
        white, regular = whiten(tilt.cov)
        # The gradient is -2·mass·D'λ, which makes r a multiple of M·S·λ.
        residual = -tilt.mass / root_n * times(white, times(tilt.cov, multiplier))
        local = _Local(Evaluation(kernel.mean(x), tilt.jacobian), tilt.cov, white, multiplier)
        jacobian = root_n * times(white, tilt.jacobian)
        return Point(x, void_unless(regular, value), residual, jacobian, local)

    return evaluate, lambda point: dual.curvature(point.x, point.aux.multiplier) / 2


def refine(plan: Plan, kernel: Kernel, two_step: Estimate, hurry: Any) -> Estimate:
    """Go on from the two-step estimate to the minimum of the plan's own criterion."""
    tol = tolerance(plan.solver)
    if plan.method == "cue":
        evaluate, half_hessian = _cue(kernel, plan.cov, two_step.bandwidth)
    else:
        evaluate, half_hessian = _tilted(kernel, plan.method)
    evaluate = jax.jit(evaluate)

    def noise(point: Point) -> tuple[jax.Array, tuple[()]]:
        local = point.aux
        return residual_noise(kernel, local.white, local.cov, point.x, local.at, tol), ()

    problem = Problem(
        lambda x, near: evaluate(x, near.aux.multiplier),
        lambda point: half_hessian(point) - times(point.jacobian.T, point.jacobian),
        noise,
        plan.free_bounds,
    )
    ready = two_step.status == Status.CONVERGED
    start = evaluate(two_step.x, -times(two_step.white.T, times(two_step.white, two_step.mean)))
    budget = jnp.where(ready, limit(plan.solver.max_steps, hurry), 0)
    goal = jnp.full((), tol**2)
    solution = minimize(
        plan.solver, problem, start, tol=tol, goal=goal, budget=budget, report_like=()
    )
    local = solution.point.aux
    no_start = Status.SINGULAR_COVARIANCE if plan.method == "cue" else Status.OUTSIDE_HULL
    status = first_status(
        (~start.finite, no_start),
        otherwise=with_rank_check(solution, kernel, local.white, local.at),
    )
    refined = two_step._replace(
        x=solution.point.x,
        mean=local.at.mean,
        jacobian=local.at.jacobian,
        moment_cov=local.cov,
        white=local.white,
        multiplier=local.multiplier,
        objective=solution.point.value,
        held=solution.verdict.held,
        status=status,
        stages=two_step.stages + (status == Status.CONVERGED),
        steps=two_step.steps + solution.steps,
    )
    return choose(ready, refined, two_step)
