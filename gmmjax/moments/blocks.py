"""Sum over a large sample in blocks of rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gmmjax.base.memory import power_of_two
from gmmjax.moments.kernel import Block, scaled
from gmmjax.moments.program import Program

# A pass over more numbers than this goes through blocks of rows that stay in the cache, yet are
# large enough for XLA to share each among the cores.
_WHOLE_PASS = 1 << 21
_BLOCK, _ACCELERATOR_BLOCK = 1 << 18, 1 << 25
_LEAST_ROWS = 256


def block_rows(program: Program, parameters: int) -> int | None:
    """How many rows to take at a time, or None for all at once."""
    size = len(program.names)
    width = size + parameters if "instruments" in program.parts else size * (1 + parameters)
    if not program.per_row or program.rows * width <= _WHOLE_PASS:
        return None
    numbers = _BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK
    return min(max(power_of_two(numbers / width), _LEAST_ROWS), program.rows)


def in_blocks(arrays: Any, load: Callable[[Any], Block], rows: int, length: int) -> Any:
    """A function that sums over blocks. The last one overlaps its neighbour, which is masked."""
    firsts = jnp.arange(0, rows, length)

    def total(summand: Callable[[Block], Any]) -> Any:
        @jax.checkpoint
        def of_block(first: jax.Array) -> Any:
            start = jnp.minimum(first, rows - length)

            def cut(array: jax.Array) -> jax.Array:
                return jax.lax.dynamic_slice_in_dim(
                    array, start, length, allow_negative_indices=False
                )

            block = load(jax.tree.map(cut, arrays))
            fresh = (start + jnp.arange(length) >= first).astype(float)
            if block.counts is None:
                # Weights scale a row once, where counts would need a second copy of it for S.
                return summand(block._replace(weights=scaled(fresh, block.weights)))
            return summand(block._replace(counts=fresh * block.counts))

        def add(sums: Any, first: jax.Array) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, sums, of_block(first)), None

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_block, firsts[0]))
        return jax.lax.scan(add, zeros, firsts)[0]

    return total
