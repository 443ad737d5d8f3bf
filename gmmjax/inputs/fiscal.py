"""Panels whose units record one period on different dates, such as their fiscal years' ends."""

from collections.abc import Hashable

import numpy as np

from gmmjax.base.errors import counted, warn

DAYS_IN_A_MONTH = 30.436875
# Two rows of a unit are a whole number of periods apart, to within this share of a period.
_SLACK = 0.25
# That holds for this share of neighbouring rows, or else the dates have no such period.
_REGULAR = 0.8
# The boundary between periods is sought at these shares of a calendar period.
_SHIFTS = np.arange(24) / 24
_MONDAY = np.datetime64("1970-01-05")


def neighbours(codes: np.ndarray, units: np.ndarray) -> np.ndarray:
    """(2, pairs): the codes of each date and of the next that its unit has."""
    order = np.lexsort((codes, units))
    earlier, later = codes[order[:-1]], codes[order[1:]]
    return np.stack([earlier, later])[:, (np.diff(units[order]) == 0) & (earlier != later)]


def shared_periods(name: Hashable, dates: np.ndarray, pairs: np.ndarray) -> np.ndarray | None:
    """The year, month or day that names the period of each of these distinct dates.

    A period is as long as the usual time between a unit's dates. It is the calendar's, unless
    another boundary keeps more neighbouring dates apart. None if dates do not share periods.
    """
    days = (dates - _MONDAY) / np.timedelta64(1, "D")
    gaps = days[pairs[1]] - days[pairs[0]]
    short = np.quantile(gaps, 0.25, method="lower")
    if short <= 0.5:
        return None
    usual = np.median(gaps[(gaps > 0.75 * short) & (gaps < 1.5 * short)])
    length = round(usual / DAYS_IN_A_MONTH)
    if abs(usual - length * DAYS_IN_A_MONTH) < 0.06 * usual:
        origin, months = np.datetime64("1970-01"), dates.astype("datetime64[M]")
        clock = (months - origin).astype(float) + (dates - months) / np.timedelta64(31, "D")
    else:
        origin, length, clock = _MONDAY, round(usual), days
    clock = clock / length
    apart = clock[pairs[1]] - clock[pairs[0]]
    regular = (np.abs(apart - apart.round()) <= _SLACK) & (apart > 0.5)
    if regular.mean() < _REGULAR:
        return None

    def misplaced(shift: float) -> int:
        steps = np.diff(np.floor(clock - shift)[pairs], axis=0)[0]
        return int(np.sum(regular & (steps != apart.round())))

    periods = np.floor(clock - min(_SHIFTS, key=misplaced)).astype(np.int64)
    steps = periods[pairs[1]] - periods[pairs[0]]
    # If only dates that one unit has would be merged, they are uneven waves that all units share.
    merged = len(periods) - len(np.unique(periods))
    if np.median(pairs[1] - pairs[0]) == 1 and merged <= len(np.unique(pairs[1, steps == 0])):
        return None
    if steps.all() and (odd := np.flatnonzero(np.abs(apart - steps) > _SLACK)).size:
        first, second = dates[pairs[:, odd[0]]].astype("datetime64[D]")
        warn(
            f"In {name!r}, a unit's dates are not a whole number of periods apart in "
            f"{counted(len(odd), 'case')}, as after a change of fiscal year. {first} and {second} "
            f"count as {counted(int(steps[odd[0]]), 'period')} apart. Drop such rows, or number "
            "the periods yourself."
        )
    starts = origin + periods * length
    return starts.astype("datetime64[Y]") if origin != _MONDAY and length % 12 == 0 else starts
