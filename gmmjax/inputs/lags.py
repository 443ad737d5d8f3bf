"""Lagged copies of columns."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from gmmjax.base.arrays import Tree, is_traced
from gmmjax.base.errors import InputError, require_count, unknown_name, warn
from gmmjax.inputs.columns import to_numpy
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
from gmmjax.inputs.table import Table


def add_lags(
    data: Tree,
    columns: str | Sequence[Hashable],
    lags: int | Sequence[int],
    *,
    by: Hashable | None = None,
    time: Hashable | None = None,
) -> Tree:
    """Add ``<column>_lag1``, ``<column>_lag2``, ... and drop the rows that have no such past.

    Parameters
    ----------
    data
        A frame or a dict of arrays with n rows. Without ``time`` they must be in time order, and a
        lag is the previous *row*.
    columns
        The columns to lag.
    lags
        L for the lags 1 to L, or a list of lags.
    by
        The column that names the units of a panel. Lags then stay within a unit, and the first
        rows of each unit are dropped. Without it, the function also traces under ``jit``.
    time
        The column, or the pandas index, that holds the periods: whole numbers, evenly spaced
        fractions, dates at a regular frequency, or pandas periods. An unnamed index goes by
        ``"index"``. A lag is then the previous *period*, and NaN if that has no row. Rows may come
        in any order, and leave sorted by time.

    Returns
    -------
    The kind of container that was given, with n - L rows (for each unit).

    Examples
    --------
    >>> gj.add_lags({"x": np.array([1, 2, 3])}, ["x"], lags=1)
    {'x': array([2, 3]), 'x_lag1': array([1, 2])}
    """
    as_frame = frame_columns(with_named_index(data, time))
    if as_frame is None and not isinstance(data, Mapping):
        raise InputError(
            f"add_lags takes a frame or a dict of arrays; got a {type(data).__name__}."
        )
    source = dict(data) if as_frame is None else as_frame
    names = [columns] if isinstance(columns, str) else list(columns)
    orders = _orders(lags)
    for name in [*names, *(key for key in (by, time) if key is not None)]:
        if name not in source:
            with naming_misread_files(data):
                raise unknown_name("column", name, source)
        require_single(name, source[name])

    table = Table(source)
    with_rows = [i for i, shape in enumerate(table.schema.shapes) if shape]
    rows = table.schema.count_rows(with_rows)
    table.require_aligned(with_rows)
    deepest = max(orders)
    places: Mapping[int, np.ndarray | slice]
    if time is not None:
        places = _places_in_time(cells_of(time, source[time], by, source.get(by)), orders)
    elif by is None:
        places = {lag: slice(deepest - lag, max(rows - lag, 0)) for lag in (0, *orders)}
    else:
        places = _places_within_units(by, source[by], orders)
    if not len(np.arange(rows)[places[0]]):
        raise InputError(f"No row of the {rows} has {deepest} earlier ones. Ask for fewer lags.")

    if time is None and is_pandas(data, "DataFrame"):
        _warn_if_unsorted(data.index, places[0], places[orders[0]])
    lagged = {f"{name}_lag{lag}": (name, places[lag]) for name in names for lag in orders}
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


def _orders(lags: Tree) -> list[int]:
    if np.ndim(lags) == 0:
        require_count("lags", lags)
        return list(range(1, lags + 1))
    for lag in list(lags) or [None]:
        require_count("Each lag", lag)
    return list(lags)


def _places_within_units(by: Hashable, units: Column, orders: list[int]) -> dict[int, np.ndarray]:
    codes, _ = to_units(by, units)
    order, deepest = np.argsort(codes, kind="stable"), max(orders)
    kept = deepest + np.flatnonzero(codes[order][deepest:] == codes[order][:-deepest])
    kept = kept[np.argsort(order[kept])]
    return {lag: order[kept - lag] for lag in (0, *orders)}


def _places_in_time(cells: Cells, orders: list[int]) -> dict[int, np.ndarray]:
    """The rows to keep, by period and then by unit, and for each lag its rows, or -1."""
    places, keys = cells.periods.places, cells.flat
    first = np.full(len(cells.units), places.max())
    np.minimum.at(first, cells.rows, places)
    kept = np.flatnonzero(places >= first[cells.rows] + max(orders))
    kept, by_key = kept[np.lexsort((cells.rows[kept], places[kept]))], np.argsort(keys)

    def rows_at(wanted: np.ndarray) -> np.ndarray:
        found = by_key[np.searchsorted(keys[by_key], wanted)]
        return np.where(keys[found] == wanted, found, -1)

    return {lag: rows_at(keys[kept] - lag) for lag in (0, *orders)}


def _warn_if_unsorted(index: Column, rows: np.ndarray | slice, earlier: np.ndarray | slice) -> None:
    for level in map(index.get_level_values, range(index.nlevels)):
        dated = level.inferred_type in ("datetime64", "datetime", "date", "period")
        if dated and (level[earlier] > level[rows]).any():
            warn(
                "The index of dates is not in time order, and a lag is the previous row. Sort the "
                f"data, or pass time={level.name or 'index'!r}; for a panel, by= too."
            )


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
