"""Explain each status that the estimator can end in."""

from collections.abc import Callable

import numpy as np

from gmmjax.base.jax_settings import full_precision
from gmmjax.base.status import Status
from gmmjax.calls.binding import BoundModel
from gmmjax.diagnosis import stops
from gmmjax.diagnosis.codes import repeated_codes
from gmmjax.diagnosis.decisive import decisive_row
from gmmjax.diagnosis.failure import Failure
from gmmjax.diagnosis.not_finite import explain_not_finite
from gmmjax.diagnosis.unidentified import nowhere_identified, unidentified
from gmmjax.diagnosis.weights import invalid_weight, singular_covariance, singular_targets
from gmmjax.estimators.estimator import Estimate
from gmmjax.results.fit import Fit


@full_precision()
def explain_failure(bound: BoundModel, fit: Fit, found: Estimate) -> str:
    status = Status(int(fit.status))
    with np.errstate(all="ignore"):
        failure = Failure(bound, fit, found)
        cause = singular_targets(failure)
        if cause is None and status in _STOPPED_SHORT:
            cause = nowhere_identified(failure)
        cause = cause or _EXPLANATIONS[status](failure)
        said = cause, repeated_codes(bound, fit) or decisive_row(bound, fit)
    return f"{' '.join(filter(None, said))} [Status.{status.name}]"


def _values(failure: Failure) -> str:
    return explain_not_finite(failure.bound, failure.found.mean)


def _derivatives(failure: Failure) -> str:
    return explain_not_finite(failure.bound, failure.found.mean, failure.found.jacobian)


def _cycle(failure: Failure) -> str:
    return (
        f"Iterated GMM does not settle: after {failure.found.stages} updates of the weight it "
        f'still cycles or drifts, last at {failure.where}. Use method="two-step".'
    )


def _hull(failure: Failure) -> str:
    return (
        "Zero is outside the convex hull of the moments at the two-step estimate "
        f"({failure.where}), so no probabilities on the observations satisfy them. The model is "
        f"far from the data, or {failure.fit.nobs} rows are too few for {len(failure.moments)} "
        'moments. Use method="cue" or "two-step", or fewer moments.'
    )


_STOPPED_SHORT = (Status.RANK_DEFICIENT, Status.MAX_STEPS, Status.STALLED, Status.NOT_A_MINIMUM)
_EXPLANATIONS: dict[Status, Callable[[Failure], str]] = {
    Status.NONFINITE_MOMENTS: _values,
    Status.NONFINITE_JACOBIAN: _derivatives,
    Status.INVALID_WEIGHT: invalid_weight,
    Status.SINGULAR_COVARIANCE: singular_covariance,
    Status.RANK_DEFICIENT: unidentified,
    Status.MAX_STEPS: stops.out_of_steps,
    Status.STALLED: stops.stalled,
    Status.NOT_A_MINIMUM: stops.saddle,
    Status.NOT_SMOOTH: stops.jumps,
    Status.CYCLING: _cycle,
    Status.OUTSIDE_HULL: _hull,
}
