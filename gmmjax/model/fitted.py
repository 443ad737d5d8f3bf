"""Open a call that takes a fit, and make sure that the fit belongs to this model and these data."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import epsilon, is_traced, void_unless
from gmmjax.base.errors import InputError
from gmmjax.base.linalg import times, whiten
from gmmjax.covariance.protocol import At, moment_cov
from gmmjax.estimators.plan import TILTED, Estimate, Plan
from gmmjax.estimators.tilted import Dual
from gmmjax.estimators.weights import first_white
from gmmjax.inputs.parameters import flat
from gmmjax.inputs.sample import Sample
from gmmjax.model.call import Call, open_call
from gmmjax.model.fit import Fit, require_converged

_ESTIMATE_DEPENDS_ON = ("names", "moment_names", "method", "cov", "fixed", "obs_weights")


def open_fit(model: Any, data: Any, fit: Fit, args: Any, what: str) -> Call:
    """The call at the fit's estimate. Under a transformation, a foreign fit makes θ NaN."""
    require_converged(fit, what)
    call = open_call(model, data, fit.params, args)
    plan, ours = call.prepared.plan, call.prepared.estimator.conventions
    remedy = "Pass the model, data and args that gave the fit."
    for option in _ESTIMATE_DEPENDS_ON:
        theirs = getattr(fit.conventions, option)
        if theirs != getattr(ours, option):
            raise InputError(
                f"{what} was given a fit from another model: its {option} is {theirs!r}, and this "
                f"model's is {getattr(ours, option)!r}. {remedy}"
            )
    matches = run(call, "matches", lambda *inputs: _matches(plan, *inputs), fit)
    if is_traced(matches):
        return call._replace(theta=void_unless(matches, call.theta))
    if not matches:
        raise InputError(
            f"{what} was given a fit from other data or another model: at its estimate, these data "
            f"do not give its moments and their covariance. {remedy}"
        )
    return call


def run(call: Call, key: Hashable, function: Callable[..., Any], *more: Any) -> Any:
    """``function(sample, theta, *more)``, compiled once for each key."""
    return call.prepared.compiled(key, function)(call.sample, call.theta, *more)


def _matches(plan: Plan, sample: Sample, theta: jax.Array, fit: Fit) -> jax.Array:
    kernel, x = plan.kernel(sample, theta), plan.select(theta)
    mean, spread = kernel.mean(x), jnp.sqrt(jnp.abs(jnp.diag(fit.moment_cov)))
    slack = 10 * epsilon() ** 0.5
    rounding = 1e2 * epsilon() * (times(jnp.abs(fit.jacobian), jnp.abs(theta)) + jnp.abs(mean))
    same = (kernel.nobs == fit.nobs) & jnp.all(
        jnp.abs(mean - fit.moments) <= slack * spread + rounding
    )
    if plan.method not in TILTED:
        cov = moment_cov(plan.cov, At(kernel, x, mean, fit.bandwidth))
        margin = slack**0.5 * spread + rounding
        same &= jnp.all(jnp.abs(cov - fit.moment_cov) <= slack**-0.25 * margin * margin[:, None])
    return jnp.asarray(same & kernel.valid(mean))


def efficient_cov(plan: Plan, sample: Sample, theta: jax.Array, fit: Fit) -> jax.Array:
    """The S whose inverse is the fit's efficient weight; after one step, S at the estimate."""
    if plan.method != "two-step":
        return jnp.asarray(fit.moment_cov)
    kernel, first = plan.kernel(sample, theta), plan.select(flat(fit.first_step))
    return moment_cov(plan.cov, At(kernel, first, kernel.mean(first)))


def as_estimate(plan: Plan, sample: Sample, theta: jax.Array, fit: Fit) -> Estimate:
    """What the estimator found, recovered from the fit without solving again."""
    kernel, x, first = (
        plan.kernel(sample, theta),
        plan.select(theta),
        plan.select(flat(fit.first_step)),
    )
    white = whiten(efficient_cov(plan, sample, theta, fit))[0]
    if plan.method == "one-step":
        balanced = jnp.diag(jax.lax.rsqrt(jnp.diag(fit.moment_cov)))
        white = balanced if plan.exactly_identified else first_white(plan, sample, kernel, theta)[0]
    multiplier = jnp.zeros(kernel.size)
    if plan.method in TILTED:
        multiplier = Dual(kernel, plan.method).solve(*jax.lax.stop_gradient((x, multiplier)))[0]
    lower, upper = plan.free_bounds or (-jnp.inf, jnp.inf)
    return Estimate(
        x=x,
        first=first,
        mean=fit.moments,
        jacobian=plan.select(fit.jacobian.T).T,
        moment_cov=fit.moment_cov,
        white=white,
        bandwidth=jnp.asarray(jnp.nan if fit.bandwidth is None else fit.bandwidth),
        multiplier=multiplier,
        objective=fit.criterion,
        first_criterion=jnp.asarray(jnp.nan),
        held=(x <= lower) | (x >= upper),
        first_held=(first <= lower) | (first >= upper),
        status=fit.status,
        stages=fit.steps,
        steps=fit.steps,
    )
