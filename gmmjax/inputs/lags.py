"""Lagged copies of columns."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from gmmjax.base.arrays import Array, Tree, is_traced
from gmmjax.base.errors import InputError, require_count, unknown_name
from gmmjax.inputs.columns import to_codes, to_numpy
from gmmjax.inputs.frames import Column, frame_columns, is_pandas, require_single, with_lagged
from gmmjax.inputs.misread import naming_misread_files
from gmmjax.inputs.table import Table


def add_lags(
    data: Tree,
    columns: str | Sequence[Hashable],
    lags: int | Sequence[int],
    *,
    by: Hashable | None = None,
) -> Tree:
    """Add ``<column>_lag1``, ``<column>_lag2``, ... and drop the rows that have no such past.

    Parameters
    ----------
    data
        A frame or a dict of arrays with n rows, in time order. A lag is the previous *row*:
        keep a missing period as a row of NaN.
    columns
        The columns to lag.
    lags
        L for the lags 1 to L, or a list of lags.
    by
        The column that names the units of a panel. Lags then stay within a unit, and the first
        rows of each unit are dropped. Without it, the function also traces under ``jit``.

    Returns
    -------
    The kind of container that was given, with n - L rows (for each unit).

    Examples
    --------
    >>> gj.add_lags({"x": np.array([1, 2, 3])}, ["x"], lags=1)
    {'x': array([2, 3]), 'x_lag1': array([1, 2])}
    """
    as_frame = frame_columns(data)
    if as_frame is None and not isinstance(data, Mapping):
        raise InputError(
            f"add_lags takes a frame or a dict of arrays; got a {type(data).__name__}."
        )
    source = dict(data) if as_frame is None else as_frame
    names = [columns] if isinstance(columns, str) else list(columns)
    orders = _orders(lags)
    for name in names if by is None else [*names, by]:
        if name not in source:
            with naming_misread_files(data):
                raise unknown_name("column", name, source)
        require_single(name, source[name])

    table = Table(source)
    with_rows = [i for i, shape in enumerate(table.schema.shapes) if shape]
    rows = table.schema.count_rows(with_rows)
    table.require_aligned(with_rows)
    deepest = max(orders)
    places: Mapping[int, Array | slice]
    if by is None:
        places = {lag: slice(deepest - lag, max(rows - lag, 0)) for lag in (0, *orders)}
    else:
        places = _places_within_units(by, source[by], orders)
    if not len(np.arange(rows)[places[0]]):
        raise InputError(f"No row of the {rows} has {deepest} earlier ones. Ask for fewer lags.")

    lagged = {f"{name}_lag{lag}": (name, places[lag]) for name in names for lag in orders}
    if as_frame is not None:
        index = np.arange(rows)
        taken = {new: (name, index[back]) for new, (name, back) in lagged.items()}
        return with_lagged(data, index[places[0]], taken)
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
    if is_traced(units):
        raise InputError("add_lags(by=...) cannot run under jit. Add the lags beforehand.")
    codes, _ = to_codes(units)
    if (codes < 0).any():
        raise InputError(f"Column {by!r} has no unit in row {np.argmin(codes)}. Fill or drop it.")
    order, deepest = np.argsort(codes, kind="stable"), max(orders)
    kept = deepest + np.flatnonzero(codes[order][deepest:] == codes[order][:-deepest])
    kept = kept[np.argsort(order[kept])]
    return {lag: order[kept - lag] for lag in (0, *orders)}


def _take(column: Column, rows: Array | slice, labels: Array | slice) -> Column:
    if isinstance(column, Mapping):
        return {name: _take(part, rows, labels) for name, part in column.items()}
    if is_pandas(column) and hasattr(column, "iloc"):
        return column.iloc[rows].set_axis(column.index[labels])
    column = to_numpy(column) if isinstance(column, list) else column
    return column[rows] if getattr(column, "shape", ()) else column
