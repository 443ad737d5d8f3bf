"""Open a call that takes a fit, and make sure that the fit belongs to this model and these data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np

from gmmjax.base.ambient import full_precision
from gmmjax.base.arrays import Array, Mask, Tree, epsilon, is_traced, magnitude, void_unless
from gmmjax.base.errors import InputError
from gmmjax.base.linalg import diagonal, gram, precise_basis, sandwich, times
from gmmjax.calls.binding import Call, open_call
from gmmjax.calls.options import Model
from gmmjax.estimators.estimator import TILTED, Estimator
from gmmjax.estimators.weights import first_white
from gmmjax.inputs.parameters import flat
from gmmjax.passes.common import linearize, spread_at
from gmmjax.passes.protocol import Passes
from gmmjax.results.fit import LIKE_PARAMETERS, Fit, require_converged

_ESTIMATE_DEPENDS_ON = ("names", "moment_names", "method", "cov", "fixed", "obs_weights")
_CAUSES = (
    "other data or another model: at its estimate, these data do not give its moments and their "
    "covariance",
    "another model, with other bounds: this model's would not give its estimate",
    "another model, with another weight or other bounds: its first step is not this model's",
)


@full_precision()
def open_fit(
    model: Model, data: Tree, fit: Fit, args: Sequence[Tree], what: str, also: Sequence[str] = ()
) -> Call:
    """The call at the fit's estimate. Under a transformation, a foreign fit makes θ NaN.

    `also` names the options that do not shape the estimate, but do shape this call's result.
    """
    require_converged(fit, what)
    call = open_call(model, data, fit.params, args)
    ours = call.estimator.conventions
    remedy = "Pass the model, data and args that gave the fit."
    by_values = "derivative-free" in (ours.solver, fit.conventions.solver)
    for option in (*_ESTIMATE_DEPENDS_ON, *also, *["solver"] * by_values):
        theirs = getattr(fit.conventions, option)
        if theirs != getattr(ours, option):
            raise InputError(
                f"{what} was given a fit from another model: its {option} is {theirs!r}, and this "
                f"model's is {getattr(ours, option)!r}. {remedy}"
            )
    verdicts = call.drive("matches", partial(_verdicts, call.estimator), flattened(fit))
    if is_traced(verdicts):
        return call._replace(theta=void_unless(jnp.stack(verdicts).all(), call.theta))
    for holds, cause in zip(verdicts, _CAUSES, strict=True):
        if not holds:
            raise InputError(f"{what} was given a fit from {cause}. {remedy}")
    return call


def flattened(fit: Fit) -> Fit:
    changes: dict[str, Tree] = {name: flat(getattr(fit, name)) for name in LIKE_PARAMETERS}
    return replace(fit, **changes)


def _verdicts(estimator: Estimator, passes: Passes, fit: Fit) -> tuple[Mask, Mask, Mask]:
    return (
        _matches(estimator, passes, fit),
        _same_bounds(estimator, passes, fit),
        _same_weight(estimator, passes, fit),
    )


def _same_bounds(estimator: Estimator, passes: Passes, fit: Fit) -> Mask:
    x, (lower, upper) = estimator.select(passes.theta), estimator.free_bounds() or (-np.inf, np.inf)
    return (
        (lower <= x) & (x <= upper) & (estimator.on_bound(x) == estimator.select(fit.on_bound))
    ).all()


def _same_weight(estimator: Estimator, passes: Passes, fit: Fit) -> Mask:
    """Whether the fit's first step is this model's, where that shapes the estimate."""
    # The S of a distance is given, so its second step forgets the first.
    remembered = estimator.method == "one-step" or (
        estimator.method == "two-step" and estimator.program.row_leaves
    )
    if estimator.recipe.is_root or not remembered:
        return np.array(True)
    white = first_white(estimator.recipe, passes)[0]
    if estimator.method == "one-step":
        ours, scale = gram(white), magnitude(diagonal(fit.weight)) ** 0.5
        # A multiple of a weight gives the same estimate.
        gap = ours * (fit.weight.trace() / ours.trace()) - fit.weight
        return (magnitude(gap) <= epsilon() ** 0.25 * scale * scale[:, None]).all()
    if estimator.by_values:
        return np.array(fit.conventions.weight == estimator.weight)
    first = estimator.select(fit.first_step)
    at = passes.run(linearize, first)
    basis = precise_basis(times(white, at.jacobian) * ~estimator.on_bound(first))
    step = times(basis.solver, times(white, at.mean))
    errors = (
        magnitude(diagonal(sandwich(times(basis.solver, white), fit.moment_cov)) / fit.nobs) ** 0.5
    )
    slack = max(100 * fit.conventions.tol, epsilon() ** 0.25)
    return (magnitude(step) <= slack * errors + 100 * epsilon() * magnitude(first)).all()


def _matches(estimator: Estimator, passes: Passes, fit: Fit) -> Array:
    x = estimator.select(passes.theta)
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
    if estimator.method not in TILTED:
        cov = spread_at(passes, estimator.cov, x, mean, fit.bandwidth).cov
        margin = slack**0.5 * spread + rounding
        same &= (magnitude(cov - fit.moment_cov) <= slack**-0.25 * margin * margin[:, None]).all()
    return same & passes.valid


def efficient_cov(estimator: Estimator, passes: Passes, fit: Fit) -> Array:
    """The S whose inverse is the fit's efficient weight; after one step, S at the estimate."""
    if estimator.method != "two-step":
        return fit.moment_cov
    first = estimator.select(flat(fit.first_step))
    return spread_at(passes, estimator.cov, first, passes.run(linearize, first).mean).cov
