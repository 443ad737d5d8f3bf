"""The user's data as named leaves, each converted only when the model reads it."""

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from gmmjax.base.arrays import Array, Tree, working_dtype
from gmmjax.base.errors import InputError, unknown_name
from gmmjax.inputs.columns import to_numbers, to_numpy
from gmmjax.inputs.frames import (
    Column,
    Repeated,
    as_column,
    frame_columns,
    is_pandas,
    require_single,
)
from gmmjax.inputs.parameters import path_name


@dataclass(frozen=True)
class Schema:
    """What tracing needs to know about data: its structure, and each leaf's shape and type."""

    structure: (
        tuple[Hashable, ...] | PyTreeDef
    )  # the keys of a flat table, in order, or else a pytree definition
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    exact_types: tuple[str | None, ...]  # of integer and boolean leaves, which may be indices

    def rebuild(self, leaves: Sequence[object]) -> Tree:
        if isinstance(self.structure, tuple):
            return dict(zip(self.structure, leaves, strict=True))
        return jax.tree.unflatten(self.structure, leaves)

    def index(self, key: Hashable) -> int:
        if isinstance(self.structure, tuple) and key in self.structure:
            return self.structure.index(key)
        if str(key) in self.names:
            return self.names.index(str(key))
        raise unknown_name("column", key, self.names)

    def abstract(self, *, one_row: bool) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(shape[one_row:], working_dtype()) for shape in self.shapes]

    def count_rows(self, used: Iterable[int]) -> int:
        """The common length of the leaves in use."""
        lengths = {self.names[i]: self.shapes[i][:1] for i in used}
        for name, length in lengths.items():
            if not length:
                raise InputError(
                    f"{name!r} in the data is a single value, with no axis of observations. "
                    "Pass it in args=(...) instead."
                )
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{name!r} has {length[0]}" for name, length in lengths.items())
            raise InputError(
                f"The data must have one number of rows, but {found}. Align them first."
            )
        if not lengths:
            raise InputError("The moments read nothing from the data. Use their second argument.")
        (rows,) = next(iter(lengths.values()))
        if rows == 0:
            raise InputError("The data have no rows. Check the filter or the file they came from.")
        return rows


def _is_column(node: object) -> bool:
    """A list of plain values is one column, not a pytree of scalars."""
    if not isinstance(node, list) or not node:
        return False
    plain = numbers.Number | str | np.generic | None
    special = hasattr(node[0], "isoformat") or type(node[0]).__name__ == "NAType"
    return isinstance(node[0], plain) or _is_column(node[0]) or special


def _is_leaf(node: object) -> bool:
    return _is_column(node) or jax.tree_util.all_leaves([node])


def _describe(leaf: Column) -> tuple[tuple[int, ...], str | None]:
    if isinstance(leaf, list) or type(getattr(leaf, "dtype", None)).__name__ in ("Array", "List"):
        leaf = to_numpy(leaf)
    kind = str(getattr(leaf, "dtype", "")).lower()
    exact = "int64" if kind.startswith(("int", "uint", ">i", "<i")) else None
    exact = "bool" if kind.startswith("bool") else "uint32" if kind == "uint32" else exact
    return tuple(getattr(leaf, "shape", ())), exact


def _whole(name: str, values: np.ndarray, kind: str) -> np.ndarray:
    """Whole numbers as they are, if JAX's integers can hold them."""
    held = values.astype(jax.dtypes.canonicalize_dtype(kind))
    return values.astype(kind) if (held == values).all() else np.asarray(to_numbers(name, values))


class Table:
    """A frame or a pytree of arrays. With `stacked`, the first axis runs over data sets."""

    def __init__(self, data: Tree, *, stacked: bool = False) -> None:
        columns = frame_columns(data)
        if columns is None and isinstance(data, Mapping):
            columns = dict(data) if all(map(_is_leaf, data.values())) else None
        structure: tuple[Hashable, ...] | PyTreeDef
        if columns is None:
            paths, structure = jax.tree_util.tree_flatten_with_path(data, is_leaf=_is_column)
            names = [path_name(path) or "data" for path, _ in paths]
            self.leaves = [leaf for _, leaf in paths]
        else:
            # Sorted, so that the order of the columns never causes a second compilation.
            structure = tuple(sorted(columns, key=str))
            names = [str(key) for key in structure]
            self.leaves = [columns[key] for key in structure]
        self.leaves = list(map(as_column, self.leaves))
        described = [_describe(leaf) for leaf in self.leaves]
        if not any(shape for shape, _ in described):
            raise InputError(
                f"The data must be a frame or a pytree of arrays; got a {type(data).__name__} "
                "that holds no arrays."
            )
        self.full_shapes = [shape for shape, _ in described]
        shapes = tuple(shape[stacked:] for shape in self.full_shapes)
        self.schema = Schema(structure, tuple(names), shapes, tuple(t for _, t in described))

    def leaf(self, index: int) -> Column:
        require_single(self.schema.names[index], self.leaves[index])
        return self.leaves[index]

    def numbers(self, index: int) -> Array:
        return to_numbers(self.schema.names[index], self.leaf(index))

    def numeric_leaves(self, like: Sequence[int]) -> list[np.ndarray | None]:
        """Each leaf of numbers that is as long as those in `like`, and None for the others."""
        lengths = {self.full_shapes[index][:1] for index in like}

        def attempt(index: int) -> np.ndarray | None:
            try:
                values = np.asarray(self.numbers(index))
            except InputError:
                return None
            exact = self.schema.exact_types[index]
            if exact and not np.isnan(values).any():
                values = _whole(self.schema.names[index], to_numpy(self.leaf(index)), exact)
            return values if values.shape[:1] in lengths else None

        return [attempt(index) for index in range(len(self.leaves))]

    def of_rows(self, rows: np.ndarray, leaves: Sequence[int]) -> Tree:
        """The data with only these rows in these leaves."""
        single = [i for i in leaves if not isinstance(self.leaves[i], Repeated)]
        taken = {i: to_numpy(self.leaves[i], exact=True)[rows] for i in single}
        for i, column in taken.items():
            kind = self.schema.exact_types[i]
            if kind and column.dtype == object and None not in column:
                taken[i] = column.astype(kind)
        return self.schema.rebuild([taken.get(i, leaf) for i, leaf in enumerate(self.leaves)])

    def require_aligned(self, used: Iterable[int]) -> None:
        """Rows are matched by position, which is wrong if pandas objects label them differently."""
        labelled = [
            i for i in used if is_pandas(self.leaves[i]) and hasattr(self.leaves[i], "index")
        ]
        for other in labelled[1:]:
            if not self.leaves[other].index.equals(self.leaves[labelled[0]].index):
                names = self.schema.names
                raise InputError(
                    f"Columns {names[labelled[0]]!r} and {names[other]!r} have different indexes. "
                    "Align them with pandas.DataFrame({...}), or match rows by position with "
                    ".to_numpy()."
                )
