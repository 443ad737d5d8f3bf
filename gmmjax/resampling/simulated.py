"""Draws for simulated statistics that depend on the rows' order, which no resample would keep."""

from dataclasses import dataclass, field
from typing import ClassVar

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree
from gmmjax.calls.binding import BoundModel
from gmmjax.inputs.sample import Draw
from gmmjax.resampling.counts import expected_moments
from gmmjax.resampling.protocol import Request, Sampler, Scheme
from gmmjax.runner.job import SHARED, Job, SampleJob, fresh_shocks, key_of


@dataclass(frozen=True)
class SimulatedSamples(Scheme):
    """Each draw matches the statistics of a sample that the model simulates at its estimate."""

    simulates: ClassVar[bool] = True

    def sampler(self, bound: BoundModel, in_study: bool) -> Sampler:
        spec = bound.estimator.spec
        assert spec.noise and spec.simulated_rows
        scale = (spec.simulated_rows / spec.noise.units / spec.rows) ** 0.5
        return SimulatedSampler(scale, description="whole samples from the model's simulator")


@dataclass(frozen=True)
class SimulatedSampler(Sampler):
    """Draws whole samples from the model's own simulator, at the estimate."""

    # Widens the statistics' deviations from their mean, where a simulated sample is the longer.
    scale: float

    def job(self, request: Request) -> Job:
        bound, estimator = request.bound, request.bound.estimator
        ones = np.ones(estimator.spec.rows)
        return _SimulatedDraws(
            model=request.model,
            size=request.size,
            statistic=request.statistic,
            signature=estimator.signature,
            sample=bound.sample,
            theta=bound.theta,
            columns=bound.table.numeric_leaves(estimator.leaves) if request.statistic else None,
            scale=self.scale,
            seed=request.seed,
            centre=None if self.scale == 1 else expected_moments(bound, ones),
        )

    def cautions(self, bound: BoundModel, with_statistic: bool) -> list[str]:
        notes = ["statistic was given each draw's fit with the original data."] * with_statistic
        if self.keeps_first_weight(bound):
            notes.append("The first weight was computed once, from the original data.")
        return notes

    def keeps_first_weight(self, bound: BoundModel) -> bool:
        return "weight" in bound.estimator.spec.parts


@dataclass(frozen=True, eq=False, kw_only=True)
class _SimulatedDraws(SampleJob):
    """The offset of draw i swaps the data's statistics for those of simulated sample i."""

    scale: float
    seed: Array = field(metadata=SHARED)  # a raw key
    centre: Array | None = field(metadata=SHARED)  # (l,), the mean offset, if `scale` needs it

    def replicate(self, index: Array, item: Tree) -> BoundModel:
        bound, sample = self.bound(self.sample, self.theta), self.sample
        drawn = sample._replace(key=jax.random.key_data(key_of(self.seed, index)))
        unit = bound.estimator.spec.parts["unit"]
        (offset,) = unit.evaluate(drawn, "unit", sample.observations.columns, self.theta)
        if self.centre is not None:
            offset = self.centre + self.scale * (offset - self.centre)
        key = fresh_shocks(self.seed, sample.key, index)
        draw = Draw(None, offset=offset, resampled=False)
        return bound._replace(sample=sample._replace(key=key, draw=draw))
