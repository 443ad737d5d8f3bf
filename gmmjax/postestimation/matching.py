"""Open a call that takes a fit, and make sure that the fit belongs to this model and these data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Mask, Tree, epsilon, is_traced, magnitude, void_unless
from gmmjax.base.errors import InputError
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.linalg import diagonal, gram, precise_basis, sandwich, times
from gmmjax.calls.binding import BoundModel, bind_model
from gmmjax.calls.options import Model
from gmmjax.diagnosis.bad_input import explain_data
from gmmjax.estimators.estimator import TILTED, Estimator
from gmmjax.estimators.weights import first_whitener
from gmmjax.inputs.parameters import flat
from gmmjax.passes.common import linearize, long_run_at
from gmmjax.passes.protocol import Backend
from gmmjax.results.fit import LIKE_PARAMETERS, Fit, require_converged, require_single

_ESTIMATE_DEPENDS_ON = (
    "names",
    "moment_names",
    "method",
    "cov_key",
    "resamples",
    "fixed",
    "obs_weights",
)
_REMEDY = "Pass the model, data and args that gave the fit."
_CAUSES = (
    "other data or another model: at its estimate, these data do not give its moments and their "
    "covariance",
    "another model, with other bounds: this model's would not give its estimate",
    "another model, with another weight or other bounds: its first step is not this model's",
)


@full_precision()
def open_fit(
    model: Model, data: Tree, fit: Fit, args: Sequence[Tree], what: str, also: Sequence[str] = ()
) -> BoundModel:
    """The call at the fit's estimate. Under a transformation, a foreign fit makes θ NaN.

    `also` names the options that do not shape the estimate, but do shape this call's result.
    """
    require_converged(fit, what)
    bound = bind_model(model, data, fit.params, args)
    _require_same_options(bound, fit, what, also)
    verdicts = bound.drive("matches", partial(_verdicts, bound.estimator), flattened(fit))
    if is_traced(verdicts):
        return bound._replace(theta=void_unless(jnp.stack(verdicts).all(), bound.theta))
    for holds, cause in zip(verdicts, _CAUSES, strict=True):
        if not holds:
            raise InputError(f"{what} was given a fit from {cause}. {_REMEDY}")
    return bound


@full_precision()
def open_any_fit(model: Model, data: Tree, fit: Fit, args: Sequence[Tree], what: str) -> BoundModel:
    """For a call that needs no estimate. A failed fit gives it a start, and fixed values."""
    require_single(fit, what)
    if is_traced(fit.status) or fit.converged:
        return open_fit(model, data, fit, args, what)
    went_on = np.isfinite(flat(fit.first_step)).all()
    bound = bind_model(model, data, fit.first_step if went_on else fit.last_iterate, args)
    _require_same_options(bound, fit, what)
    backend = bound.backend()
    if not backend.valid:
        raise InputError(explain_data(bound))
    if backend.nobs != fit.nobs:
        raise InputError(f"{what} was given a fit from other data. {_REMEDY}")
    return bound


def _require_same_options(bound: BoundModel, fit: Fit, what: str, also: Sequence[str] = ()) -> None:
    ours = bound.estimator.conventions
    by_values = ours.by_values or fit.conventions.by_values
    for option in (*_ESTIMATE_DEPENDS_ON, *also, *["solver_key"] * by_values):
        theirs = getattr(fit.conventions, option)
        if theirs != getattr(ours, option):
            raise InputError(
                f"{what} was given a fit from another model: its {option.removesuffix('_key')} is "
                f"{theirs!r}, and this model's is {getattr(ours, option)!r}. {_REMEDY}"
            )


def flattened(fit: Fit) -> Fit:
    changes: dict[str, Tree] = {name: flat(getattr(fit, name)) for name in LIKE_PARAMETERS}
    return replace(fit, **changes)


def _verdicts(estimator: Estimator, backend: Backend, fit: Fit) -> tuple[Mask, Mask, Mask]:
    return (
        _matches(estimator, backend, fit),
        _same_bounds(estimator, backend, fit),
        _same_weight(estimator, backend, fit),
    )


def _same_bounds(estimator: Estimator, backend: Backend, fit: Fit) -> Mask:
    x, (lower, upper) = (
        estimator.select(backend.theta),
        estimator.free_bounds() or (-np.inf, np.inf),
    )
    return (
        (lower <= x) & (x <= upper) & (estimator.on_bound(x) == estimator.select(fit.on_bound))
    ).all()


def _same_weight(estimator: Estimator, backend: Backend, fit: Fit) -> Mask:
    """Whether the fit's first step is this model's, where that shapes the estimate."""
    # A minimum-distance problem has a given S, so its second step does not depend on the first.
    remembered = estimator.method == "one-step" or (
        estimator.method == "two-step" and estimator.spec.row_leaves
    )
    if estimator.recipe.is_root or not remembered:
        return np.array(True)
    whitener = first_whitener(estimator.recipe, backend)[0]
    if estimator.method == "one-step":
        ours, scale = gram(whitener), magnitude(diagonal(fit.weight)) ** 0.5
        # A multiple of a weight gives the same estimate.
        gap = ours * (fit.weight.trace() / ours.trace()) - fit.weight
        return (magnitude(gap) <= epsilon() ** 0.25 * scale * scale[:, None]).all()
    if estimator.by_values:
        return np.array(fit.conventions.weight == estimator.weight)
    first = estimator.select(fit.first_step)
    at = backend.run(linearize, first)
    basis = precise_basis(times(whitener, at.jacobian) * ~estimator.on_bound(first))
    step = times(basis.solver, times(whitener, at.mean))
    errors = (
        magnitude(diagonal(sandwich(times(basis.solver, whitener), fit.moment_cov)) / fit.nobs)
        ** 0.5
    )
    slack = max(100 * fit.conventions.tol, epsilon() ** 0.25)
    return (magnitude(step) <= slack * errors + 100 * epsilon() * magnitude(first)).all()


def _matches(estimator: Estimator, backend: Backend, fit: Fit) -> Array:
    x = estimator.select(backend.theta)
    mean, spread = backend.run(linearize, x).mean, magnitude(diagonal(fit.moment_cov)) ** 0.5
    slack = 10 * epsilon() ** 0.5
    rounding = (
        1e2
        * epsilon()
        * (times(magnitude(fit.jacobian), magnitude(backend.theta)) + magnitude(mean))
    )
    same = (backend.nobs == fit.nobs) & (
        magnitude(mean - fit.moments) <= slack * spread + rounding
    ).all()
    if estimator.method not in TILTED:
        cov = long_run_at(backend, estimator.cov, x, mean, fit.bandwidth).cov
        margin = slack**0.5 * spread + rounding
        same &= (magnitude(cov - fit.moment_cov) <= slack**-0.25 * margin * margin[:, None]).all()
    return same & backend.valid


def efficient_cov(estimator: Estimator, backend: Backend, fit: Fit) -> Array:
    """The S whose inverse is the fit's efficient weight; after one step, S at the estimate."""
    if estimator.method != "two-step":
        return fit.moment_cov
    first = estimator.select(flat(fit.first_step))
    return long_run_at(backend, estimator.cov, first, backend.run(linearize, first).mean).cov
