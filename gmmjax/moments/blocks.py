"""Some rows of a sample, and sums over a large sample block by block."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.memory import power_of_two

T = TypeVar("T")
# A pass over more numbers than this goes through blocks of rows that stay in the cache.
_WHOLE_PASS = 1 << 21
_BLOCK, _ACCELERATOR_BLOCK = 1 << 18, 1 << 25
_LEAST_ROWS = 256


class Block(NamedTuple):
    features: Tree
    instruments: Array | None
    weights: Array  # sampling weights, zero in rows that are left out
    counts: Array  # zero in rows that are left out

    @property
    def rows(self) -> int:
        return self.counts.shape[-1]


def scaled(values: Array, *factors: Array | None) -> Array:
    for factor in factors:
        values = values if factor is None else values * factor
    return values


def block_rows(rows: int, width: int) -> int | None:
    """How many rows of this many numbers to take at a time, or None for all at once."""
    if rows * width <= _WHOLE_PASS:
        return None
    numbers = _BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK
    share = -(-rows // jax.local_device_count())
    return max(power_of_two(min(numbers / width, share)), _LEAST_ROWS)


def in_blocks(summand: Callable[[Block], T], whole: Block, length: int) -> T:
    """The sum over blocks. The last one overlaps its neighbour, whose rows it does not count."""
    firsts = jnp.arange(0, whole.rows, length)

    @jax.checkpoint
    def of_block(first: Array) -> T:
        start = jnp.minimum(first, whole.rows - length)

        def cut(array: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(
                array, start, length, axis=-1, allow_negative_indices=False
            )

        block = jax.tree.map(cut, whole)
        fresh = start + jnp.arange(length) >= first
        return summand(block._replace(counts=jnp.where(fresh, block.counts, 0)))

    def add(sums: T, first: Array) -> tuple[T, None]:
        return jax.tree.map(jnp.add, sums, of_block(first)), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_block, firsts[0]))
    return jax.lax.scan(add, zeros, firsts)[0]
