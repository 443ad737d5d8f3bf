"""A long frame as one grid of periods by units for each column."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import Array, Tree, array_module, is_traced
from gmmjax.base.errors import InputError
from gmmjax.base.memory import require_memory
from gmmjax.inputs.columns import to_codes
from gmmjax.inputs.frames import Column, with_named_index
from gmmjax.inputs.misread import naming_misread_files
from gmmjax.inputs.periods import Periods, to_periods
from gmmjax.inputs.table import Table


class Cells(NamedTuple):
    """Where each row lies in a grid of units by periods."""

    rows: np.ndarray  # (rows,): the code of each one's unit
    units: np.ndarray  # (units,): their labels, by code
    periods: Periods

    @property
    def flat(self) -> np.ndarray:
        return np.asarray(self.rows.astype(np.int64) * self.shape[1] + self.periods.places)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.units), int(self.periods.of_values[-1]) + 1


def to_units(name: Hashable, column: Column) -> tuple[np.ndarray, np.ndarray]:
    if is_traced(column):
        raise InputError(
            f"Column {name!r} is traced, and the units must be known beforehand. Make it from "
            "constants, not from a key or an argument, or do this outside jit."
        )
    codes, labels = to_codes(column)
    if codes.ndim != 1:
        raise InputError(f"Column {name!r} must hold one unit for each row.")
    if (codes < 0).any():
        raise InputError(
            f"Column {name!r} has no unit: it is missing in row {codes.argmin()}. Fill or drop "
            "that row."
        )
    return codes, labels


def cells_of(time: Hashable, times: Column, unit: Hashable | None, units: Column) -> Cells:
    if unit is None:
        periods = to_periods(time, times)
        rows, labels = np.zeros(len(periods.codes), np.int32), np.zeros(1)
    else:
        rows, labels = to_units(unit, units)
        periods = to_periods(time, times, rows)
    cells = Cells(rows, labels, periods)
    distinct, counts = np.unique(cells.flat, return_counts=True)
    if counts.max() > 1:
        row, place = divmod(distinct[counts.argmax()], cells.shape[1])
        where = f"{counts.max()} rows for {time} {periods.labels[place]}"
        if unit is None:
            raise InputError(
                f"There are {where}. Combine them, or for a panel name its units with by=."
            )
        raise InputError(
            f"{unit} {labels[row]} has {where}. Each unit-period pair may appear once: drop or "
            "combine the repeated rows."
        )
    return cells


def wide(
    data: Tree, unit: str, time: str, columns: Sequence[str]
) -> tuple[dict[str, Array], Cells]:
    """Each column as (periods, units), NaN where absent. Only those columns may be traced."""
    with naming_misread_files(data):
        table = Table(with_named_index(data, time))
        leaves = [table.schema.index(name) for name in (unit, time, *columns)]
    rows = table.schema.count_rows(leaves)
    table.require_aligned(leaves)
    cells = cells_of(time, table.leaf(leaves[1]), unit, table.leaf(leaves[0]))
    size = math.prod(cells.shape)
    require_memory(8.0 * size * (1 + len(columns)), "The panel", "Use fewer periods.")
    sources = np.full(cells.shape[::-1], rows)
    sources[cells.periods.places, cells.rows] = np.arange(rows)
    grids = {}
    for name, leaf in zip(columns, leaves[2:], strict=True):
        values = table.numbers(leaf)
        if values.ndim != 1:
            raise InputError(
                f"Column {name!r} must hold one number for each row; got shape {values.shape}."
            )
        if not is_traced(values) and np.isinf(values).any():
            raise InputError(
                f"Column {name!r} holds infinite values. Make them NaN to leave them out."
            )
        grids[name] = _gathered(values, sources)
    return grids, cells


def _gathered(values: Array, sources: np.ndarray) -> Array:
    """NaN for a source beyond the last row. A balanced, sorted table needs no gather."""
    xp, rows = array_module(values), np.arange(len(values))
    if np.array_equal(sources.ravel(), rows):
        return xp.array(values).reshape(sources.shape)
    if np.array_equal(sources.T.ravel(), rows):
        return xp.array(values).reshape(sources.T.shape).T
    return xp.append(xp.asarray(values), np.nan)[sources]
