"""Say when a column is absent because its file was read with the wrong separator or header."""

import contextlib
from collections.abc import Hashable, Iterator, Mapping

import numpy as np

from gmmjax.base.arrays import Tree, is_traced
from gmmjax.base.errors import InputError, UnknownNameError
from gmmjax.inputs.columns import reads_as_number, to_numpy
from gmmjax.inputs.frames import Column, frame_columns, is_pandas

_SEPARATORS = (";", "\t", "|", ",", " ")
_FIRST_ROWS = 20


@contextlib.contextmanager
def naming_misread_files(data: Tree) -> Iterator[None]:
    try:
        yield
    except UnknownNameError as error:
        if cause := _cause(str(error.name), data):
            raise InputError(f"{error} {cause}") from error
        raise


def _separator(name: str, text: str) -> str | None:
    """The character that joins this name to others in the text."""
    for separator in _SEPARATORS:
        parts = [part.strip(" \"'\ufeff") for part in text.split(separator)]
        if len(parts) > 1 and name in parts:
            return separator
    return None


def _first_cells(data: Tree, columns: Mapping[Hashable, Column]) -> list[tuple[int, str]]:
    series = [column for column in columns.values() if np.ndim(column) == 1]
    if is_pandas(data, "DataFrame"):
        # Rows that are wider than the header end up in the index.
        series += [data.index.get_level_values(level) for level in range(data.index.nlevels)]
    heads = (to_numpy(column[:_FIRST_ROWS]) for column in series if not is_traced(column))
    return [(row, cell) for head in heads for row, cell in enumerate(head) if isinstance(cell, str)]


def _cause(name: str, data: Tree) -> str | None:
    columns = frame_columns(data) or (data if isinstance(data, Mapping) else {})
    for key in map(str, columns):
        separator = _separator(name, key)
        if separator and (separator != " " or len(columns) == 1):
            return (
                f"It is part of the name {key!r}, so the file has another separator. Read it with "
                f'sep={separator!r}, and with decimal="," if its numbers have commas.'
            )
    for row, cell in sorted(_first_cells(data, columns)):
        separator = _separator(name, cell)
        if separator or cell.strip() == name:
            also = f", and its separator with sep={separator!r}" if separator else ""
            return (
                f"It stands among the values, in row {row}, so the file has a title above its "
                f"header. Name the header's line with header={row + 1}{also}."
            )
    if columns and all(isinstance(key, str) and reads_as_number(key) for key in columns):
        return "The names are numbers, so the file may have no header. Read it with names=[...]."
    return None
