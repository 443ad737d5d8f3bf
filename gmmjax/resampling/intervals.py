"""Intervals and p-values from the draws that converged, as plain arrays."""

import numpy as np

from gmmjax.base.arrays import Array

METHODS = ("studentized", "symmetric", "percentile")
MANY_FAILURES = 0.05


def quantiles(draws: np.ndarray, probabilities: Array | float | list[float]) -> np.ndarray:
    """The order statistic of rank (B + 1)·p, as the bootstrap's theory has it."""
    return np.asarray(np.quantile(draws, probabilities, axis=0, method="weibull"))


def share_beyond(draws: Array, observed: Array) -> Array:
    """A p-value that counts the sample itself."""
    return (1 + np.sum(draws >= observed, axis=0)) / (1 + len(draws))


def cautions(share_failed: float, draws: int, level: float) -> list[str]:
    """What a summary must say of intervals at this level from this many draws."""
    notes = []
    if share_failed > MANY_FAILURES:
        notes.append(
            "Many draws failed. The rest are not a random sample, so treat the bootstrap's "
            "figures with care."
        )
    if (draws + 1) * (1 - level) < 2 - 1e-9:
        notes.append("There are too few draws for this level: the intervals are too short.")
    return notes


def studentized(gaps: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """t* = (θ* - θ̂)/se*, and zero for a parameter that is fixed."""
    return np.asarray(np.divide(gaps, errors, out=np.zeros_like(gaps), where=errors > 0))


def reaches(method: str, levels: Array | float, gaps: np.ndarray, tstats: np.ndarray) -> np.ndarray:
    """(2, *levels, k): both ends less the estimate, in standard errors unless by percentile."""
    tails = np.array([(1 - levels) / 2, (1 + levels) / 2])
    if method == "symmetric":
        return np.multiply.outer([-1, 1], quantiles(np.abs(tstats), levels))
    return quantiles(gaps, tails) if method == "percentile" else -quantiles(tstats, tails[::-1])
