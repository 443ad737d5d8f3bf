"""Explain a first weight, or a covariance S of the moments, that cannot be used."""

import numpy as np

from gmmjax.base.arrays import epsilon
from gmmjax.base.errors import InputError
from gmmjax.base.linalg import whiten
from gmmjax.calls.binding import BoundModel
from gmmjax.calls.options import Model
from gmmjax.diagnosis.failure import Failure
from gmmjax.diagnosis.singular import correlations, dependent_columns, how_many, unit_columns
from gmmjax.diagnosis.stops import ran_off
from gmmjax.diagnosis.words import moment_subject, named
from gmmjax.estimators.conventions import Conventions
from gmmjax.estimators.quadratic import lacks_variance, unsettled_mean
from gmmjax.estimators.weights import by_equation, first_whitener
from gmmjax.inputs.matrices import checked_symmetric
from gmmjax.passes.common import Evaluation, instrument_moments, variances

_SOLVED_INSIDE = (
    " A parameter that the function itself solves from the moments that it returns also makes them "
    "dependent. Put such a parameter in theta."
)


def _too_few(failure: Failure) -> str | None:
    clusters, size = failure.fit.clusters, len(failure.moments)
    count, unit = (failure.fit.nobs, "rows") if clusters is None else (clusters, "clusters")
    if count > size or failure.fit.conventions.rows is None:
        return None
    return (
        f"There are {count} {unit} and {size} moments, and inverting their covariance takes "
        f'more {unit} than moments. Use fewer moments, or method="one-step" with a fixed '
        "weight."
    )


def singular_targets(failure: Failure) -> str | None:
    """A covariance of targets that this model's weight would invert, and cannot."""
    estimator = failure.estimator
    if (leaf := estimator.spec.given_covariance) is None:
        return None
    cov = np.asarray(failure.bound.sample.observations.columns[leaf])
    if estimator.weight == "diagonal" and (exact := np.diag(cov) == 0).any():
        return (
            f"{moment_subject(failure.moments, exact)} has a target with no variance, so its "
            "diagonal weight is infinite. Drop it, or give the weight as a matrix."
        )
    if estimator.method == "one-step" or whiten(cov)[1]:
        return None
    surplus = dependent_columns(correlations(cov))[1]
    return (
        "The efficient weight inverts the covariance of the targets, which is not positive "
        f"definite: it has rank {len(cov) - len(surplus)} of {len(cov)}. Use "
        f'method="one-step" with weight="diagonal", or drop {how_many(failure.moments, surplus)}.'
    )


def require_steady_variances(model: Model, bound: BoundModel) -> None:
    """For a fit that ended with `INVALID_WEIGHT`: a diagonal one was valid until S moved."""
    recipe = bound.estimator.recipe
    if recipe.diagonal and first_whitener(recipe, bound.backend())[1]:
        raise moving_variances(model._form._support.name, bound.estimator.conventions)


def moving_variances(form: str, about: Conventions, otherwise: str = "") -> InputError:
    weighted = " and obs_weights" * (about.obs_weights is not None)
    return InputError(
        f'weight="diagonal" cannot be combined with {form}{weighted} here: the centred S moves '
        f"with the parameters, so that 1/diag(S) would depend on the start{otherwise}. It takes "
        "moments that are data less a function of the parameters, without obs_weights. For others "
        "pass a matrix, such as np.diag(1 / np.diag(fit.moment_cov)) from a first fit."
    )


def _invalid_diagonal(failure: Failure) -> str:
    spreads = failure.backend.run(variances, failure.found.x, cov=failure.estimator.cov.rule)
    return (
        f"{moment_subject(failure.moments, ~(np.isfinite(spreads) & (spreads > 0)))} has no "
        f'positive variance beyond rounding at {failure.where}, so weight="diagonal" cannot invert '
        "it. If it is far from zero there, start nearer the data. Otherwise remove it, or pass a "
        "matrix."
    )


def invalid_weight(failure: Failure) -> str:
    if failure.estimator.recipe.diagonal:
        return _invalid_diagonal(failure)
    if failure.estimator.weight != "2sls":
        try:
            checked_symmetric(np.asarray(failure.backend.weight), "The weight", definite=False)
        except InputError as error:
            return str(error)
        return "The weight must be symmetric and positive semi-definite. Check how it is computed."
    gram, selection = failure.backend.run(instrument_moments), failure.estimator.spec.selection
    if not np.isfinite(gram).all():
        return "The instruments are too large to square. Rescale them."
    if selection is None and failure.fit.nobs < len(gram):
        return _too_few(failure) or ""
    gram = gram if selection is None else by_equation(gram, selection)
    names, (dependent, surplus) = (
        failure.moments[: len(gram)],
        dependent_columns(correlations(gram)),
    )
    if not np.diag(gram)[dependent].any():
        return (
            f"The instrument of moment {named(names, dependent)} is zero in every row. Remove it."
        )
    constant = names[0].endswith("const") and dependent[0] and dependent.sum() == 2
    return (
        f"The instruments of the moments {named(names, dependent)} are linearly dependent, so "
        f"Z'Z is singular. Remove {how_many(names, surplus)}"
        f"{': the constant is given twice' * bool(constant)}. If they are only nearly "
        "dependent, as powers of one variable can be, subtract their means."
    )


def singular_covariance(failure: Failure) -> str:
    found, cov = failure.found, failure.found.moment_cov
    if few := failure.estimator.cov.explain_too_few(int(failure.fit.nobs), len(cov)):
        return few
    if failure.fit.clusters == 1:
        return "All rows are in one cluster, which leaves no variance. Check the labels."
    if not np.isfinite(cov).all():
        return (
            f"The covariance S of the moments is not finite at {failure.where}. Rescale the "
            f"moments.{_not_finite_cause(failure)}"
        )
    whitened = found.whitener @ found.jacobian
    size = np.abs(whitened).max(axis=0)
    step = np.linalg.lstsq(unit_columns(whitened), found.whitener @ found.mean)[0] / size
    at, step = Evaluation(found.mean, found.jacobian), np.nan_to_num(step)
    silent = np.asarray(lacks_variance(failure.fit.nobs, cov, found.x, at, step))
    if silent.any() and (cause := ran_off(failure)):
        return cause
    if silent.all() and (np.abs(found.mean) <= unsettled_mean(found.x, at, step)).all():
        return (
            f"The model fits the data exactly at {failure.where}: no moment has any variance, so "
            "there is no efficient weight and no standard error. The estimate is in the "
            "exception's .fit.first_step. Check for noise-free data, an identity, or an "
            f"outcome that the regressors predict perfectly.{_solved_inside(failure)}"
        )
    values = np.linalg.eigvalsh(correlations(cov))
    if values[0] < -(epsilon() ** 0.5) and not silent.any():
        return failure.estimator.cov.explain_indefinite(failure.fit.clusters)
    if failure.estimator.method != "one-step" and (few := _too_few(failure)):
        return few
    if silent.any():
        return (
            f"{moment_subject(failure.moments, silent)} has no variance at {failure.where}, so S "
            "is singular. A dummy that is 1 in a single row or cluster does this, as does a "
            "moment that reads no data. Remove it, with its parameter if it has one; "
            f"fit.delta gives functions of the parameters.{_solved_inside(failure)}"
        )
    if values[0] > epsilon() ** 0.7:
        return (
            f"The covariance of the estimates is not positive at {failure.where}. Use "
            'vcov="sandwich"; with small_sample, there must be more rows than parameters and '
            "at least two clusters."
        )
    dependent, surplus = dependent_columns(correlations(cov))
    return (
        f"The moments {named(failure.moments, dependent)} are linearly dependent at "
        f"{failure.where}, so their covariance S is singular: it has rank "
        f"{len(cov) - len(surplus)} of {len(cov)}. "
        f'Remove {how_many(failure.moments, surplus)}, or use method="one-step", which does not '
        f"invert S.{_solved_inside(failure)}"
    )


def _solved_inside(failure: Failure) -> str:
    spec = failure.estimator.spec
    whole = spec.resampling or (spec.cautions and not spec.per_row)
    return _SOLVED_INSIDE if whole else ""


def _not_finite_cause(failure: Failure) -> str:
    if failure.estimator.spec.resampling:
        return (
            " The function must also be finite on every resample of the data, in which a rare "
            "category may be absent."
        )
    advice = failure.estimator.cov.explain_not_finite()
    return "" if advice is None else f" {advice}"
