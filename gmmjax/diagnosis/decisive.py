"""Find a row that by itself decides a fit, such as a spreadsheet's totals."""

import numpy as np

from gmmjax.base.arrays import Array
from gmmjax.base.jax_settings import full_precision
from gmmjax.calls.binding import BoundModel
from gmmjax.calls.fitting import estimate
from gmmjax.diagnosis.words import row_name
from gmmjax.report.tables import number
from gmmjax.results.fit import Fit

_LEAST_ROWS, _TAIL = 12, 20
# A row is a suspect if a Pareto tail, fitted to the next largest values, makes it this unlikely.
_CHANCE = 1e-5
# Beyond this many numbers only the first and last rows are screened, where totals stand.
_MOST_NUMBERS = 1 << 17
_MOVE, _STRETCH = 2.0, 3.0  # of the estimate in standard errors, and of those errors


def _screened(columns: list[Array]) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, and their values as (series, rows)."""
    length, width = len(columns[0]), sum(column[0].size for column in columns)
    half = max(_MOST_NUMBERS // width, 200) // 2
    rows = np.arange(length) if length <= 2 * half else np.r_[:half, length - half : length]
    return rows, np.vstack([np.asarray(c)[rows].reshape(len(rows), -1).T for c in columns])


def _suspect(series: np.ndarray) -> int | None:
    """The row that lies furthest beyond its column's own tail, or that sums the others."""
    series = np.where(np.isfinite(series), series, np.nan)
    median = np.nanmedian if np.isnan(series).any() else np.median
    gaps = np.nan_to_num(np.abs(series - median(series, axis=1, keepdims=True)))
    top = -np.sort(-gaps, axis=1)[:, : min(_TAIL, gaps.shape[1] // 2) + 1]
    # Under a Pareto tail these spacings are exponential with one mean (Hill 1975).
    spacings = np.log(top[:, :-1] / top[:, 1:]) * np.arange(1, top.shape[1])
    others = spacings.shape[1] - 1
    log_chance = -others * np.log1p(spacings[:, 0] / spacings[:, 1:].sum(axis=1))
    log_chance = np.where((top[:, -1] > 0) & (top[:, 0] > 5 * top[:, 1]), log_chance, 0)
    if np.nanmin(log_chance) < np.log(_CHANCE):
        return int(gaps[np.nanargmin(log_chance)].argmax())
    for end in (-1, 0):
        rest = np.nansum(series, axis=1) - series[:, end]
        sums = np.isclose(series[:, end], rest, rtol=0.03) & (gaps[:, end] > 3 * top[:, 1])
        if (sums & (top[:, -1] > 0)).any():
            return end % series.shape[1]
    return None


def _without(bound: BoundModel, row: int) -> Fit:
    observations = bound.sample.observations
    given = observations.weights
    weights = (
        np.ones(bound.estimator.spec.rows, bound.theta.dtype) if given is None else np.array(given)
    )
    weights[row] = 0
    sample = bound.sample._replace(observations=observations._replace(weights=weights))
    return estimate(bound.estimator, bound._replace(sample=sample).backend())[0]


@full_precision()
def decisive_row(bound: BoundModel, fit: Fit) -> str | None:
    """`fit` is flat, and may have failed. A fit without the suspect row confirms it."""
    spec, observations = bound.estimator.spec, bound.sample.observations
    columns = [observations.columns[leaf] for leaf in spec.moment_leaves]
    own_rows = spec.row_leaves and columns and len(columns[0]) == spec.rows
    full_omega = bound.sample.omega is not None and bound.sample.omega.ndim == 2
    if not own_rows or spec.resampling or spec.rows < _LEAST_ROWS or full_omega:
        return None
    rows, series = _screened(columns)
    if observations.weights is not None:
        series = np.where(np.asarray(observations.weights)[rows] > 0, series, np.nan)
    series = series[np.isfinite(series).any(axis=1)]
    if not len(series) or (place := _suspect(series)) is None:
        return None
    row = int(rows[place])
    other = _without(bound, row)
    if not other.converged:
        return None
    which = row_name(bound, row) + (", the last row" if row == spec.rows - 1 else "")
    remedy = "If it is a total, a code for a missing value or a typing error, remove it."
    if not fit.converged:
        return f"The fit converges without {which}, whose values lie far from the rest. {remedy}"
    errors = np.array([fit.std_errors, other.std_errors])
    moves = np.nan_to_num(np.abs(fit.params - other.params) / errors.min(axis=0))
    stretches = np.nan_to_num(errors.max(axis=0) / errors.min(axis=0))
    weight = np.maximum(moves / _MOVE, stretches / _STRETCH)
    if weight.max() < 1:
        return None
    i = int(weight.argmax())
    after, before = (f"{number(f.params[i])} ({number(f.std_errors[i], 3)})" for f in (other, fit))
    return (
        f"One observation, {which}, decides this fit. Without it, {fit.names[i]} is {after} "
        f"instead of {before}. {remedy}"
    )
