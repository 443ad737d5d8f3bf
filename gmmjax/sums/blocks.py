"""Some rows of a sample, and sums over a large sample block by block."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Array, Tree

T = TypeVar("T")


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
