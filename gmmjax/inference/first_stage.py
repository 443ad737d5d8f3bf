"""The strength of the instruments in a linear IV model. NumPy only: shapes follow the data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import Array, epsilon


class FirstStage(NamedTuple):
    """An F statistic for each endogenous regressor, and the test of rank for them all."""

    endogenous: np.ndarray  # a mask over the regressors
    f_statistics: list[float]
    rank_statistic: float  # Kleibergen and Paap's (2006) rk Wald statistic
    rank_df: int
    rank_f: float


def _basis(matrix: Array) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix)[0])


def first_stage(
    x: Array,
    z: Array,
    nobs: float,
    long_run: Callable[[Array, Array], Array],
) -> FirstStage | None:
    """For regressors x and instruments z; `long_run(u, z)` is S for the moments u·z.

    An F statistic is the Wald statistic over the number of excluded instruments, times
    (n - l)/n, so that the homoskedastic ones are the classical F and Cragg and Donald's.
    """
    span = _basis(z)
    errors = x - span @ (span.T @ x)
    endogenous = np.linalg.norm(errors, axis=0) > epsilon() ** 0.5 * np.linalg.norm(x, axis=0)
    if not endogenous.any():
        return None
    included = _basis(x[:, ~endogenous])
    rotation = np.linalg.qr(span.T @ included, mode="complete")[0]
    excluded = span @ rotation[:, included.shape[1] :]
    regressors = x[:, endogenous] - included @ (included.T @ x[:, endogenous])

    def wald(regressor: Array, instruments: np.ndarray) -> float:
        slopes = instruments.T @ regressor
        cov = nobs * long_run(regressor - excluded @ (excluded.T @ regressor), instruments)
        values, vectors = np.linalg.eigh(cov)
        if values[0] <= epsilon() ** 0.7 * values[-1]:
            return np.nan
        return float(np.sum((vectors.T @ slopes) ** 2 / values))

    # The rank test is a Wald test on the combination of regressors that is predicted worst.
    canonical = _basis(regressors)
    left, _, right = np.linalg.svd(excluded.T @ canonical)
    weakest = left[:, canonical.shape[1] - 1 :]
    statistic = wald(canonical @ right[-1], excluded @ weakest)
    to_f = (nobs - z.shape[1]) / nobs / excluded.shape[1]
    f_statistics = [wald(column, excluded) * to_f for column in regressors.T]
    return FirstStage(endogenous, f_statistics, statistic, weakest.shape[1], statistic * to_f)
