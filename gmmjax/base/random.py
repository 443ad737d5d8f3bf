"""Draw the rows of a resample. A seed must go on selecting the same ones."""

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, working_dtype


def uniform_integers(key: jax.Array, count: int, bound: int | Array) -> jax.Array:
    """`count` integers below `bound`. Threefry makes 64 bits at a time, which here serve two.

    A bound that is an array must not exceed the count.
    """
    # Chances differ by bound / 2³² of themselves: beyond this bound that would begin to matter.
    if working_dtype() != np.float64 or (bound if isinstance(bound, int) else count) > 1 << 20:
        return jax.random.randint(key, (count,), 0, bound, jnp.int32)
    bits = jax.random.bits(key, (-(-count // 2),), jnp.uint64)
    halves = jnp.concatenate([bits >> 32, bits & 0xFFFFFFFF])[:count]
    return ((halves * jnp.asarray(bound).astype(jnp.uint64)) >> 32).astype(jnp.int32)


def members_of(codes: Array, clusters: int) -> jax.Array:
    """(clusters, size): the rows of each cluster, if all have one size."""
    return jnp.argsort(codes, stable=True).astype(jnp.int32).reshape(clusters, -1)


def whole_clusters(key: jax.Array, members: jax.Array) -> jax.Array:
    """An order in which each cluster's places hold a drawn one, so that labels can stay."""
    drawn = members[uniform_integers(key, len(members), len(members))]
    return jnp.zeros(members.size, jnp.int32).at[members].set(drawn)


def circular_blocks(key: jax.Array, rows: int, length: Array | int) -> jax.Array:
    place = jnp.arange(rows, dtype=jnp.int32)
    return (uniform_integers(key, rows, rows)[place // length] + place % length) % rows
