"""A long frame as one grid of units by periods for each column."""

from collections.abc import Sequence

import numpy as np

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import InputError
from gmmjax.base.memory import require_memory
from gmmjax.inputs.columns import to_codes
from gmmjax.inputs.table import Table


def wide(
    data: Tree, unit: str, time: str, columns: Sequence[str]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each column as (units, periods), NaN where absent, and the periods' labels."""
    table = Table(data)
    leaves = [table.schema.index(name) for name in (unit, time, *columns)]
    table.schema.count_rows(leaves)
    table.require_aligned(leaves)
    (rows, units), (places, periods) = (to_codes(table.leaf(leaf)) for leaf in leaves[:2])
    for name, codes in ((unit, rows), (time, places)):
        if (codes < 0).any():
            raise InputError(
                f"Column {name!r} is missing in row {codes.argmin()}. Fill or drop that row."
            )
    if periods.dtype.kind in "iuf" and len(periods) > 1 and (periods % 1 == 0).all():
        # A period that no unit has is still a gap, not a neighbour.
        whole = periods.astype(np.int64)
        step = np.gcd.reduce(np.diff(whole))
        count = (whole[-1] - whole[0]) // step + 1
        if count > 2 * len(whole):
            raise InputError(
                f"Column {time!r} skips most of its range. Number the periods consecutively."
            )
        places, periods = ((whole - whole[0]) // step)[places], whole[0] + step * np.arange(count)
    elif any(isinstance(period, str) for period in periods.tolist()):
        raise InputError(
            f"Column {time!r} holds text, whose order is ambiguous. Use numbers or dates."
        )
    cells = rows.astype(np.int64) * len(periods) + places
    distinct, counts = np.unique(cells, return_counts=True)
    if counts.max() > 1:
        row, place = divmod(distinct[counts.argmax()], len(periods))
        raise InputError(
            f"{unit} {units[row]} has {counts.max()} rows for {time} {periods[place]}. Each "
            "unit-period pair may appear once: drop or combine the repeated rows."
        )
    require_memory(
        8.0 * len(units) * len(periods) * len(columns), "The panel", "Use fewer periods."
    )
    grids = {name: np.full((len(units), len(periods)), np.nan) for name in columns}
    for name, leaf in zip(columns, leaves[2:], strict=True):
        grids[name][rows, places] = table.numbers(leaf)
        if np.isinf(grids[name]).any():
            raise InputError(
                f"Column {name!r} holds infinite values. Make them NaN to leave them out."
            )
    return grids, [str(period) for period in periods]
