"""One reading of time: each row's place on an even grid. A period that no row has is a gap."""

import datetime
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import is_traced
from gmmjax.base.errors import InputError, warn
from gmmjax.inputs.columns import to_codes
from gmmjax.inputs.fiscal import DAYS_IN_A_MONTH, neighbours, shared_periods
from gmmjax.inputs.frames import Column

_HOUR, _DAY = 3600 * 10**6, 86_400 * 10**6  # in microseconds
# Month ends, and the last trading days of months, stay within this many days of an even grid.
_MONTHLY_SLACK = 8
_YEARS = (1500, 2200)
# The factor that leaves a code whole, its unit for a year, and the most periods in a year.
_CODES = {
    "quarter": ((1, 10, 4), (10, 10, 4)),
    "month": ((1, 100, 12), (100, 100, 12)),
    "week": ((1, 100, 53),),
    "month and a day": ((1, 10_000, 1231),),
}


class Periods(NamedTuple):
    """A column of periods, read as places 0, 1, ... on an even grid."""

    codes: np.ndarray  # (rows,): which of the values each row has
    values: np.ndarray  # (distinct,): in order
    of_values: np.ndarray  # (distinct,): their places
    shared: np.ndarray | None = None  # (distinct,): their periods' names, if dates share periods

    @property
    def places(self) -> np.ndarray:
        """(rows,): the place of each."""
        return np.asarray(self.of_values[self.codes])

    @property
    def labels(self) -> list[str]:
        """One for each place."""
        values = self.values if self.shared is None else self.shared
        if values.dtype.kind == "f" and (values % 1 == 0).all():
            values = values.astype(np.int64)
        known = dict(zip(self.of_values.tolist(), map(str, values), strict=True))
        return [known.get(place, f"gap{place}") for place in range(self.of_values[-1] + 1)]


def to_periods(name: Hashable, column: Column, units: np.ndarray | None = None) -> Periods:
    """With the code of each row's unit, units may record one period on different dates."""
    if is_traced(column):
        raise InputError(
            f"Column {name!r} is traced, and the periods must be known beforehand. Make it from "
            "constants, not from a key or an argument."
        )
    codes, values = to_codes(column)
    if codes.ndim != 1 or not len(codes):
        raise InputError(f"Column {name!r} must hold one period for each row.")
    if (codes < 0).any():
        raise InputError(
            f"Column {name!r} is missing in row {codes.argmin()}. Fill or drop that row."
        )
    places = _places(name, values)
    shared = None if units is None else _shared(name, values, places, neighbours(codes, units))
    distinct, of_values = values, np.arange(len(values))
    if shared is not None:
        distinct, of_values = np.unique(shared, return_inverse=True)
        places = _places(name, distinct)
    if places is None:
        warn(
            f"The periods in {name!r} are not evenly spaced. They are taken as consecutive, like "
            "the waves of a survey. If some are missing, or if units record one period on "
            "different dates, number the periods instead."
        )
        places = np.arange(len(distinct))
    return Periods(codes, values, places[of_values], shared)


def _shared(
    name: Hashable, values: np.ndarray, places: np.ndarray | None, pairs: np.ndarray
) -> np.ndarray | None:
    """The periods of dates, unless a unit's neighbouring dates are mostly neighbours already."""
    if not pairs.size or not isinstance(_local(values[0]), datetime.date | np.datetime64):
        return None
    if places is not None and np.mean(places[pairs[1]] - places[pairs[0]] == 1) > 0.25:
        return None
    return shared_periods(name, as_dates(values), pairs)


def as_dates(values: np.ndarray) -> np.ndarray:
    """Dates of any type, or pandas periods, as NumPy's."""
    dated = values if values.dtype.kind == "M" else list(map(_local, values))
    return np.array(dated, "datetime64[us]")


def _local(value: datetime.date | np.datetime64) -> datetime.date | np.datetime64:
    """What the clock on the wall showed at a date, or at the start of a pandas period."""
    value = getattr(value, "start_time", value)
    return value.replace(tzinfo=None) if isinstance(value, datetime.datetime) else value


def _places(name: Hashable, values: np.ndarray) -> np.ndarray | None:
    first = values[0]
    if any(isinstance(value, str | bytes) for value in values.tolist()):
        raise InputError(
            f"Column {name!r} holds text, whose order is ambiguous. Use numbers or dates: "
            "pandas.to_datetime and pandas.PeriodIndex read most forms."
        )
    if len(values) == 1:
        return np.zeros(1, np.int64)
    if hasattr(first, "ordinal"):
        return _by_common_step(np.array([period.ordinal for period in values]))
    if isinstance(first, datetime.date | np.datetime64):
        return _of_dates(np.array(list(map(_instant, values)), "datetime64[us]").astype(np.int64))
    if isinstance(first, datetime.timedelta | np.timedelta64):
        return _if_regular(np.array(list(values), "timedelta64[us]").astype(np.int64))
    try:
        numbers = values.astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"Column {name!r} holds {type(first).__name__} values. Use numbers or dates."
        ) from None
    _refuse_codes(name, numbers)
    if (numbers % 1 != 0).any():
        return _of_fractions(numbers)
    places = _by_common_step(values.astype(np.int64))
    years = _YEARS[0] < numbers[0] and numbers[-1] < _YEARS[1]
    if places[-1] >= 2 * len(places) and not (years and _if_regular(places) is not None):
        raise InputError(
            f"Column {name!r} skips most of its range. Number the periods consecutively."
        )
    return places


def _instant(value: datetime.date | np.datetime64) -> datetime.date | np.datetime64:
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        return value.astimezone(datetime.UTC).replace(tzinfo=None)
    return value


def _by_common_step(whole: np.ndarray) -> np.ndarray:
    return np.asarray((whole - whole[0]) // np.gcd.reduce(np.diff(whole)))


def _if_regular(whole: np.ndarray) -> np.ndarray | None:
    """The places, unless they would be mostly gaps."""
    if not np.diff(whole).all():
        return None
    places = _by_common_step(whole)
    neighbours = np.diff(places) == 1
    dense = neighbours.any() and places[-1] < 2 * len(places)
    return places if dense or neighbours.mean() >= 0.5 else None


def _of_dates(instants: np.ndarray) -> np.ndarray | None:
    elapsed = instants - instants[0]
    days = np.round(elapsed / _DAY).astype(np.int64)
    # Summer time moves a daily series by an hour.
    if np.abs(elapsed - days * _DAY).max() > _HOUR or not np.diff(days).all():
        return _if_regular(elapsed)
    if np.diff(days).min() == 1:
        # Markets close for two days of each week, which are no periods.
        for closed in range(7):
            weekday = (days + 5 - closed) % 7
            if weekday.max() < 5 and days[-1] >= 7 and _is_weekend(instants[0], closed):
                return _if_regular(5 * ((days + 5 - closed) // 7) + weekday)
    months = np.round(days / DAYS_IN_A_MONTH).astype(np.int64)
    if np.ptp(days - months * DAYS_IN_A_MONTH) <= _MONTHLY_SLACK and np.diff(months).all():
        return _if_regular(months)
    return _if_regular(days)


def _is_weekend(instant: np.int64, days_later: int) -> bool:
    """Whether that day is a Saturday, in some time zone. Day 2 of the epoch was one."""
    return any((instant + shift * _HOUR) // _DAY % 7 == (2 - days_later) % 7 for shift in (0, 14))


def _of_fractions(numbers: np.ndarray) -> np.ndarray | None:
    """Allowing for rounding, as in 2001.08 and 2001.17."""
    gaps = np.diff(numbers)
    step = gaps[gaps < 1.5 * gaps.min()].mean()
    places = np.append(0, np.cumsum(np.round(gaps / step))).astype(np.int64)
    even = np.ptp(numbers - places * (numbers[-1] - numbers[0]) / places[-1]) <= 0.15 * step
    return _if_regular(places) if even else None


def _refuse_codes(name: Hashable, numbers: np.ndarray) -> None:
    for what, forms in _CODES.items():
        for factor, unit, most in forms:
            whole = np.round(numbers * factor)
            year, period = np.divmod(whole, unit)
            exact = np.abs(numbers * factor - whole).max() < 0.03
            years = _YEARS[0] < year[0] < year[-1] < _YEARS[1]
            if exact and years and period.min() >= 1 and period.max() <= most and np.ptp(period):
                remedy = (
                    "Convert it to dates with pandas.to_datetime, or number the periods "
                    "consecutively"
                )
                if most <= 12:
                    remedy = f"Use {most} * year + {what}, or dates, or pandas periods"
                raise InputError(
                    f"Column {name!r} holds codes for a year and a {what}, such as "
                    f"{numbers[0]:.10g}. As numbers they would put a gap between one year and the "
                    f"next. {remedy}."
                )
