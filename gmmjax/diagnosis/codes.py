"""Find a code for missing values, such as -99.99, that fills several rows of a column."""

import numpy as np

from gmmjax.base.arrays import Array
from gmmjax.calls.binding import BoundModel
from gmmjax.diagnosis.words import which_rows
from gmmjax.graphs.analysis import Roughness
from gmmjax.passes.common import linearize
from gmmjax.results.fit import Fit

_NINES = [float("9" * count) for count in range(1, 13)]
_SIZES = np.unique(
    [
        *(nines + more for nines in _NINES[1:] for more in (-3, -2, -1, 0, 0.9, 0.99, 0.999)),
        *(float(digit * count) for digit in "78" for count in range(2, 9)),
        *(7, 8, 9, 9.99, 9.999, 32767, 32768, 2147483647, 2147483648, 1e20, 1e30, 1e36, 1e38),
    ]
)
_MOST_CODES = 4  # at one end of a column, as in 997, 998 and 999
# Top-coded values crowd up to their cap. A code lies beyond a gap, which a tail with a finite
# variance would leave empty with less than this chance.
_CHANCE, _NEAREST = 1e-3, 2 / 3
_SCREENED_ROWS = 1 << 15


def _looks_like_code(values: Array) -> np.ndarray:
    size = np.abs(np.asarray(values, float))
    # The slack allows for data that were once float32.
    nearest = _SIZES[np.minimum(np.searchsorted(_SIZES, size * (1 - 1e-7)), len(_SIZES) - 1)]
    return np.asarray((np.abs(nearest - size) <= 1e-7 * size) & (values != 7) & (values != 8))


def _coded(series: np.ndarray, side: int) -> np.ndarray:
    """The codes at the upper (1) or lower (-1) end of the finite values of one column."""
    distinct = np.unique(series)[::-side]
    count = int(np.argmin([*_looks_like_code(distinct[:_MOST_CODES]), False]))
    codes, others = distinct[:count], distinct[count:]
    rest = series[~np.isin(series, codes)]
    repeats = len(series) - len(rest)
    if repeats < 2 or len(others) < 2 or _are_prices(others):
        return codes[:0]
    centre = np.median(rest)
    for last in reversed(range(count)):  # A real value may look like a code too.
        ratio = (distinct[last + 1] - centre) / (codes[last] - centre)
        isolated = (
            ratio < _NEAREST and ratio ** (2 * np.isin(series, codes[: last + 1]).sum()) < _CHANCE
        )
        if isolated or codes[last] < 0 <= distinct[last + 1]:
            return codes[: last + 1]
    return codes[:0]


def _are_prices(values: np.ndarray) -> bool:
    return bool(np.mean((np.round(values * 100) % 100 == 99) | (values % 100 == 99)) > 0.3)


def repeated_codes(bound: BoundModel, fit: Fit) -> str | None:
    """`fit` is flat, and may have failed."""
    spec, observations, said = bound.estimator.spec, bound.sample.observations, []
    for leaf in set(spec.moment_leaves) & set(spec.row_leaves):
        column = np.asarray(observations.columns[leaf])
        column = column.reshape(len(column), -1)
        # An odd stride does not stay in one period of a panel of 2, 4 or 8.
        some = column[:: len(column) // _SCREENED_ROWS | 1]
        ends = np.array([np.fmin.reduce(some), np.fmax.reduce(some)])
        for end, place in np.argwhere(_looks_like_code(ends)):
            series = column[:, place]
            counts = np.isfinite(series)
            if observations.weights is not None:
                counts &= np.asarray(observations.weights) > 0
            codes = _coded(series[counts], 2 * end - 1)
            rows = np.isin(series, codes) & counts
            if rows.sum() > 1 and not _is_masked(bound, fit, leaf, codes):
                name = bound.estimator.signature.schema.names[leaf]
                rest = series[counts & ~rows]
                shown = " or ".join(f"{code:.{7 if code % 1 else 13}g}" for code in codes)
                said.append(
                    f"Column {name!r}{f' (entry {place})' * (column.shape[1] > 1)} holds "
                    f"{shown} {which_rows(bound, rows)}, "
                    f"while its other values run from {rest.min():.4g} to {rest.max():.4g}."
                )
                break
    if not said:
        return None
    return (
        f"{' '.join(said[:3])} If that is a code for a missing value, replace it by NaN and pass "
        'missing="drop".'
    )


def _is_masked(bound: BoundModel, fit: Fit, leaf: int, codes: np.ndarray) -> bool:
    """Whether the function knows the code, or gives the same moments with another in its place."""
    estimator, observations = bound.estimator, bound.sample.observations
    for part in estimator.spec.parts.values():
        written = [*part.graph.literals.values(), *(c for c in part.constants if np.size(c) < 9)]
        if any(
            value.dtype.kind in "if" and np.isin(codes, value).any()
            for value in map(np.asarray, written)
        ):
            return True
    # A quantile is moved by a code, though not by its size.
    if estimator.spec.roughness >= Roughness.STEPS:
        return False
    column = np.asarray(observations.columns[leaf])
    columns = observations.columns | {leaf: np.where(np.isin(column, codes), 2 * column, column)}
    sample = bound.sample._replace(observations=observations._replace(columns=columns))
    x = estimator.select(fit.last_iterate)
    given, other = [
        model.backend().run(linearize, x).mean for model in (bound, bound._replace(sample=sample))
    ]
    return bool(np.array_equal(given, other))
