"""How messages name moments, parameters and rows."""

from collections.abc import Iterable, Sequence

import numpy as np

from gmmjax.base.arrays import Array
from gmmjax.base.errors import listing
from gmmjax.calls.binding import BoundModel
from gmmjax.report.tables import number


def named(names: Sequence[str], chosen: Iterable[bool]) -> str:
    return listing(name for name, pick in zip(names, chosen, strict=True) if pick)


def moment_subject(names: Sequence[str], chosen: np.ndarray) -> str:
    return f"{'Each of the moments' if chosen.sum() > 1 else 'Moment'} {named(names, chosen)}"


def point(names: Sequence[str], values: Array) -> str:
    shown = [f"{name} = {number(value, 6)}" for name, value in zip(names, values, strict=True)]
    return ", ".join(shown[:8]) + (", ..." if len(shown) > 8 else "")


def row_name(bound: BoundModel, row: int) -> str:
    """The row's position, from zero, and its label if a pandas index gives it another."""
    for leaf in bound.estimator.spec.row_leaves:
        column = bound.table.leaves[leaf]
        if hasattr(column, "iloc") and len(column) == bound.estimator.spec.rows:
            label = str(column.index[row])
            return f"row {row}" + (f" (index {label})" if label != str(row) else "")
    return f"row {row}"


def which_rows(bound: BoundModel, chosen: np.ndarray) -> str:
    first = row_name(bound, int(chosen.argmax()))
    return f"in {chosen.sum()} of {len(chosen)} rows, first in {first}"
