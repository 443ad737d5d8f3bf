"""How each scheme turns a key into counts. A sampler is static; its `units` are an array."""

from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, working_dtype
from gmmjax.inputs.sample import Draw


class Sampler(Protocol):
    def draw(self, key: jax.Array, units: Array | None) -> Draw: ...

    def expected_counts(self) -> np.ndarray: ...


def _uniform_integers(key: jax.Array, count: int, bound: int) -> jax.Array:
    """`count` integers below `bound`. Threefry makes 64 bits at a time, which here serve two."""
    # Chances differ by bound / 2³² of themselves: beyond this bound that would begin to matter.
    if working_dtype() != np.float64 or bound > 1 << 20:
        return jax.random.randint(key, (count,), 0, bound, jnp.int32)
    bits = jax.random.bits(key, (-(-count // 2),), jnp.uint64)
    halves = jnp.concatenate([bits >> 32, bits & 0xFFFFFFFF])[:count]
    return ((halves * np.uint64(bound)) >> 32).astype(jnp.int32)


def _tally(drawn: jax.Array, size: int) -> jax.Array:
    return jnp.zeros(size).at[drawn].add(1, mode="promise_in_bounds", wrap_negative_indices=False)


@dataclass(frozen=True)
class _Even:
    rows: int

    def expected_counts(self) -> np.ndarray:
        return np.ones(self.rows)


@dataclass(frozen=True)
class RowSampler(_Even):
    """`units` lists the rows that count, or is None if all do."""

    def draw(self, key: jax.Array, units: Array | None) -> Draw:
        size = self.rows if units is None else len(units)
        order = _uniform_integers(key, size, size)
        order = order if units is None else units[order]
        return Draw(_tally(order, self.rows), order)


@dataclass(frozen=True)
class ClusterSampler(_Even):
    """`units` gives each row's cluster, or is None if every row is one."""

    clusters: int
    whole_clusters: tuple[bool, ...]
    multiplier: bool

    def draw(self, key: jax.Array, units: Array | None) -> Draw:
        if self.multiplier:
            counts = jax.random.exponential(key, (self.clusters,))
        else:
            counts = _tally(_uniform_integers(key, self.clusters, self.clusters), self.clusters)
        counts = counts if units is None else counts[units]
        return Draw(counts, segments=units, whole_clusters=self.whole_clusters)


@dataclass(frozen=True)
class BlockSampler:
    rows: int
    length: int
    kind: str

    def draw(self, key: jax.Array, units: Array | None) -> Draw:
        n, length = self.rows, self.length
        if self.kind == "stationary":
            start_key, break_key = jax.random.split(key)
            place = jnp.arange(n)
            breaks = (jax.random.uniform(break_key, (n,)) < 1 / length) | (place == 0)
            opened = jax.lax.cummax(jnp.where(breaks, place, 0))
            order = (_uniform_integers(start_key, n, n)[opened] + place - opened) % n
            return Draw(_tally(order, n), order, segments=opened)
        starts = _uniform_integers(
            key, -(-n // length), n if self.kind == "circular" else n - length + 1
        )
        order = (starts[:, None] + jnp.arange(length, dtype=jnp.int32)).ravel()[:n]
        order = jnp.where(order < n, order, order - n)
        return Draw(_tally(order, n), order, block_length=length)

    def expected_counts(self) -> np.ndarray:
        if self.kind != "moving":
            return np.ones(self.rows)
        # Fewer moving blocks cover the ends of the sample, and the last block is cut short.
        starts, row = self.rows - self.length + 1, np.arange(self.rows)

        def covering(length: int) -> np.ndarray:
            return np.maximum(np.minimum(row, starts - 1) - np.maximum(row - length + 1, 0) + 1, 0)

        full, rest = divmod(self.rows, self.length)
        return np.asarray((full * covering(self.length) + covering(rest)) / starts)
