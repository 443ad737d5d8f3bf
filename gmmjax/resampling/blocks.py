"""The block bootstrap."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array
from gmmjax.base.errors import InputError, require_choice, require_count, warn
from gmmjax.base.random import uniform_integers
from gmmjax.base.support import Cov, Support
from gmmjax.calls.binding import BoundModel
from gmmjax.inputs.order import series_caution
from gmmjax.inputs.sample import Draw
from gmmjax.passes.common import contributions
from gmmjax.resampling.block_length import block_length
from gmmjax.resampling.counts import CountSampler, present_rows, resampling_support, tally
from gmmjax.resampling.protocol import Sampler, Scheme


@dataclass(frozen=True)
class Blocks(Scheme):
    """Draw blocks of consecutive rows until there are n. The default under `HAC` and `EWC`.

    A draw has the model's own S, on the rows drawn (Gonçalves and Vogelsang 2011). Under
    ``HAC(time=)`` the blocks are of periods, each with all of its rows.

    Parameters
    ----------
    length
        The length of a block, or its mean for ``"stationary"``. By default it is the longest that
        Politis and White's (2004) rule gives for any moment; ``.block_length`` reports it.
    kind
        ``"circular"`` blocks wrap around the end of the sample, ``"moving"`` ones do not, and
        ``"stationary"`` ones wrap and have geometric lengths.

    Examples
    --------
    >>> scheme = gj.Blocks(length=8, kind="stationary")
    """

    length: int | None = None
    kind: str = "circular"
    _support: ClassVar[Support] = resampling_support("gj.Blocks", Cov.BLOCK_DRAWS)

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, ("circular", "moving", "stationary"))
        if self.length is not None:
            require_count("length", self.length)

    def sampler(self, bound: BoundModel, in_study: bool) -> Sampler:
        rows, grid = bound.estimator.spec.rows, bound.estimator.signature.grid
        size, steps = (rows, "rows") if grid is None else (grid[1], "periods")
        stationary = self.kind == "stationary"
        length = int(self.length or block_length(_series(bound), stationary=stationary))
        if length >= size:
            raise InputError(
                f"Blocks of length {length} need more than the {size} {steps}. Use shorter ones."
            )
        text = f"{self.kind} blocks of {'mean ' * stationary}length {length}"
        text += "" if grid is None else ", in periods"
        if self.length is None:
            text += f" (Politis and White's rule{', in replication 0' * in_study})"
        if grid is None:
            return BlockSampler(rows, length, self.kind, description=text, block_length=length)
        return PeriodSampler(rows, size, length, self.kind, description=text, block_length=length)


def _series(bound: BoundModel) -> np.ndarray:
    """(series, rows): those whose dependence decides the length of a block."""
    estimator = bound.estimator
    if estimator.spec.resampling:
        # Aggregate moments have no contributions, so the data stand in for them.
        columns = bound.sample.observations.columns.values()
        return np.vstack([np.reshape(column, (estimator.spec.rows, -1)).T for column in columns])
    rows = bound.backend().run(contributions, estimator.select(bound.theta))
    present = np.flatnonzero(present_rows(bound))
    if estimator.signature.grid is None:
        return np.asarray(rows)[:, present]
    periods = np.unique(_periods(bound)[present], return_inverse=True)[1]
    return np.array([np.bincount(periods, moment[present]) for moment in np.asarray(rows)])


def _periods(bound: BoundModel) -> np.ndarray:
    """(rows,): the period of each row, or zero if it has none and so is dropped."""
    return np.maximum(bound.sample.observations.labels[0], 0)


@dataclass(frozen=True)
class BlockSampler(CountSampler):
    """Draws blocks of consecutive rows, dropped ones included, until there are `rows`."""

    length: int
    kind: str

    lists_rows: ClassVar[bool] = True
    keeps_neighbours: ClassVar[bool] = True

    def draw(self, key: jax.Array, units: Array | None) -> Draw:
        n, length = self.rows, self.length
        if self.kind == "stationary":
            start_key, break_key = jax.random.split(key)
            place = jnp.arange(n)
            breaks = (jax.random.uniform(break_key, (n,)) < 1 / length) | (place == 0)
            began = jax.lax.cummax(jnp.where(breaks, place, 0))
            order = (uniform_integers(start_key, n, n)[began] + place - began) % n
            return Draw(tally(order, n), order)
        starts = uniform_integers(
            key, -(-n // length), n if self.kind == "circular" else n - length + 1
        )
        order = (starts[:, None] + jnp.arange(length, dtype=jnp.int32)).ravel()[:n]
        order = jnp.where(order < n, order, order - n)
        return Draw(tally(order, n), order)

    def cautions(self, bound: BoundModel, with_statistic: bool) -> list[str]:
        remedy = (
            "Sort a series by time. For a panel use gj.Clusters(unit), or the default scheme of "
            "gj.HAC(time=...)."
        )
        caution = series_caution(bound.table, bound.estimator.spec.row_leaves, "gj.Blocks", remedy)
        if caution:
            warn(caution)
        return [*super().cautions(bound, with_statistic), *filter(None, [caution])]

    def expected_counts(self, units: Array | None = None) -> np.ndarray:
        if self.kind != "moving":
            return np.ones(self.rows)
        # Fewer moving blocks cover the ends of the sample, and the last block is cut short.
        starts, row = self.rows - self.length + 1, np.arange(self.rows)

        def covering(length: int) -> np.ndarray:
            return np.maximum(np.minimum(row, starts - 1) - np.maximum(row - length + 1, 0) + 1, 0)

        full, rest = divmod(self.rows, self.length)
        return np.asarray((full * covering(self.length) + covering(rest)) / starts)


@dataclass(frozen=True)
class PeriodSampler(CountSampler):
    """Draws blocks of consecutive periods, gaps included. Its units are the rows' periods."""

    periods: int
    length: int
    kind: str

    keeps_neighbours: ClassVar[bool] = True

    @property
    def _blocks(self) -> BlockSampler:
        return BlockSampler(self.periods, self.length, self.kind)

    def units_of(self, bound: BoundModel) -> Array:
        return _periods(bound)

    def draw(self, key: jax.Array, units: Array | None) -> Draw:
        drawn = self._blocks.draw(key, None)
        assert drawn.counts is not None
        return Draw(drawn.counts[units], periods=drawn.order)

    def expected_counts(self, units: Array | None = None) -> np.ndarray:
        return self._blocks.expected_counts()[units]
