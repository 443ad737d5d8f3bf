"""One column, however it is stored, as numbers or as cluster codes."""

import decimal
import numbers
import sys

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, working_dtype
from gmmjax.base.errors import InputError
from gmmjax.inputs.frames import Column, as_column, is_pandas, narwhals


def to_numpy(column: Column, *, exact: bool = False) -> np.ndarray:
    """The column as a plain array in which a missing entry is NaN, None or NaT.

    With `exact`, whole numbers beside a missing entry do not become floats, which could merge them.
    """
    if isinstance(column, np.ma.MaskedArray):
        filler = np.nan if column.dtype.kind in ("f" if exact else "biuf") else None
        return np.where(np.ma.getmaskarray(column), filler, column.data)  # type: ignore[arg-type]
    if isinstance(column, list | tuple):
        array = _without_na(np.array(column, dtype=object))
        kinds = numbers.Integral | np.bool_ if exact else numbers.Real | np.bool_
        plain = all(isinstance(item, kinds) for item in array.flat)
        rounded = plain and exact and np.array(column).dtype.kind == "f"
        return np.array(column) if plain and not rounded else array
    if isinstance(column, np.ndarray | jax.Array | np.generic | float | int):
        return _without_na(np.asarray(column))
    if is_pandas(column):
        array = np.asarray(column.to_numpy())
        if exact and array.dtype.kind == "f" and column.dtype.kind != "f":
            array = np.asarray(column.astype(object).to_numpy())
        return _without_na(array)
    wrapped = narwhals().from_native(as_column(column), allow_series=True, pass_through=True)
    kind = (
        wrapped.dtype if isinstance(wrapped, narwhals().Series) and wrapped.null_count() else None
    )
    # Arrow's own conversion gives a null of a dictionary the value of some category.
    if kind is not None and (kind == narwhals().Categorical or (exact and kind.is_integer())):
        return np.array(wrapped.to_list(), dtype=object)
    array = np.asarray(wrapped.to_numpy() if hasattr(wrapped, "to_numpy") else column)
    if array.dtype == object and array.ndim == 1 and len(array):
        shapes = {item.shape if isinstance(item, np.ndarray) else None for item in array}
        if len(shapes) == 1 and None not in shapes:
            return np.stack(list(array))
    return array


def _without_na(array: np.ndarray) -> np.ndarray:
    """With None for pandas' markers of a missing value."""
    pandas = sys.modules.get("pandas")
    if pandas is None or array.dtype != object:
        return array
    return np.where(pandas.isna(array), None, array)  # type: ignore[call-overload]


def reads_as_number(text: str | bytes) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except (TypeError, ValueError):
        return False


def _refuse(name: str, array: np.ndarray, foreign: np.ndarray) -> InputError:
    places = np.flatnonzero(foreign)
    # One "NA" makes a reader keep the whole column as text: show that value, not the first.
    place = next((i for i in places if not reads_as_number(array.flat[i])), places[0])
    value = array.flat[place]
    row = np.unravel_index(place, array.shape)[0] if array.ndim else 0
    if isinstance(value, str | bytes) and reads_as_number(value):
        return InputError(
            f"Column {name!r} holds numbers as text, such as {str(value)!r} in row {row}. A file "
            "is read that way if one cell is not a number, even in a row that was dropped since. "
            "Convert the column first, as by pandas.to_numeric, which shows any such cell."
        )
    if isinstance(value, str | bytes):
        return InputError(
            f"Column {name!r} holds text, such as {str(value)!r} in row {row}, and the model reads "
            "it as numbers. Convert it first; pandas.read_csv takes decimal=, thousands= and "
            "na_values=, and pandas.get_dummies turns categories into numbers."
        )
    return InputError(
        f"Column {name!r} holds {type(value).__name__} values, such as {value} in row {row}, and "
        "the model reads it as real numbers. Convert it first."
    )


def to_numbers(name: str, column: Column) -> Array:
    """The column in the working precision. The user's array is never written to."""
    dtype = working_dtype()
    if isinstance(column, jax.Array):
        if not jnp.isdtype(column.dtype, ("bool", "integral", "real floating")):
            raise InputError(f"Column {name!r} has type {column.dtype}; it must hold real numbers.")
        return column if column.dtype == dtype else column.astype(dtype)
    array = to_numpy(column)
    if array.dtype.kind in "biuf" or array.size == 0:
        return array.astype(dtype, copy=False)
    if array.dtype != object:
        raise _refuse(name, array, np.ones(array.shape, bool))
    accepted = numbers.Real | decimal.Decimal | np.bool_ | None
    foreign = np.array([not isinstance(item, accepted) for item in array.flat])
    if foreign.any():
        raise _refuse(name, array, foreign)
    values = [np.nan if item is None else float(item) for item in array.flat]
    return np.array(values, dtype).reshape(array.shape)


def to_codes(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Codes 0, 1, ... for labels of any type, -1 where one is missing, and the labels by code."""
    array = to_numpy(column, exact=True)
    codes = np.full(array.shape, -1, np.int32)
    if array.dtype != object:
        present = np.isfinite(array) if array.dtype.kind in "fmM" else np.ones(array.shape, bool)
        labels, codes[present] = np.unique(array[present], return_inverse=True)
        return codes, labels
    present = np.array([item is not None and item == item for item in array.flat], bool)
    present = present.reshape(array.shape)
    distinct = list(dict.fromkeys(array[present]))
    try:
        distinct.sort()
    except TypeError:
        distinct.sort(key=repr)
    code_of = {label: code for code, label in enumerate(distinct)}
    codes[present] = [code_of[item] for item in array[present]]
    return codes, np.fromiter(distinct, object, len(distinct))
