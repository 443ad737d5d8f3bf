"""When S rests on few terms beside the number of moments, J is far from χ²."""

import math

from gmmjax.estimators.estimator import Estimator

_NORMAL_CRITICAL = 1.6449  # of one tail at 5%
_TOO_OFTEN = 0.2
_UNCORRECTED = ("sandwich", "efficient", "weight")  # these take the estimated weight as known


def size_of_j(restrictions: int, terms: float, centred: bool) -> float:
    """How often the 5% test rejects a true model, if S is a mean of this many normal squares.

    With a centred S, J is then Hotelling's T². With an uncentred one it is T²/(1 + T²/terms),
    which stays below the number of terms.
    The tails are those of Wilson and Hilferty (1931), since SciPy is slow to import.
    """
    rest, first = terms - restrictions, 2 / (9 * restrictions)
    critical = restrictions * (1 - first + _NORMAL_CRITICAL * first**0.5) ** 3
    if rest < 1 or (not centred and critical >= terms):
        return float(centred)
    critical = critical if centred else critical / (1 - critical / terms)
    root, second = (critical * rest / (terms * restrictions)) ** (1 / 3), 2 / (9 * rest)
    z = ((1 - second) * root - (1 - first)) / (first + second * root**2) ** 0.5
    return math.erfc(z / 2**0.5) / 2


def size_caution(
    estimator: Estimator, rows: int, bandwidth: float | None = None, clusters: int | None = None
) -> str | None:
    excess, centred = estimator.conventions.overidentification, estimator.cov.center
    terms = estimator.cov.effective_terms(rows, bandwidth, clusters)
    if terms is None or excess < 1:
        return None
    size = size_of_j(excess, terms, centred)
    if size <= _TOO_OFTEN if centred else size > 0:
        return None
    uncorrected = estimator.method != "one-step" and estimator.conventions.vcov in _UNCORRECTED
    often = f"in roughly {round(20 * size) * 5}% of samples" if size < 0.9 else "nearly always"
    return (
        f"S is worth about {terms:.0f} independent terms, too few for {excess} overidentifying "
        f"restriction{'s' * (excess > 1)}. The J test at 5% then rejects a true model "
        f"{often if centred else 'almost never, and has little power against a false one'}"
        f"{', and the standard errors are too small' * uncorrected}. "
        "Use fewer moments."
    )
