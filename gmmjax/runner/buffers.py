"""Hand a chunk's items to a device."""

import threading

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.compilation import abstract
from gmmjax.base.memory import aligned_empty


def flipped(stack: Array, lead: int = 1) -> Array:
    """Each item transposed. Items travel with their rows last, as the sums read them."""
    return stack.transpose(*range(lead), *range(stack.ndim - 1, lead - 1, -1))


class Buffers(threading.local):
    """Aligned memory for each thread, which a CPU device reads in place."""

    width, stacks = 0, None

    def holding(self, stacks: Tree, width: int, group: int = 1) -> Tree:
        """The stacks in the first of `width` places. Their last entry fills up its group."""
        stacks = jax.tree.map(flipped, stacks)
        if self.width != width:
            self.width = width
            like = abstract(stacks, (width,), skip=1)
            self.stacks = jax.tree.map(lambda leaf: aligned_empty(leaf.shape, leaf.dtype), like)

        def copy(buffer: np.ndarray, stack: np.ndarray) -> None:
            count = len(stack)
            buffer[:count] = stack
            buffer[count : count + -count % group] = stack[-1]

        jax.tree.map(copy, self.stacks, stacks)
        return self.stacks
