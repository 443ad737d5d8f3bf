"""One-step, two-step and iterated GMM: one loop over stages, so the solver compiles once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import all_finite, choose
from gmmjax.base.linalg import is_semidefinite, times, whiten
from gmmjax.base.status import RUNNING, Status, first_status
from gmmjax.estimators.plan import Estimate, Evaluation, Plan
from gmmjax.estimators.quadratic import lacks_variance, minimize_quadratic, rounding_of_mean
from gmmjax.moments.kernel import Kernel
from gmmjax.solvers.driver import Solution
from gmmjax.solvers.problem import tolerance

MAX_STAGES = 1000
# In a hurry, a fit gets this share of its limits; the runner finishes it apart from the rest.
_HURRY = 32


class _State(NamedTuple):
    estimate: Estimate
    next_white: jax.Array
    anchor: jax.Array  # an earlier iterate, moved at powers of two to find cycles (Brent 1980)


def limit(most: int, hurry: Any) -> jax.Array:
    return jnp.where(hurry, -(-most // _HURRY), most)


def stepwise(
    plan: Plan,
    kernel: Kernel,
    x: jax.Array,
    at: Evaluation,
    white: jax.Array,
    status: jax.Array,
    hurry: Any,
) -> Estimate:
    """Run the stages from x, unless `status` already tells of a failure.

    CUE, EL and ET get two stages, and the bandwidth of the first.
    """
    iterated, one_step = plan.method == "iterated", plan.method == "one-step"
    # A slow fixed-point iteration is further from its limit than its last step is long.
    tol = tolerance(plan.solver) / (10 if iterated else 1)

    def stage(state: _State) -> _State:
        before, white = state.estimate, state.next_white
        first = before.stages == 0
        solution = minimize_quadratic(
            kernel,
            white,
            before.x,
            Evaluation(before.mean, before.jacobian),
            cov=plan.cov,
            solver=plan.solver,
            bounds=plan.free_bounds,
            tol=tol,
            budget=limit(plan.solver.max_steps, hurry),
            efficient=~first,
        )
        point, (cov, bandwidth) = solution.point, solution.verdict.report
        next_white, usable = _next_weight(kernel, solution, one_step)
        stages = before.stages + (solution.status == Status.CONVERGED)
        finished, cycling, anchor = stages == (1 if one_step else 2), False, state.anchor
        if iterated:
            finished = ~first & (solution.steps == 0)
            moved, back = (
                jnp.sum(times(point.jacobian, point.x - y) ** 2) for y in (before.x, anchor)
            )
            cycling = (stages > 2) & (back < 1e-8 * moved) | (stages >= limit(MAX_STAGES, hurry))  # type: ignore[assignment]
            anchor = jnp.where(stages & (stages - 1) == 0, point.x, anchor)
        status = first_status(
            (solution.status != Status.CONVERGED, solution.status),
            (~usable, Status.SINGULAR_COVARIANCE),
            (finished, Status.CONVERGED),
            (cycling, Status.CYCLING),
            otherwise=RUNNING,
        )
        held = solution.verdict.held
        after = before._replace(
            x=point.x,
            mean=point.aux.mean,
            jacobian=point.aux.jacobian,
            moment_cov=cov,
            white=white,
            bandwidth=jnp.where(first | (plan.method != "cue"), bandwidth, before.bandwidth),
            objective=point.value,
            held=held,
            status=status,
            stages=stages,
            steps=before.steps + solution.steps,
        )
        as_first = after._replace(first=point.x, first_held=held, first_criterion=point.value)
        return _State(choose(first, as_first, after), next_white, anchor)

    nan, free, zero = jnp.full((), jnp.nan, x.dtype), jnp.zeros(len(x), bool), jnp.zeros((), int)
    start = Estimate(
        x=x,
        first=x,
        mean=at.mean,
        jacobian=at.jacobian,
        moment_cov=white * nan,
        white=white,
        bandwidth=nan,
        multiplier=jnp.zeros_like(at.mean),
        objective=nan,
        first_criterion=nan,
        held=free,
        first_held=free,
        status=first_status((status == Status.CONVERGED, RUNNING), otherwise=status),
        stages=zero,
        steps=zero,
    )
    return jax.lax.while_loop(
        lambda state: state.estimate.status == RUNNING, stage, _State(start, white, x)
    ).estimate


def _next_weight(kernel: Kernel, solution: Solution, one_step: bool) -> tuple[jax.Array, jax.Array]:
    """The whitener of S at the solution, and whether S will do for what the method needs."""
    point, step, cov = solution.point, solution.verdict.step, solution.verdict.report[0]
    silent = lacks_variance(kernel.nobs, cov, point.x, point.aux, step)
    if not one_step:
        white, regular = whiten(cov)
        return white, regular & ~jnp.any(silent)
    # S is not inverted here. But a moment that the fit makes exact gives false standard errors.
    slack = 2 * jnp.abs(times(point.aux.jacobian, step)) + 16 * rounding_of_mean(point.x, point.aux)
    fitted = silent & (jnp.abs(point.aux.mean) <= slack) & jnp.any(point.aux.jacobian != 0, axis=1)
    return cov, all_finite(cov) & is_semidefinite(cov) & ~jnp.any(fitted)
