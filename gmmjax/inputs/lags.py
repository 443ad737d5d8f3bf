"""Lags and leads of columns. Inside this module a lead is a negative lag."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import cast

import numpy as np

from gmmjax.base.arrays import Tree, is_traced
from gmmjax.base.errors import InputError, require_count, unknown_name, warn
from gmmjax.inputs.columns import to_codes, to_numpy
from gmmjax.inputs.frames import (
    Column,
    as_column,
    frame_columns,
    is_pandas,
    require_single,
    taken,
    with_lagged,
    with_named_index,
)
from gmmjax.inputs.misread import naming_misread_files
from gmmjax.inputs.panels import Cells, cells_of, to_units
from gmmjax.inputs.periods import as_dates
from gmmjax.inputs.table import Table

# Daily data skip weekends and holidays, which users seldom count as gaps.
_LEAST_DAYS = 6
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d)?")


def add_lags(
    data: Tree,
    columns: str | Sequence[Hashable],
    lags: int | Sequence[int] | None = None,
    *,
    leads: int | Sequence[int] | None = None,
    by: Hashable | None = None,
    time: Hashable | None = None,
) -> Tree:
    """Add ``<column>_lag1``, ``<column>_lag2``, ... and drop the rows that have no such past.

    Parameters
    ----------
    data
        A frame or a dict of arrays with n rows. Without ``time`` they must be in time order, and a
        lag is the previous *row*. Dates that say otherwise get a warning.
    columns
        The columns to lag.
    lags
        L for the lags 1 to L, or a list of lags.
    leads
        The same for ``<column>_lead1``, ``<column>_lead2``, ..., which drop the last rows. With
        these, ``lags`` may be left out.
    by
        The column that names the units of a panel. Lags then stay within a unit, and the first
        rows of each unit are dropped. Under ``jit`` this column and ``time`` must be constants.
    time
        The column, or the pandas index, that holds the periods: whole numbers, evenly spaced
        fractions, dates at a regular frequency, or pandas periods. An unnamed index goes by
        ``"index"``. A lag is then the previous *period*, and NaN if that has no row. Rows may come
        in any order, and leave sorted by time. With ``by``, units may have their own dates for a
        period, such as the ends of their fiscal years.

    Returns
    -------
    The kind of container that was given, less the longest lag's and lead's rows (of each unit).

    Examples
    --------
    >>> gj.add_lags({"x": np.array([1, 2, 3])}, ["x"], lags=1)
    {'x': array([2, 3]), 'x_lag1': array([1, 2])}
    >>> gj.add_lags({"x": np.array([1, 2, 3])}, ["x"], leads=1)
    {'x': array([1, 2]), 'x_lead1': array([2, 3])}
    """
    as_frame = frame_columns(with_named_index(data, time))
    if as_frame is None and not isinstance(data, Mapping):
        raise InputError(
            f"add_lags takes a frame or a dict of arrays; got a {type(data).__name__}."
        )
    source = dict(data) if as_frame is None else as_frame
    names = [columns] if isinstance(columns, str) else list(columns)
    orders = _orders("lag", lags) + [-lead for lead in _orders("lead", leads)]
    if not orders:
        raise InputError("Ask for some lags or leads, such as lags=1.")
    for name in [*names, *(key for key in (by, time) if key is not None)]:
        if name not in source:
            with naming_misread_files(data):
                raise unknown_name("column", name, source)
        require_single(name, source[name])

    table = Table(source)
    with_rows = [i for i, shape in enumerate(table.schema.shapes) if shape]
    rows = table.schema.count_rows(with_rows)
    table.require_aligned(with_rows)
    past, future = _reach(orders)
    places: Mapping[int, np.ndarray | slice]
    if time is not None:
        places = _places_in_time(cells_of(time, source[time], by, source.get(by)), orders)
    elif by is None:
        places = {lag: slice(past - lag, max(rows - future - lag, 0)) for lag in (0, *orders)}
    else:
        places = _places_within_units(by, source[by], orders)
    if not len(np.arange(rows)[places[0]]):
        wanted = [f"{past} earlier"] * (past > 0) + [f"{future} later"] * (future > 0)
        raise InputError(
            f"No row of the {rows} has {' and '.join(wanted)} ones. Ask for fewer lags or leads."
        )

    if time is None:
        _check_dates(data, source, places, min(orders, key=abs))
    elif names and (absent := [lag for lag in orders if np.all(np.asarray(places[lag]) < 0)]):
        warn(
            f"{shifted_name(names[0], absent[0])!r} is missing in every row: no two rows of a unit "
            f"are that many periods apart in {time!r}. If units record one period under different "
            "numbers, give them a common column, such as the fiscal year."
        )
    lagged = {shifted_name(name, lag): (name, places[lag]) for name in names for lag in orders}
    if as_frame is not None:
        index = np.arange(rows)
        sources = {
            new: (name, index[back] if isinstance(back, slice) else back)
            for new, (name, back) in lagged.items()
        }
        return with_lagged(data, index[places[0]], sources)
    result = {name: _take(column, places[0], places[0]) for name, column in source.items()}
    return result | {
        new: _take(source[name], back, places[0]) for new, (name, back) in lagged.items()
    }


def shifted_name(column: Hashable, lag: int) -> str:
    return f"{column}_lag{lag}" if lag > 0 else f"{column}_lead{-lag}" if lag else str(column)


def _orders(what: str, given: int | Sequence[int] | None) -> list[int]:
    if given is None:
        return []
    if np.ndim(given) == 0:
        require_count(f"{what}s", given, least=0)
        return list(range(1, cast(int, given) + 1))
    orders = list(cast(Sequence[int], given))
    for order in orders:
        require_count(f"Each {what}", order)
    return list(map(int, orders))


def _reach(orders: list[int]) -> tuple[int, int]:
    """How many rows are lost at the start, and at the end."""
    return max(0, *orders), -min(0, *orders)


def _places_within_units(by: Hashable, units: Column, orders: list[int]) -> dict[int, np.ndarray]:
    codes, _ = to_units(by, units)
    order, (past, future) = np.argsort(codes, kind="stable"), _reach(orders)
    kept = past + np.flatnonzero(codes[order][past + future :] == codes[order][: -past - future])
    kept = kept[np.argsort(order[kept])]
    return {lag: order[kept - lag] for lag in (0, *orders)}


def _places_in_time(cells: Cells, orders: list[int]) -> dict[int, np.ndarray]:
    """The rows to keep, by period and then by unit, and for each lag its rows, or -1."""
    places, keys, (past, future) = cells.periods.places, cells.flat, _reach(orders)
    first, last = np.full(len(cells.units), places.max()), np.zeros(len(cells.units), np.int64)
    np.minimum.at(first, cells.rows, places)
    np.maximum.at(last, cells.rows, places)
    inside = (places >= first[cells.rows] + past) & (places <= last[cells.rows] - future)
    kept = np.flatnonzero(inside)
    kept, by_key = kept[np.lexsort((cells.rows[kept], places[kept]))], np.argsort(keys)

    def rows_at(wanted: np.ndarray) -> np.ndarray:
        found = by_key[np.searchsorted(keys[by_key], wanted)]
        return np.where(keys[found] == wanted, found, -1)

    return {lag: rows_at(keys[kept] - lag) for lag in (0, *orders)}


def _check_dates(
    data: Tree,
    columns: Mapping[Hashable, Column],
    places: Mapping[int, np.ndarray | slice],
    lag: int,
) -> None:
    """Warn if the dates show that rows this far apart are not as many periods apart.

    The dates are those of a pandas index, or else of the first column that runs forward.
    """
    labelled = (
        part for part in (data, *columns.values()) if is_pandas(part, "DataFrame", "Series")
    )
    index = next((part.index for part in labelled), None)
    levels = [] if index is None else list(map(index.get_level_values, range(index.nlevels)))
    indexed = {level.name or "index": level for level in levels if _holds_dates(level)}
    days = {}
    for name, column in (indexed or columns).items():
        if (dates := _dates_in(name, column)) is not None:
            steps = (dates[places[0]] - dates[places[lag]]) / np.timedelta64(lag, "D")
            days[name] = steps[np.isfinite(steps)]
    backward = [name for name, steps in days.items() if (steps < 0).any()]
    forward = [
        name
        for name in days
        if name not in backward and 2 * np.sum(days[name] > 0) > len(days[name])
    ]
    if backward and (indexed or not forward):
        name, fault = backward[0], "are not in time order"
    elif indexed and len(levels) > 1 and not forward:
        name, fault = next(iter(days)), "repeat from row to row"
    elif forward and _has_gaps(days[forward[0]], abs(lag)):
        name, fault = forward[0], "have gaps"
    else:
        return
    warn(
        f"The dates in {name!r} {fault}, and a lag is the previous row. For the previous period "
        f"pass time={name!r}; for a panel, by= too."
    )


def _has_gaps(days: np.ndarray, rows: int) -> bool:
    """Whether a regular series skips a period, from the mean days a row over spans of `rows`."""
    usual = np.median(days)
    regular = usual >= _LEAST_DAYS and np.mean(np.abs(days - usual) < 0.15 * usual) > 0.6
    return bool(regular and (days > usual * (1 + 0.7 / rows)).any())


def _dates_in(name: Hashable, column: Column) -> np.ndarray | None:
    """The date of each row, from dates, from ISO text, or from a column named "year"."""
    if _holds_dates(column):
        codes, values = to_codes(column)
        return np.asarray(np.append(as_dates(values), np.datetime64("NaT", "us"))[codes])
    column = as_column(column)
    if is_traced(column) or len(getattr(column, "shape", ())) != 1:
        return None
    first = to_numpy(column.head(1) if hasattr(column, "head") else column[:1]).tolist()[0]
    if not _ISO_DATE.fullmatch(str(first)) and str(name).lower() not in ("year", "yr"):
        return None
    if (values := to_numpy(column)).dtype.kind == "f" and not np.isfinite(values).all():
        return None
    try:
        text = values.astype(int).astype(str) if values.dtype.kind in "iuf" else values.astype(str)
        return text.astype("datetime64[D]")
    except ValueError:
        return None


def _holds_dates(column: Column) -> bool:
    if is_pandas(column, "Index"):
        return column.inferred_type in ("datetime64", "datetime", "date", "period")
    kind = str(getattr(as_column(column), "dtype", "")).lower()
    return kind.startswith(("date", "period", "timestamp"))


def _take(column: Column, rows: np.ndarray | slice, labels: np.ndarray | slice) -> Column:
    if isinstance(column, Mapping):
        return {name: _take(part, rows, labels) for name, part in column.items()}
    if is_pandas(column) and hasattr(column, "iloc"):
        found = column.iloc[rows].set_axis(column.index[labels])
        if isinstance(rows, slice) or (rows >= 0).all():
            return found
        return found.where(
            np.broadcast_to((rows >= 0).reshape(-1, *[1] * (found.ndim - 1)), found.shape)
        )
    column = as_column(column)
    if not getattr(column, "shape", isinstance(column, list)):
        return column
    gaps = not isinstance(rows, slice) and (rows < 0).any()
    plain = isinstance(column, list) or (gaps and not is_traced(column))
    return taken(to_numpy(column) if plain else column, rows)
