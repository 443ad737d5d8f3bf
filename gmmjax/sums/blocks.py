"""Some rows of a sample, and sums over a large sample block by block."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array

T = TypeVar("T")


class Block(NamedTuple):
    """n rows, which are on the last axis of each array."""

    features: Sequence[Array]  # what the user's function reads of them
    instruments: Array | None  # (q, n)
    weights: Array  # (n,): sampling weights, zero in rows that are left out
    counts: Array  # (n,): how often each row was drawn, zero in rows that are left out

    @property
    def rows(self) -> int:
        return self.counts.shape[-1]

    @property
    def mass(self) -> Array:
        return self.weights * self.counts


def in_blocks(summand: Callable[[Block], T], whole: Block, length: int, traced: bool) -> T:
    """The sum over blocks. The last one overlaps its neighbour, whose rows it does not count."""
    xp = jnp if traced else np

    def of_block(first: Array) -> T:
        start = xp.minimum(first, whole.rows - length)

        def cut(array: Array) -> Array:
            if not traced:
                return array[..., start : start + length]
            return jax.lax.dynamic_slice_in_dim(
                array, start, length, axis=-1, allow_negative_indices=False
            )

        block = jax.tree.map(cut, whole)
        if not traced and start == first:
            return summand(block)
        fresh = start + xp.arange(length) >= first
        return summand(block._replace(counts=xp.where(fresh, block.counts, 0)))

    def add(sums: T, more: T) -> T:
        return jax.tree.map(xp.add, sums, more)

    def has_rows(first: Array) -> bool:
        # The first lane nearly always settles it, so the others are not read.
        return any(lane.any() for lane in np.atleast_2d(whole.counts[..., first : first + length]))

    firsts = xp.arange(0, whole.rows, length)
    if not traced:
        return reduce(add, map(of_block, list(filter(has_rows, firsts)) or firsts))
    again = jax.checkpoint(of_block)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(again, firsts[0]))
    return jax.lax.scan(lambda sums, first: (add(sums, again(first)), None), zeros, firsts)[0]
