"""How each scheme turns a key into counts. A sampler is static; its `units` are an array."""

from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array
from gmmjax.base.random import members_of, uniform_integers, whole_clusters
from gmmjax.inputs.sample import Draw


class Sampler(Protocol):
    def draw(self, key: jax.Array, units: Array | None) -> Draw: ...

    def expected_counts(self) -> np.ndarray: ...


def _tally(drawn: jax.Array, size: int, counted: Array | int = 1) -> jax.Array:
    return (
        jnp.zeros(size)
        .at[drawn]
        .add(counted, mode="promise_in_bounds", wrap_negative_indices=False)
    )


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
        order = uniform_integers(key, size, size)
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
            counts = _tally(uniform_integers(key, self.clusters, self.clusters), self.clusters)
        counts = counts if units is None else counts[units]
        return Draw(counts, whole_clusters=self.whole_clusters)


@dataclass(frozen=True)
class EqualClusterSampler(_Even):
    """For aggregate moments, which need a draw written out. `units` gives each row's cluster."""

    clusters: int

    def draw(self, key: jax.Array, units: Array | None) -> Draw:
        assert units is not None
        return Draw(None, whole_clusters(key, members_of(units, self.clusters)))


@dataclass(frozen=True)
class RaggedSampler(_Even):
    """Rows or clusters whose number differs between samples, and so cannot be a shape.

    `units` numbers them from zero, with -1 in the rows that do not count.
    """

    whole_clusters: tuple[bool, ...]
    multiplier: bool
    ordered: bool  # whether the units are single rows, which a draw then lists

    def draw(self, key: jax.Array, units: Array | None) -> Draw:
        assert units is not None
        size, order = units.max() + 1, None
        drawn, wanted = uniform_integers(key, self.rows, size), jnp.arange(self.rows) < size
        counts = _tally(drawn, self.rows, wanted.astype(float))
        if self.multiplier:
            counts = jax.random.exponential(key, (self.rows,))
        if self.ordered:
            # The places left over hold a row that does not count.
            rows = jnp.argsort(units < 0, stable=True).astype(jnp.int32)
            order = jnp.where(wanted, rows[drawn], rows[-1])
        return Draw(counts[jnp.maximum(units, 0)], order, whole_clusters=self.whole_clusters)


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
            order = (uniform_integers(start_key, n, n)[opened] + place - opened) % n
            return Draw(_tally(order, n), order)
        starts = uniform_integers(
            key, -(-n // length), n if self.kind == "circular" else n - length + 1
        )
        order = (starts[:, None] + jnp.arange(length, dtype=jnp.int32)).ravel()[:n]
        order = jnp.where(order < n, order, order - n)
        return Draw(_tally(order, n), order)

    def expected_counts(self) -> np.ndarray:
        if self.kind != "moving":
            return np.ones(self.rows)
        # Fewer moving blocks cover the ends of the sample, and the last block is cut short.
        starts, row = self.rows - self.length + 1, np.arange(self.rows)

        def covering(length: int) -> np.ndarray:
            return np.maximum(np.minimum(row, starts - 1) - np.maximum(row - length + 1, 0) + 1, 0)

        full, rest = divmod(self.rows, self.length)
        return np.asarray((full * covering(self.length) + covering(rest)) / starts)
