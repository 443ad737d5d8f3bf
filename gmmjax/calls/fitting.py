"""The whole estimator as one function: passes over a sample in, a Fit out."""

from dataclasses import replace

import jax
import numpy as np

from gmmjax.base.arrays import Array, all_finite, safe_sqrt, void_unless, working_dtype
from gmmjax.base.linalg import diagonal, transposed
from gmmjax.base.status import Status, first_status
from gmmjax.estimators.estimator import Estimate, Estimator
from gmmjax.estimators.search import search
from gmmjax.inference.variance import infer
from gmmjax.passes.protocol import Backend
from gmmjax.results.fit import LIKE_PARAMETERS, Fit
from gmmjax.results.hypothesis import j_test


def estimate(estimator: Estimator, backend: Backend) -> tuple[Fit, Estimate]:
    """The fit has flat parameters, and any lanes last."""
    about = estimator.conventions
    found = search(estimator, backend)
    inferred = infer(estimator, backend, found, about.vcov, about.small_sample)
    variances = diagonal(inferred.vcov)
    sound = all_finite(inferred.vcov, lanes=backend.lanes) & (variances >= 0).all(axis=0)
    status = first_status(
        (found.status != Status.CONVERGED, found.status), (~sound, Status.SINGULAR_COVARIANCE)
    )
    x = estimator.embed(found.x, backend.theta)
    params, errors, vcov, criterion, j_statistic, sensitivity = void_unless(
        status == Status.CONVERGED,
        (
            x,
            estimator.widen(safe_sqrt(variances)),
            estimator.widen(transposed(estimator.widen(inferred.vcov))),
            inferred.criterion,
            inferred.j_statistic,
            estimator.widen(inferred.sensitivity),
        ),
    )
    fit = Fit(
        params=params,
        std_errors=errors,
        first_step=void_unless(found.stages > 0, estimator.embed(found.first, backend.theta)),
        last_iterate=x,
        on_bound=estimator.widen(estimator.on_bound(found.x)),
        vcov=vcov,
        criterion=criterion,
        j_test=j_test(about, j_statistic, inferred.df),
        moments=found.mean,
        jacobian=transposed(estimator.widen(transposed(found.jacobian))),
        weight=inferred.weight,
        moment_cov=found.moment_cov,
        sensitivity=sensitivity,
        nobs=_whole(backend.nobs),
        status=status,
        steps=found.steps,
        bandwidth=found.bandwidth if estimator.cov.has_bandwidth else None,
        clusters=None if inferred.clusters is None else _whole(inferred.clusters),
        df=inferred.df,
        conventions=replace(about, device=backend.platform),
    )
    return fit, found


def shaped(estimator: Estimator, fit: Fit) -> Fit:
    """One fit, with its parameters shaped like the start."""
    return replace(fit, **{n: estimator.layout.unravel(getattr(fit, n)) for n in LIKE_PARAMETERS})


def blank_fit(estimator: Estimator) -> Fit:
    """A flat fit of zeros, which gives the shapes and types without tracing the estimator."""
    k, l, about = estimator.size, len(estimator.conventions.moment_names), estimator.conventions

    def real(*shape: int) -> np.ndarray:
        return np.zeros(shape, working_dtype())

    whole = _whole(real())
    return Fit(
        **dict.fromkeys(("params", "std_errors", "first_step", "last_iterate"), real(k)),
        on_bound=np.zeros(k, bool),
        vcov=real(k, k),
        criterion=real(),
        j_test=j_test(about, real(), real()),
        moments=real(l),
        jacobian=real(l, k),
        weight=real(l, l),
        moment_cov=real(l, l),
        sensitivity=real(k, l),
        nobs=whole,
        status=np.zeros((), np.int32),
        steps=whole,
        bandwidth=real() if estimator.cov.has_bandwidth else None,
        clusters=whole if estimator.cov.clustered else None,
        df=real() if about.small_sample or about.cosine else None,
        conventions=about,
    )


def _whole(count: Array) -> Array:
    return count.round().astype(jax.dtypes.canonicalize_dtype(int))
