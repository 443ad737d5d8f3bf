"""The working precision, and helpers that serve NumPy and traced arrays alike.

The algebra is written once for both. Where it runs many fits side by side, every array has one
more axis at the end, of lanes.
"""

import functools
import math
import os
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Array = np.ndarray | jax.Array
Tree = Any  # any pytree, which has no narrower type
Number = float | np.floating | Array  # one value
Mask = Array | np.bool_ | bool
Shape = tuple[int, ...]
T = TypeVar("T")

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

_DOUBLE, _SINGLE = np.dtype(np.float64), np.dtype(np.float32)
_PLAIN = frozenset([np.ndarray, np.float64, np.float32, np.bool_, float, int, bool])
# A matrix of more entries than this keeps each lane's together in memory, as BLAS wants them.
SMALL_MATRIX = 128


def working_dtype() -> np.dtype:
    return _DOUBLE if jax.config.jax_enable_x64 else _SINGLE  # type: ignore[attr-defined]


def epsilon() -> float:
    return 2.0**-52 if working_dtype() is _DOUBLE else 2.0**-23


def negligible() -> float:
    """The relative size below which a pivot is rounding error: 3e-13, or 3e-6 in float32."""
    return float(epsilon() ** 0.8)


def is_traced(tree: Tree) -> bool:
    # The algebra asks this many times in each step, and a test of an instance is slow.
    return type(tree) not in _PLAIN and any(map(_is_tracer, set(map(type, jax.tree.leaves(tree)))))


@functools.cache
def _is_tracer(kind: type) -> bool:
    return issubclass(kind, jax.core.Tracer)


def under_transformation(tree: Tree) -> bool:
    """Whether the tree is traced, or the caller is: under jit even a constant comes back traced."""
    return is_traced(tree) or is_traced(jax.device_put(False))


def array_module(*values: Tree) -> ModuleType:
    """NumPy for concrete values, where every JAX operation would first be compiled."""
    for value in values:
        if type(value) not in _PLAIN and is_traced(value):
            return jnp
    return np


def is_key(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    kind = getattr(leaf, "dtype", None)
    return not isinstance(kind, np.dtype | None) and jnp.issubdtype(kind, jax.dtypes.prng_key)


def on_host(tree: T) -> T:
    """The tree with NumPy leaves. Random keys have no such form, and stay as they are."""
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), tree)


def in_working_precision(leaf: Array) -> Array:
    """On the host, where the algebra may have promoted it."""
    if is_key(leaf):
        return leaf
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def where(condition: Mask, if_true: Array | float, if_false: Array | float) -> Array:
    return array_module(condition, if_true, if_false).where(condition, if_true, if_false)


def filled(lanes: Shape, value: float, *shape: int) -> Array:
    """A constant of this shape for each lane. Floats have the working precision."""
    kind = working_dtype() if isinstance(value, float) else None
    if lanes and math.prod(shape) > SMALL_MATRIX:
        return np.broadcast_to(np.array(value, kind), (*shape, *lanes))
    return np.full((*shape, *lanes), value, kind)


def for_lanes(array: Array, lanes: Shape) -> Array:
    """An array that all lanes share, with an axis that broadcasts over them."""
    return array[..., None] if lanes else array


def scaled(values: Array, *factors: Array | None) -> Array:
    for factor in factors:
        values = values if factor is None else values * factor
    return values


def without_gradient(value: Array) -> Array:
    return value if array_module(value) is np else jax.lax.stop_gradient(value)


def void_unless(valid: Mask, tree: T) -> T:
    """Make values and their gradients NaN unless valid; `where` would give zero gradients."""
    factor = where(valid, 1.0, np.nan).astype(working_dtype())
    return jax.tree.map(lambda leaf: leaf * factor, tree)


def all_finite(*arrays: Array, lanes: Shape = ()) -> Array:
    # 0·x is NaN exactly when x is not finite, and XLA vectorises sums where it does not `all`.
    first, *others = ((array * 0).sum(tuple(range(array.ndim - len(lanes)))) for array in arrays)
    return sum(others, first) == 0


def magnitude(array: Array) -> Array:
    """`abs`, with a type that mypy can follow for both kinds of array."""
    return array.__abs__()


def squared_norm(array: Array) -> Array:
    """The sum of squares along the first axis."""
    return (array * array).sum(axis=0)


def safe_divide(top: Array | float, bottom: Array) -> Array:
    """top / bottom where bottom is positive, else zero, with finite derivatives."""
    return where(bottom > 0, top / where(bottom > 0, bottom, 1), 0)


def safe_sqrt(value: Array) -> Array:
    """The square root, with derivative zero rather than infinite at zero."""
    return where(value == 0, 0, array_module(value).sqrt(where(value == 0, 1, value)))
