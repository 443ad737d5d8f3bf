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

    A draw has the model's own S, on the rows drawn (Gonçalves and Vogelsang 2011).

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
    _support: ClassVar[Support] = resampling_support("gj.Blocks", Cov.ROW_DRAWS)

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, ("circular", "moving", "stationary"))
        if self.length is not None:
            require_count("length", self.length)

    def sampler(self, bound: BoundModel, in_study: bool) -> Sampler:
        rows, stationary = bound.estimator.spec.rows, self.kind == "stationary"
        length = int(self.length or block_length(_series(bound), stationary=stationary))
        if length >= rows:
            raise InputError(
                f"Blocks of length {length} need more than the {rows} rows. Use shorter ones."
            )
        text = f"{self.kind} blocks of {'mean ' * stationary}length {length}"
        if self.length is None:
            text += f" (Politis and White's rule{', in replication 0' * in_study})"
        return BlockSampler(rows, length, self.kind, description=text, block_length=length)


def _series(bound: BoundModel) -> np.ndarray:
    """(series, rows): those whose dependence decides the length of a block."""
    estimator = bound.estimator
    if estimator.spec.resampling:
        # Aggregate moments have no contributions, so the data stand in for them.
        columns = bound.sample.observations.columns.values()
        return np.vstack([np.reshape(column, (estimator.spec.rows, -1)).T for column in columns])
    rows = bound.backend().run(contributions, estimator.select(bound.theta))
    return np.asarray(rows)[:, np.flatnonzero(present_rows(bound))]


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

    def expected_counts(self) -> np.ndarray:
        if self.kind != "moving":
            return np.ones(self.rows)
        # Fewer moving blocks cover the ends of the sample, and the last block is cut short.
        starts, row = self.rows - self.length + 1, np.arange(self.rows)

        def covering(length: int) -> np.ndarray:
            return np.maximum(np.minimum(row, starts - 1) - np.maximum(row - length + 1, 0) + 1, 0)

        full, rest = divmod(self.rows, self.length)
        return np.asarray((full * covering(self.length) + covering(rest)) / starts)
