"""Sum a panel's rows into the series over which `HAC` runs its kernel.

The series have equal lengths and lie end to end on one axis of cells: one series for each unit, or
a single one if the units are pooled. A cell without a row is a gap, and holds zeros.
"""

from collections.abc import Hashable

import numpy as np

from gmmjax.base.arrays import Array, is_traced, safe_divide, safe_sqrt
from gmmjax.base.errors import InputError
from gmmjax.covariance.protocol import Labels, MomentsAt
from gmmjax.inputs.columns import to_codes
from gmmjax.inputs.periods import to_periods
from gmmjax.inputs.table import Table
from gmmjax.sums.lanes import take_rows
from gmmjax.sums.reductions import group_inner, group_totals
from gmmjax.sums.sample_moments import SampleMoments


def read_cells(table: Table, time: Hashable, by: Hashable | None) -> Labels:
    """Each row's unit, if there are units, and then its cell."""
    keys = (time,) if by is None else (time, by)
    columns = [table.leaf(table.schema.index(key)) for key in keys]
    if is_traced(columns):
        raise InputError(
            "gj.HAC(time=) cannot be combined with periods or units that are traced: their numbers "
            "are shapes. Make these columns outside jit and vmap, and not from a simulator's key."
        )
    table.schema.count_rows(map(table.schema.index, keys))
    codes, values = to_codes(columns[0])
    if len(values) < 2:
        raise InputError(f"HAC needs at least two periods, and {time!r} has {len(values)}.")
    if by is None:
        places = to_periods(time, values).of_values.astype(np.int32)
        return Labels((np.where(codes < 0, -1, places[codes]),), grid=(1, int(places[-1]) + 1))
    units, names = to_codes(columns[1])
    known = (units >= 0) & (codes >= 0)
    places = np.zeros(codes.shape, np.int32)
    places[known] = to_periods(time, values[codes[known]], units[known]).places
    # Each unit's series starts at its own first period, so the longest spell sets the length.
    first = np.full(len(names), places.max())
    np.minimum.at(first, units[known], places[known])
    since = places[known] - first[units[known]]
    length = int(since.max(initial=0)) + 1
    if length < 2:
        raise InputError(f"No unit of {by!r} has two periods of {time!r}. Use gj.Cluster({by!r}).")
    cells = np.minimum(codes, 0)
    cells[known] = units[known] * length + since
    return Labels((units, cells), grid=(len(names), length))


def cell_sums(at: MomentsAt, center: bool, cells: int) -> Array:
    """(l, cells): the sums of the contributions, in the sample or as a draw has them."""
    moments, draw = at.moments, at.moments.dependence.draw
    rows, factors = at.rows(moments.block, center), moments.present
    if draw is not None and draw.periods is None:
        # S is a sum of squares over units, so a unit that is drawn c times enters times √c.
        factors = safe_sqrt(moments.block.counts) if draw.resampled else moments.block.counts
    return _as_drawn(moments, group_inner(factors[..., None, :], rows, _codes(moments), cells))


def cell_presence(moments: SampleMoments, cells: int) -> Array:
    """(cells,): zero in a gap, and elsewhere one, or the √c of a unit that is drawn c times."""
    draw, rows = moments.dependence.draw, group_totals(moments.present, _codes(moments), cells)
    if draw is not None and draw.resampled and draw.periods is None:
        drawn = group_totals(moments.block.counts, _codes(moments), cells)
        return safe_sqrt(safe_divide(drawn, rows))
    return _as_drawn(moments, (rows > 0).astype(rows.dtype))


def _codes(moments: SampleMoments) -> Array:
    """Each row's cell: the second label if the first is its unit."""
    return moments.dependence.labels[:2][-1]


def _as_drawn(moments: SampleMoments, series: Array) -> Array:
    draw = moments.dependence.draw
    return series if draw is None or draw.periods is None else take_rows(series, draw.periods)
