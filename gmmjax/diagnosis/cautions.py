"""What a converged fit must be told with: reasons why its numbers may mislead."""

import numpy as np

from gmmjax.base.arrays import epsilon
from gmmjax.base.errors import warn
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.linalg import diagonal
from gmmjax.calls.binding import BoundModel
from gmmjax.covariance.independent import Robust
from gmmjax.diagnosis.codes import repeated_codes
from gmmjax.diagnosis.decisive import decisive_row
from gmmjax.diagnosis.singular import correlations
from gmmjax.diagnosis.words import moment_subject
from gmmjax.estimators.estimator import Estimate
from gmmjax.estimators.quadratic import lacks_variance
from gmmjax.inference.j_size import size_caution
from gmmjax.passes.common import Evaluation, long_run_at
from gmmjax.results.fit import Fit

# Rounding that may move an estimate by more standard errors than this is reported.
_ROUNDING = 0.1


@full_precision()
def cautions_for(bound: BoundModel, fit: Fit, found: Estimate) -> list[str]:
    """Warn of each reason, and return them all for the summary."""
    said = [
        _constant_moments(bound, fit, found),
        repeated_codes(bound, fit) or decisive_row(bound, fit),
        lost_digits(fit),
    ]
    size = _size_of_j(bound, fit)
    # One step is the way out of a noisy S, and only the J beside it suffers.
    for caution in filter(None, said if bound.estimator.method == "one-step" else [*said, size]):
        warn(caution)
    return list(filter(None, [*said, size]))


def _size_of_j(bound: BoundModel, fit: Fit) -> str | None:
    if np.isnan(fit.j_test.statistic):
        return None
    bandwidth = None if fit.bandwidth is None else float(fit.bandwidth)
    clusters = None if fit.clusters is None else int(fit.clusters)
    return size_caution(bound.estimator, int(fit.nobs), bandwidth, clusters)


def _constant_moments(bound: BoundModel, fit: Fit, found: Estimate) -> str | None:
    """After one step, or with S not centred, such a moment does not make the fit fail."""
    estimator, cov = bound.estimator, found.moment_cov
    if not estimator.spec.row_leaves or (estimator.method != "one-step" and _is_centred(bound)):
        return None
    moving = (found.jacobian != 0).any(axis=1)
    # A constant moment's uncentred variance is some multiple of its square.
    if not _is_centred(bound) and (moving & (found.mean**2 * fit.nobs >= diagonal(cov) / 2)).any():
        cov = long_run_at(bound.backend(), Robust(), found.x, found.mean).cov
    at = Evaluation(found.mean, found.jacobian)
    silent = np.asarray(lacks_variance(fit.nobs, cov, found.x, at, 0 * found.x) & moving)
    if not silent.any():
        return None
    return (
        f"{moment_subject(fit.moment_names, silent)} has no variance: it is the same in every row, "
        "so the standard errors treat it as known exactly. If it holds a sample mean or another "
        "estimate, they are too small. Write each row's own term, or use gj.Aggregate."
    )


def _is_centred(bound: BoundModel) -> bool:
    return bool(bound.estimator.cov.center)


def lost_digits(fit: Fit) -> str | None:
    """Rounding S moves its inverse by ε·cond(S), and an efficient estimate by that times √J."""
    about = fit.conventions
    if about.precision != "float32" or about.method == "one-step" or not about.overidentification:
        return None
    values = np.linalg.eigvalsh(correlations(np.asarray(fit.moment_cov, float)))
    bound = epsilon() * values[-1] / abs(values[0]) * max(float(fit.criterion), 1) ** 0.5
    if bound < _ROUNDING:
        return None
    return (
        "In float32 these moments are so nearly collinear that rounding S may move an estimate, or "
        f"a bootstrap draw, by up to {bound:.1g} standard errors. Subtract the instruments' means, "
        "which changes no efficient estimate, or use float64."
    )
