"""Open a call that takes a fit, and make sure that the fit belongs to this model and these data."""

from collections.abc import Sequence
from functools import partial

from gmmjax.base.arrays import Array, Tree, epsilon, is_traced, magnitude, void_unless
from gmmjax.base.errors import InputError
from gmmjax.base.linalg import diagonal, times
from gmmjax.calls.call import Call, open_call
from gmmjax.calls.options import Model
from gmmjax.estimators.plan import TILTED, Plan
from gmmjax.inputs.parameters import flat
from gmmjax.passes.common import linearize, spread_at
from gmmjax.passes.protocol import Passes
from gmmjax.results.fit import Fit, require_converged

_ESTIMATE_DEPENDS_ON = ("names", "moment_names", "method", "cov", "fixed", "obs_weights")


def open_fit(model: Model, data: Tree, fit: Fit, args: Sequence[Tree], what: str) -> Call:
    """The call at the fit's estimate. Under a transformation, a foreign fit makes θ NaN."""
    require_converged(fit, what)
    call = open_call(model, data, fit.params, args)
    ours = call.prepared.pipeline.conventions
    remedy = "Pass the model, data and args that gave the fit."
    for option in _ESTIMATE_DEPENDS_ON:
        theirs = getattr(fit.conventions, option)
        if theirs != getattr(ours, option):
            raise InputError(
                f"{what} was given a fit from another model: its {option} is {theirs!r}, and this "
                f"model's is {getattr(ours, option)!r}. {remedy}"
            )
    matches = call.drive("matches", partial(_matches, call.plan), fit)
    if is_traced(matches):
        return call._replace(theta=void_unless(matches, call.theta))
    if not matches:
        raise InputError(
            f"{what} was given a fit from other data or another model: at its estimate, these data "
            f"do not give its moments and their covariance. {remedy}"
        )
    return call


def _matches(plan: Plan, passes: Passes, fit: Fit) -> Array:
    x = plan.select(passes.theta)
    mean, spread = passes.run(linearize, x).mean, magnitude(diagonal(fit.moment_cov)) ** 0.5
    slack = 10 * epsilon() ** 0.5
    rounding = (
        1e2
        * epsilon()
        * (times(magnitude(fit.jacobian), magnitude(passes.theta)) + magnitude(mean))
    )
    same = (passes.nobs == fit.nobs) & (
        magnitude(mean - fit.moments) <= slack * spread + rounding
    ).all()
    if plan.method not in TILTED:
        cov = spread_at(passes, plan.cov, x, mean, fit.bandwidth).cov
        margin = slack**0.5 * spread + rounding
        same &= (magnitude(cov - fit.moment_cov) <= slack**-0.25 * margin * margin[:, None]).all()
    return same & passes.valid


def efficient_cov(plan: Plan, passes: Passes, fit: Fit) -> Array:
    """The S whose inverse is the fit's efficient weight; after one step, S at the estimate."""
    if plan.method != "two-step":
        return fit.moment_cov
    first = plan.select(flat(fit.first_step))
    return spread_at(passes, plan.cov, first, passes.run(linearize, first).mean).cov
