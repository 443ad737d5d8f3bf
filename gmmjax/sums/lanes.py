"""Many fits side by side in the sums, which only NumPy does: JAX has `vmap` for that.

Every array then has one more axis in front, of lanes. Its length is one if all lanes share the
array, and otherwise at least two. The algebra has that axis last, so a pass turns it round.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from gmmjax.base.arrays import Array, array_module

T = TypeVar("T")


def lanes_first(array: Array) -> Array:
    return array.transpose(-1, *range(array.ndim - 1))


def lanes_last(array: Array) -> Array:
    return array.transpose(*range(1, array.ndim), 0)


def with_lanes_last(algebra: Callable[[Array], T], matrix: Array) -> T:
    """A function from the algebra, of a matrix from the sums."""
    if matrix.ndim == 2:
        return algebra(matrix)
    return jax.tree.map(lanes_first, algebra(lanes_last(matrix)))


def is_shared(matrix: Array) -> bool:
    """Whether a (p, n) matrix serves all lanes, if there are any."""
    return matrix.ndim == 2 or len(matrix) == 1


def in_batches(function: Callable[..., T], size: int, *arguments: object) -> T:
    """The function of `size` lanes at a time, so that its arrays stay in the cache."""
    leaves, structure = jax.tree.flatten(arguments)
    count = max(map(len, leaves))
    if count <= size:
        return function(*arguments)
    stacks: list[np.ndarray] = []
    for first in range(0, count, size):
        # The last batch overlaps its neighbour, since a lane left alone would look shared.
        span = slice(min(first, count - size), first + size)
        batch = jax.tree.unflatten(
            structure, [leaf[span] if len(leaf) > 1 else leaf for leaf in leaves]
        )
        found, shape = jax.tree.flatten(function(*batch))
        stacks = stacks or [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in found]
        for stack, leaf in zip(stacks, found, strict=True):
            stack[span] = leaf
    return jax.tree.unflatten(shape, stacks)


def take_rows(array: Array, order: Array) -> Array:
    """These entries along the last axis, where each lane may have its own `order`."""
    if order.ndim == 1 or len(order) == 1:
        return array_module(array, order).asarray(array)[..., order.ravel()]
    taken = np.empty((len(order), *array.shape[1:-1], order.shape[-1]), array.dtype)
    for lane, rows in enumerate(order):
        np.take(array[lane % len(array)], rows, axis=-1, out=taken[lane], mode="clip")
    return taken


def joined(arrays: list[Array], axis: int) -> Array:
    """`concatenate` along an axis counted from the end, for arrays that lanes may share."""
    xp, lanes = array_module(*arrays), np.broadcast_shapes(*(a.shape[:axis] for a in arrays))
    return xp.concatenate([xp.broadcast_to(a, lanes + a.shape[axis:]) for a in arrays], axis)
