"""Data frames of any library as named columns, and back."""

import sys
from collections.abc import Hashable, Mapping
from types import ModuleType

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, array_module
from gmmjax.base.errors import InputError

Column = Tree  # a list, an array, or a series of any library
_NO_FRAMES = (
    dict,
    list,
    tuple,
    np.ndarray,
    np.generic,
    jax.Array,
    jax.ShapeDtypeStruct,
    float,
    int,
)


def narwhals() -> ModuleType:
    """Imported on use: a script with plain arrays need not wait for it."""
    import narwhals.stable.v2

    return narwhals.stable.v2


def is_pandas(value: object, *kinds: str) -> bool:
    """Whether it is one of these pandas classes: by default a series, a frame or an index."""
    pandas, kinds = sys.modules.get("pandas"), kinds or ("Series", "DataFrame", "Index")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, kind) for kind in kinds))


def _is_arrow(value: object, *kinds: str) -> bool:
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(value, tuple(getattr(arrow, kind) for kind in kinds))


def as_column(leaf: Column) -> Column:
    """An Arrow array as a series, which has a shape; anything else as it is."""
    if not _is_arrow(leaf, "Array", "ChunkedArray"):
        return leaf
    chunks = getattr(leaf, "chunks", [leaf])
    whole = sys.modules["pyarrow"].chunked_array(chunks, leaf.type)
    return narwhals().from_native(whole, series_only=True)


def _wrapped(data: Tree) -> Tree:
    if _is_arrow(data, "RecordBatch"):
        data = sys.modules["pyarrow"].Table.from_batches([data])
    return narwhals().from_native(data, pass_through=True)


class Repeated:
    """Stands for a name that several columns share: an error only if the model reads it."""

    def __init__(self, rows: int) -> None:
        self.shape = (rows,)


def frame_columns(data: Tree) -> dict[Hashable, Column] | None:
    """The columns of a frame or a record array by name; None for anything else."""
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    if is_pandas(data, "DataFrame"):
        # Not through narwhals, which refuses a whole frame for one repeated name.
        columns: dict[Hashable, Column] = {}
        for name, column in data.items():
            columns[name] = Repeated(len(data)) if name in columns else column
        for level, name in enumerate(data.index.names):
            if name is not None and name not in columns:
                columns[name] = data.index.get_level_values(level)
        return columns
    if isinstance(data, _NO_FRAMES):
        return None
    nw, frame = narwhals(), _wrapped(data)
    if isinstance(frame, nw.LazyFrame):
        raise InputError("The data are a lazy frame. Call .collect() or .compute() on it first.")
    if isinstance(frame, nw.DataFrame):
        return {name: frame.get_column(name) for name in frame.columns}
    return None


def require_single(name: Hashable, column: Column) -> None:
    if isinstance(column, Repeated):
        raise InputError(f"Several columns are named {name!r}. Rename or drop all but one.")


def with_named_index(data: Tree, name: Hashable) -> Tree:
    """A pandas index that has no name goes by "index"."""
    unnamed = is_pandas(data, "DataFrame") and list(data.index.names) == [None]
    return data.rename_axis("index") if unnamed and name == "index" and name not in data else data


def taken(column: Array, rows: Array | slice) -> Array:
    """These rows, and a missing value for each -1."""
    if isinstance(rows, slice) or (rows >= 0).all():
        return column[rows]
    kind = column.dtype.kind
    filler = np.array("NaT", column.dtype) if kind in "mM" else np.nan if kind in "biuf" else None
    known = (rows >= 0).reshape(-1, *[1] * (column.ndim - 1))
    return array_module(column).where(known, column[rows], filler)


def taken_in_pandas(column: Column, rows: np.ndarray) -> Column:
    values = sys.modules["pandas"].Series(column.array[rows])
    return (values if (rows >= 0).all() else values.where(rows >= 0)).array


def with_lagged(
    data: Tree, rows: np.ndarray, lagged: Mapping[str, tuple[Hashable, np.ndarray]]
) -> Tree:
    """The frame's `rows`, with each new column taken from (source column, source rows or -1)."""
    if is_pandas(data, "DataFrame"):
        columns = frame_columns(data) or {}
        new = {
            name: taken_in_pandas(columns[source], back) for name, (source, back) in lagged.items()
        }
        return data.iloc[rows].assign(**new)
    if isinstance(data, np.ndarray):
        parts: dict[str, Array] = {name: data[name][rows] for name in data.dtype.names or ()}
        parts |= {name: taken(data[str(source)], back) for name, (source, back) in lagged.items()}
        return np.rec.fromarrays(list(parts.values()), names=list(parts))  # type: ignore[call-overload]
    nw, frame = narwhals(), _wrapped(data)
    result = frame[rows]
    for name, (source, back) in lagged.items():
        result = result.with_columns(frame.get_column(source)[np.maximum(back, 0)].alias(name))
        if (back < 0).any():
            known = nw.new_series("known", back >= 0, backend=frame.implementation)
            result = result.with_columns(nw.when(known).then(nw.col(name)).alias(name))
    return result.to_native()
