"""Moments of any form, as one description that the sums can run."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax

from gmmjax.base.memory import power_of_two
from gmmjax.graphs.analysis import Roughness, roughness, widest_value
from gmmjax.graphs.hoisting import Split, split
from gmmjax.moments.tracing import Behaviour, MomentPart
from gmmjax.moments.trial import Trial

# A pass over more numbers than this goes through blocks of rows that stay in the cache.
_WHOLE_PASS = 1 << 21
_BLOCK, _ACCELERATOR_BLOCK = 1 << 18, 1 << 25
_LEAST_ROWS = 256

Examiner = Callable[[Trial], Behaviour]


class Selection(NamedTuple):
    """The products of residuals and instruments that are moments, if not all are."""

    residuals: int
    places: tuple[int, ...]


class Resamples(NamedTuple):
    """The resamples of the data over which S is taken, for moments that have no rows."""

    draws: int
    seed: int
    clusters: int | None  # their number, if whole clusters are drawn


class SimulationNoise(NamedTuple):
    """How S allows for simulations. The part "unit" varies as one independent simulation does."""

    units: int  # how many the moments average
    draws: int  # how many it takes to measure their covariance; zero if it cannot be measured
    by_factor: bool = False  # whether S is simply multiplied by 1 + n/N
    drawn_before: bool = False  # whether the shocks stay the same under every key
    # Whether the data's own variance is taken from the units too. "unit" then gives the data's
    # statistics less those of one simulated data set.
    whole_samples: bool = False


@dataclass(frozen=True)
class MomentSpec:
    """The traced functions of a model. "moments" gives the residuals if there are "instruments"."""

    parts: dict[str, MomentPart]
    names: tuple[str, ...]
    rows: int
    per_row: bool
    simulated_rows: int | None = None
    shock_seed: int = 0
    drop_missing: bool = False
    coded_labels: bool = True
    # Leaves that must have a row for each observation; the targets of a distance have none.
    row_leaves: tuple[int, ...] = ()
    given_covariance: int | None = None  # the leaf that holds the covariance of those targets
    selection: Selection | None = None
    resampling: Resamples | None = None  # for aggregate moments
    noise: SimulationNoise | None = None  # for simulated moments, unless their rows are paired
    # Tries the functions on a call's values, if the form assumes something of them.
    examine: Examiner | None = None
    weight_for: Callable[[int], MomentPart] | None = None  # the weight function, on this many rows
    cautions: tuple[str, ...] = ()  # what the functions do that may make the errors wrong
    # The devices that blocks of rows are sized for.
    accelerated: bool = False
    device_count: int = 1

    @property
    def leaves(self) -> list[int]:
        read = {leaf for part in self.parts.values() for leaf in part.columns}
        return sorted(read if self.given_covariance is None else read | {self.given_covariance})

    @property
    def is_paired(self) -> bool:
        """Whether each row is compared with its own simulations, so that S holds their noise."""
        return self.simulated_rows is not None and self.noise is None

    @property
    def has_constant_cov(self) -> bool:
        """Whether S is that of the data's own statistics, which θ only shifts."""
        return self.resampling is not None and self.noise is not None and self.noise.by_factor

    @property
    def moment_leaves(self) -> list[int]:
        return sorted({leaf for part in self._moment_parts for leaf in part.columns})

    @property
    def _moment_parts(self) -> list[MomentPart]:
        return [part for name, part in self.parts.items() if name != "weight"]

    @cached_property
    def block_rows(self) -> int | None:
        """How many rows a pass takes at a time, or None for all."""
        moments, size = self.parts["moments"], len(self.names)
        parameters = moments.graph.size(moments.theta)
        width = size + parameters if "instruments" in self.parts else size * (1 + parameters)
        if not self.per_row or self.rows * width <= _WHOLE_PASS:
            return None
        numbers = _ACCELERATOR_BLOCK if self.accelerated else _BLOCK
        share = -(-self.rows // self.device_count)
        return max(power_of_two(min(numbers / width, share)), _LEAST_ROWS)

    def sized_for(self, devices: Sequence[jax.Device]) -> "MomentSpec":
        """With blocks of rows that suit these devices."""
        accelerated, count = devices[0].platform != "cpu", len(devices)
        if not self.block_rows or (accelerated, count) == (self.accelerated, self.device_count):
            return self
        return replace(self, accelerated=accelerated, device_count=count)

    @cached_property
    def numbers(self) -> float:
        """Roughly how many numbers a pass for ḡ and D touches."""
        moments = self.parts["moments"]
        widest = widest_value(moments.graph) * (self.rows if self.per_row else 1)
        return max(widest, self.rows * len(self.names)) * (1 + moments.graph.size(moments.theta))

    @cached_property
    def roughness(self) -> Roughness:
        return roughness(self.parts["moments"].graph, self.parts["moments"].theta)

    @cached_property
    def split(self) -> Split:
        moments = self.parts["moments"]
        by_row = list(moments.columns.values()) if self.per_row else []
        width = sum(map(moments.graph.size, by_row))
        budget = width / 2 if self.block_rows else 4 * width + 16
        return split(moments.graph, moments.theta, by_row, budget)

    @cached_property
    def key(self) -> Hashable:
        """Equal for programs that stage a sample alike, and compute the same from it."""
        return self.per_row, bool(self.block_rows), *(part.key for part in self._moment_parts)
