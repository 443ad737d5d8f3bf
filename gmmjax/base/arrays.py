"""The working precision, and helpers that serve traced and concrete arrays alike."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = Any
T = TypeVar("T")

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)


def working_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    return float(np.finfo(working_dtype()).eps)


def negligible() -> float:
    """The relative size below which a pivot is rounding error: 3e-13, or 3e-6 in float32."""
    return float(epsilon() ** 0.8)


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(*values: Tree) -> Any:
    """NumPy for concrete values, where every JAX operation would first be compiled."""
    return jnp if is_traced(values) else np


def choose(condition: Any, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def void_unless(valid: Any, tree: T) -> T:
    """Make values and their gradients NaN unless valid; `where` would give zero gradients."""
    factor = jnp.where(valid, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * factor, tree)


def when(condition: jax.Array, update: Callable[[T], T], value: T) -> T:
    """Apply `update` if the condition holds. Unlike `cond`, it is skipped if no lane needs it."""
    return jax.lax.while_loop(
        lambda state: state[0],
        lambda state: (jnp.zeros((), bool), update(state[1])),
        (condition, value),
    )[1]


def all_finite(*arrays: jax.Array) -> jax.Array:
    # 0·x is NaN exactly when x is not finite, and sums vectorise where `all` does not.
    return jnp.asarray(sum(jnp.sum(array * 0) for array in arrays)) == 0


def safe_divide(top: Any, bottom: Any) -> jax.Array:
    """top / bottom where bottom is positive, else zero, with finite derivatives."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def safe_sqrt(value: jax.Array) -> jax.Array:
    """The square root, with derivative zero rather than infinite at zero."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))
