"""Draws that keep the data as they are, and say how often each row counts."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree, array_module, is_traced
from gmmjax.base.compilation import run_once
from gmmjax.base.errors import warn
from gmmjax.base.support import Cov, Form, Need, Support
from gmmjax.calls.binding import BoundModel
from gmmjax.inputs.columns import to_codes
from gmmjax.inputs.sample import Draw, Sample
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature
from gmmjax.passes.common import linearize
from gmmjax.passes.protocol import Inline
from gmmjax.resampling.protocol import Request, Sampler
from gmmjax.runner.job import SHARED, Job, SampleJob, fresh_shocks, key_of
from gmmjax.sums.rows import dense_codes, usable_rows

# Simulated moments are recentred at their mean over this many sets of shocks.
_SHOCK_SETS = 1024
_OBSERVATIONS = Need(
    Form.OBSERVATIONS,
    "it has no observations to resample. Leave scheme out, for normal draws of the targets, or use "
    "gj.Parametric(simulate).",
)
_OTHERWISE = (
    "no draw would keep the dependence that this S allows for. Use the default scheme, if it has "
    "one, or gj.Parametric(simulate), which can also be a wild bootstrap."
)


def resampling_support(name: str, draws: Cov, *needs: Need) -> Support:
    """What a scheme needs that reweights the rows, in a way that S must allow as `draws`."""
    return Support(name, needs=(_OBSERVATIONS, Need(draws, _OTHERWISE), *needs))


@dataclass(frozen=True)
class CountSampler(Sampler):
    """A sampler that turns a key into a `Draw` of counts for the sample's `rows` rows."""

    rows: int
    # The leaf of the data that labels the units which are drawn; None if each row is one.
    leaf: int | None = field(default=None, compare=False, kw_only=True)

    # Whether neighbouring rows stay together, as serial correlation requires.
    keeps_neighbours: ClassVar[bool] = False

    def draw(self, key: jax.Array, units: Array | None) -> Draw:
        """One draw, in pure JAX. `units` is what `units_of` gave for the sample."""
        raise NotImplementedError

    def units_of(self, bound: BoundModel) -> Array | None:
        """The array that `draw` needs of a sample, which is traced inside a study."""
        return None if self.leaf is None else numbered_units(bound, self.leaf)

    def expected_counts(self, units: Array | None = None) -> np.ndarray:
        """(rows,): the mean of the counts over draws, at which they are recentred."""
        return np.ones(self.rows)

    def job(self, request: Request) -> Job:
        bound, estimator = request.bound, request.bound.estimator
        units = self.units_of(bound)
        return _Draws(
            model=request.model,
            size=request.size,
            statistic=request.statistic,
            signature=estimator.signature,
            sample=bound.sample,
            theta=bound.theta,
            columns=bound.table.numeric_leaves(estimator.leaves) if request.statistic else None,
            sampler=self,
            writes_out=self._writes_out(estimator.spec, estimator.signature),
            seed=request.seed,
            units=units,
            offset=expected_moments(bound, self.expected_counts(units))
            if request.recenter
            else None,
        )

    def _writes_out(self, spec: MomentSpec, signature: Signature) -> bool:
        """Whether a draw can be written out as rows of the data, in an array of fixed shape."""
        return self.lists_rows and signature.schema.shapes[spec.row_leaves[0]][0] == spec.rows

    def keeps_first_weight(self, bound: BoundModel) -> bool:
        spec = bound.estimator.spec
        part = spec.parts.get("weight")
        if part is None or part.extra is not None:
            return False
        # Blocks take the rows that do not count along, which a weight function must not see.
        gaps = self.keeps_neighbours and not present_rows(bound).all()
        return gaps or not self._writes_out(spec, bound.estimator.signature)

    def cautions(self, bound: BoundModel, with_statistic: bool) -> list[str]:
        estimator, notes = bound.estimator, []
        if estimator.spec.noise and estimator.spec.noise.whole_samples:
            notes.append(
                "The statistics depend on the order of the rows, which this scheme breaks, so the "
                "draws can be wrong by any factor. Leave scheme out, for whole simulated samples."
            )
            warn(notes[-1])
        if caution := estimator.cov.caution_for_draws(self.lists_rows, self.keeps_neighbours):
            notes.append(caution)
        if with_statistic and not self._writes_out(estimator.spec, estimator.signature):
            notes.append("statistic was given each draw's fit with the original data.")
        if self.keeps_first_weight(bound):
            notes.append("The first weight was computed once, from the original data.")
        return notes


@dataclass(frozen=True, eq=False, kw_only=True)
class _Draws(SampleJob):
    """Replication i is the sample under the counts that the sampler draws with key i."""

    sampler: CountSampler
    writes_out: bool  # whether a statistic is given the rows drawn, and not the original data
    seed: Array = field(metadata=SHARED)  # a raw key
    units: Array | None = field(metadata=SHARED)
    offset: Array | None = field(metadata=SHARED)  # (l,), which recentring subtracts

    def _draw(self, index: Array) -> Draw:
        return self.sampler.draw(key_of(self.seed, index), self.units)

    def replicate(self, index: Array, item: Tree) -> BoundModel:
        bound, offset = self._under(self._draw(index)), self.offset
        spec, sample = bound.estimator.spec, bound.sample
        if spec.noise and spec.noise.drawn_before:
            offset = self._shock_noise(index, spec) + (0 if offset is None else offset)
        # Paired rows are drawn with their own simulations, and all others get new shocks.
        if not spec.is_paired:
            sample = sample._replace(key=fresh_shocks(self.seed, sample.key, index))
        assert sample.draw is not None
        return bound._replace(sample=sample._replace(draw=replace(sample.draw, offset=offset)))

    def _under(self, draw: Draw) -> BoundModel:
        bound, sample = self.bound(self.sample, self.theta), self.sample
        if bound.estimator.spec.resampling:
            # Aggregate moments are evaluated on the rows drawn, so their draw needs no counts.
            sample, draw = sample._replace(order=draw.order), Draw(None, resampled=False)
        return bound._replace(sample=sample._replace(draw=draw))

    def _shock_noise(self, index: Array, spec: MomentSpec) -> Array:
        """Shocks drawn beforehand cannot be renewed, so two more resamples stand in for them.

        ḡ varies n/N times as much over shocks as over samples.
        """
        assert spec.simulated_rows
        keys = (key_of(fresh_shocks(self.seed, branch, index), index) for branch in (1, 2))
        one, other = (mean_at(self._under(self.sampler.draw(key, self.units))) for key in keys)
        return (one - other) * (spec.rows / spec.simulated_rows / 2) ** 0.5

    def data(self, index: Array, item: Tree) -> Tree:
        if not self.writes_out:
            return super().data(index, item)
        order = self._draw(index).order
        return self.signature.schema.rebuild(jax.tree.map(lambda leaf: leaf[order], self.columns))


def tally(drawn: jax.Array, size: int, counted: Array | int = 1) -> jax.Array:
    """(size,): how often each index is among those drawn."""
    zeros = jnp.zeros(size)
    return zeros.at[drawn].add(counted, mode="promise_in_bounds", wrap_negative_indices=False)


def present_rows(bound: BoundModel) -> Array:
    """(rows,): whether each row counts, being neither dropped nor of weight zero."""
    return usable_rows(bound.estimator.spec, bound.sample, bound.theta).weights > 0


def numbered_units(bound: BoundModel, leaf: int | None) -> Array:
    """(rows,): each row's unit, numbered from zero, or -1 if the row does not count."""
    present = present_rows(bound)
    labels = np.arange(len(present)) if leaf is None else bound.table.leaf(leaf)
    labels = labels if is_traced(labels) else to_codes(labels)[0]
    xp = array_module(labels, present)
    # The rows that do not count sort first, as one group.
    codes = dense_codes([xp.where(present, labels, 0), present])
    return xp.where(present, codes - (~present).any(), -1)


def mean_at(bound: BoundModel) -> Array:
    """ḡ at the bound model's θ."""
    select = bound.estimator.select
    return bound.drive("mean", lambda backend: backend.run(linearize, select(backend.theta)).mean)


def expected_moments(bound: BoundModel, counts: np.ndarray) -> Array:
    """ḡ(θ̂) under the expected counts, which recentring subtracts (Hall and Horowitz 1996)."""
    estimator, spec = bound.estimator, bound.estimator.spec
    sample = bound.sample._replace(draw=Draw(counts.astype(bound.theta.dtype), resampled=False))
    if spec.noise is None:
        return mean_at(bound._replace(sample=sample))

    def over_shocks(sample: Sample, theta: Array) -> Array:
        def mean(index: Array) -> Array:
            shocked = sample._replace(key=jax.random.key_data(key_of(sample.key, index)))
            moments = Inline.of(spec, estimator.formula, shocked, theta, spec.rows).moments
            return moments.mean(estimator.select(theta))

        return jax.lax.map(mean, jnp.arange(_SHOCK_SETS)).mean(axis=0)

    key = ("expectation", estimator.formula, spec.drop_missing)
    return run_once(key, over_shocks, sample, bound.theta, numbers=np.inf)
