"""Signs in the data that their rows are not one series in time order."""

import re
from collections.abc import Sequence

import numpy as np

from gmmjax.base.arrays import is_traced
from gmmjax.base.errors import InputError, listing
from gmmjax.inputs.frames import Column, is_pandas
from gmmjax.inputs.table import Table

_DATED = ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta")
_CALENDAR = re.compile(
    r"t|time|date|period|wave|y(ea)?r?|q(tr|uarter)?|m(on|onth)?|w(k|eek)|d(ay)?|hour|minute|second"
)
_YEARS = (1500, 2200)
# In one series a few rows may share an instant, as trades do, or the hour that summer time repeats.
_DISTINCT = 0.9
# The columns of `add_lags` are judged by this many rows, if there are at least a few.
_SAMPLED_ROWS, _FEW_ROWS = 256, 20


def _disorder(table: Table, leaves: Sequence[int]) -> str | None:
    """What shows that the rows of these leaves are not one series in time order, if anything."""
    columns = (table.leaves[leaf] for leaf in leaves)
    labelled = next(
        (column for column in columns if is_pandas(column, "Series", "DataFrame")), None
    )
    return (None if labelled is None else _of_index(labelled.index)) or _of_lags(table)


def _of_index(index: Column) -> str | None:
    if type(index).__name__ == "RangeIndex":
        return None
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    if any(level.is_unique and _is_sorted(level) for level in levels if _is_time(level)):
        return None
    levels = [level for level in levels if len(level.unique()) > 1]
    if len(levels) > 1:
        in_order = any(level.is_unique and _is_sorted(level) for level in levels)
        if in_order or (_is_calendar(levels) and index.is_unique and _is_sorted(index)):
            return None
        names = listing(level.name for level in levels if level.name is not None)
        return f"the index has {len(levels)} levels{f' ({names})' if names else ''}"
    if not levels:
        return None
    level, name = levels[0], "the index" if levels[0].name is None else repr(levels[0].name)
    # Plain numbers without a name may be positions that a sort or a concatenation left behind.
    if level.name is None and level.dtype.kind in "iuf" and not _is_time(level):
        return None
    if (distinct := len(level.unique())) < _DISTINCT * len(level):
        return f"{name} has only {distinct:,} distinct values in {len(level):,} rows"
    return f"{name} is not sorted" if _is_time(level) and not _is_sorted(level) else None


def _is_sorted(index: Column) -> bool:
    """Either way, since no estimator here tells the past from the future."""
    return bool(index.is_monotonic_increasing or index.is_monotonic_decreasing)


def _is_time(level: Column) -> bool:
    if level.inferred_type in _DATED:
        return True
    if level.dtype.kind not in "iuf":
        return False
    if level.name is None:
        return bool(_YEARS[0] < level.min() and level.max() < _YEARS[1])
    return bool(_CALENDAR.fullmatch(str(level.name).lower()))


def _is_calendar(levels: list[Column]) -> bool:
    """Whether the levels together tell the time, as a year and a quarter do."""

    def divides_a_year(level: Column) -> bool:
        return level.name is None and set(level) in (set(range(1, 5)), set(range(1, 13)))

    def named_so(level: Column) -> bool:
        return bool(_CALENDAR.fullmatch(str(level.name).lower()))

    return _is_time(levels[0]) and all(named_so(v) or divides_a_year(v) for v in levels[1:])


def _of_lags(table: Table) -> str | None:
    """In one series the first lag of a column is its neighbouring row, and not some other row."""
    names = table.schema.names
    lagged = next((n for n in names if n.endswith("_lag1") and n[: -len("_lag1")] in names), None)
    if lagged is None:
        return None
    pair = [names.index(name) for name in (lagged.removesuffix("_lag1"), lagged)]
    shapes = {table.full_shapes[leaf] for leaf in pair}
    if len(shapes) > 1 or len(shapes.pop()) != 1 or is_traced([table.leaves[i] for i in pair]):
        return None
    try:
        now, before = (np.asarray(table.numbers(leaf)) for leaf in pair)
    except InputError:
        return None
    rows = np.arange(1, len(now) - 1, len(now) // _SAMPLED_ROWS + 1)
    rows = rows[np.isfinite(before[rows])]
    apart = rows[(before[rows] != now[rows - 1]) & (before[rows] != now[rows + 1])]
    if len(rows) < _FEW_ROWS or 2 * len(apart) < len(rows):
        return None
    # A series that was thinned after its lags were made has them in no row. Values that repeat,
    # such as counts or rounded rates, would be found somewhere by chance.
    ranked = np.sort(now)
    found = np.searchsorted(ranked, before[apart], "right") - np.searchsorted(ranked, before[apart])
    if np.mean(found == 1) < 0.5:
        return None
    return f"{lagged!r} comes from other rows than the neighbouring ones"


def series_caution(table: Table, leaves: Sequence[int], reader: str, remedy: str) -> str | None:
    """The warning for a `reader` of the rows as one series, if the data say otherwise."""
    if (sign := _disorder(table, leaves)) is None:
        return None
    return f"{reader} reads the rows as one series in time order, but {sign}. {remedy}"
