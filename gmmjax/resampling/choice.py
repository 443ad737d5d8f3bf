"""Fit a scheme to a sample: its sampler, its units, and the moments' expectation under it."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array
from gmmjax.base.compilation import run_once
from gmmjax.base.errors import InputError
from gmmjax.base.linalg import whiten
from gmmjax.calls.alignment import equal_clusters
from gmmjax.calls.binding import BoundModel
from gmmjax.calls.options import Model, require_support
from gmmjax.calls.preparation import require_columns
from gmmjax.covariance.cosine import EWC
from gmmjax.covariance.hac import HAC
from gmmjax.covariance.independent import Cluster, Robust
from gmmjax.covariance.protocol import Covariance
from gmmjax.covariance.structured import Homoskedastic
from gmmjax.inputs.columns import to_codes
from gmmjax.inputs.sample import Draw, Sample
from gmmjax.passes.common import contributions, linearize
from gmmjax.passes.protocol import Inline
from gmmjax.resampling.block_length import block_length
from gmmjax.resampling.samplers import (
    BlockSampler,
    ClusterSampler,
    EqualClusterSampler,
    RowSampler,
    Sampler,
)
from gmmjax.resampling.schemes import Blocks, Clusters, Multiplier, Rows, Scheme
from gmmjax.runner.job import key_of

# Simulated moments are recentred at their mean over this many sets of shocks.
_SHOCK_SETS = 1024
# With fewer moments a resample is singular only in a tiny sample, and with more numbers never.
_MANY_MOMENTS, _TRIAL_NUMBERS, _TRIALS = 8, 1 << 20, 40


class Resampling(NamedTuple):
    sampler: Sampler
    units: Array | None
    description: str
    block_length: int | None = None
    leaf: int | None = None  # of the clusters' labels


def require_scheme(model: Model, scheme: Scheme | None) -> None:
    if scheme is None:
        return
    if not isinstance(scheme, Scheme):
        raise InputError(
            "scheme must be gj.Rows(), gj.Clusters(groups), gj.Blocks(), gj.Multiplier() or "
            f"gj.Parametric(simulate); got {scheme!r}."
        )
    require_support(model, scheme._support)


def default_scheme(cov: Covariance) -> Scheme:
    if isinstance(cov, Robust | Homoskedastic):
        return Rows()
    if isinstance(cov, HAC | EWC):
        return Blocks()
    if isinstance(cov, Cluster) and len(cov.keys) == 1:
        return Clusters(cov.keys[0])
    if isinstance(cov, Cluster):
        raise InputError(
            "Two-way clusters imply no bootstrap scheme, and resampling one way is not valid. Give "
            "scheme=gj.Parametric(simulate), or keep to the fit's own errors."
        )
    raise InputError(
        "KnownOmega and your own covariance imply no bootstrap scheme. Give the scheme= that suits "
        "the data: gj.Parametric(simulate), or unless omega is full, gj.Rows(), "
        "gj.Clusters(groups), gj.Blocks() or gj.Multiplier()."
    )


def chosen_resampling(bound: BoundModel, scheme: Scheme | None) -> tuple[Scheme, Resampling]:
    """The scheme given, or the default: multipliers where hardly any other draw could converge."""
    estimator = bound.estimator
    wanted = default_scheme(estimator.cov) if scheme is None else scheme
    found = _resampling(bound, wanted)
    if not isinstance(wanted, Rows | Clusters) or (singular := _share_singular(bound, found)) < 0.9:
        return wanted, found
    if scheme is None:
        found = _resampling(bound, Multiplier())
        why = ", since resamples have too few distinct units for these moments"
        return Multiplier(), found._replace(description=found.description + why)
    if singular < 1:
        return wanted, found
    raise InputError(
        f"{wanted._support.name} leaves about 63% of the units distinct, which is too few for "
        f"these {len(estimator.spec.names)} moments: S would be singular in every draw. Use "
        "scheme=gj.Multiplier(), which leaves none out, or fewer moments."
    )


def _share_singular(bound: BoundModel, found: Resampling) -> float:
    """Of trial resamples, the share whose distinct units cannot span the moments."""
    estimator, size = bound.estimator, len(bound.estimator.spec.names)
    by_units = isinstance(estimator.cov, Robust | Cluster) and estimator.spec.resampling is None
    if not by_units or estimator.method == "one-step" or size < _MANY_MOMENTS:
        return 0.0
    units = np.arange(estimator.spec.rows) if found.leaf is None else np.asarray(found.units)
    if estimator.spec.rows * size > _TRIAL_NUMBERS or (found.leaf is not None) != isinstance(
        estimator.cov, Cluster
    ):
        return 0.0
    rows = bound.backend().run(contributions, estimator.select(bound.theta))[:, : len(units)].T
    sums = np.zeros((units.max() + 1, size))
    np.add.at(sums, units, rows)
    sums, random = sums[sums.any(axis=1)], np.random.default_rng(0)
    trials = (sums[random.integers(len(sums), size=len(sums))] for _ in range(_TRIALS))
    return float(np.mean([not whiten(np.cov(drawn.T))[1] for drawn in trials]))


def _resampling(bound: BoundModel, scheme: Scheme) -> Resampling:
    estimator, rows = bound.estimator, bound.estimator.spec.rows
    present = np.asarray(bound.backend().usable.weights > 0)
    if isinstance(scheme, Rows):
        return Resampling(
            RowSampler(rows), None if present.all() else np.flatnonzero(present), "rows"
        )
    if isinstance(scheme, Blocks):
        return _blocks(bound, scheme, present)
    if isinstance(scheme, Clusters):
        return _clusters(bound, scheme.groups, present, multiplier=False)
    if isinstance(estimator.cov, Cluster):
        return _clusters(bound, estimator.cov.keys[0], present, multiplier=True)
    return Resampling(ClusterSampler(rows, rows, (), True), None, "exponential multipliers on rows")


def _blocks(bound: BoundModel, scheme: Blocks, present: np.ndarray) -> Resampling:
    estimator, length = bound.estimator, scheme.length
    if length is None:
        if estimator.spec.resampling:
            # Aggregate moments have no contributions, so the data's own dependence decides.
            columns = bound.sample.observations.columns.values()
            rows: Array = np.vstack(
                [np.reshape(column, (len(present), -1)).T for column in columns]
            )
        else:
            rows = bound.backend().run(contributions, estimator.select(bound.theta))[
                :, np.flatnonzero(present)
            ]
        length = block_length(np.asarray(rows), stationary=scheme.kind == "stationary")
    if length >= len(present):
        raise InputError(
            f"Blocks of length {length} need more than the {len(present)} rows. Use shorter ones."
        )
    rule = " (Politis and White's rule)" if scheme.length is None else ""
    text = f"{scheme.kind} blocks of {'mean ' * (scheme.kind == 'stationary')}length {length}{rule}"
    return Resampling(BlockSampler(len(present), int(length), scheme.kind), None, text, int(length))


def _clusters(
    bound: BoundModel, key: Hashable, present: np.ndarray, *, multiplier: bool
) -> Resampling:
    estimator, leaf = bound.estimator, bound.table.schema.index(key)
    require_columns([leaf], estimator.spec, estimator.signature)
    bound.table.require_aligned([*estimator.leaves, leaf])
    codes = to_codes(bound.table.leaf(leaf))[0]
    if (unlabelled := (codes < 0) & present).any():
        raise InputError(
            f"Column {key!r} has no label in row {unlabelled.argmax()}. Fill or drop it."
        )
    units = np.zeros(len(codes), np.int32)
    distinct, units[present] = np.unique(codes[present], return_inverse=True)
    if len(distinct) < 2:
        raise InputError(f"Column {key!r} has a single cluster, which cannot be resampled.")

    ways = [np.asarray(labels)[present] for labels in bound.sample.observations.labels]

    def nested(*labels: np.ndarray) -> bool:
        own = np.unique(np.array(labels), axis=1).shape[1]
        return bool(own == np.unique(np.array([*labels, units[present]]), axis=1).shape[1])

    whole = tuple(map(nested, ways)) + ((nested(*ways),) if len(ways) == 2 else ())
    text = f"{'exponential multipliers on ' * multiplier}{len(distinct):,} clusters of {key}"
    if not all(whole):
        theirs = estimator.cov._support.name
        raise InputError(
            f"gj.Clusters({key!r}) cannot be combined with {theirs}: it would split the "
            "model's clusters, and copies of a part would fall into one cluster. Resample the "
            "model's own key, or one that contains its clusters. For two ways, use "
            "gj.Parametric(simulate)."
        )
    sampler: Sampler = ClusterSampler(len(codes), len(distinct), whole, multiplier)
    if (resampled := estimator.spec.resampling) is not None:
        if resampled.clusters not in (None, len(distinct)):
            raise InputError(
                f"gj.Clusters({key!r}) cannot be combined with gj.Aggregate under other clusters. "
                "Resample the model's own key."
            )
        sampler = EqualClusterSampler(len(codes), equal_clusters(units))
    return Resampling(sampler, units, text, leaf=leaf)


def mean_at(bound: BoundModel) -> Array:
    select = bound.estimator.select
    return bound.drive("mean", lambda backend: backend.run(linearize, select(backend.theta)).mean)


def expected_moments(bound: BoundModel, sampler: Sampler) -> Array:
    """ḡ(θ̂) as the scheme expects it, which recentring subtracts (Hall and Horowitz 1996)."""
    estimator, spec = bound.estimator, bound.estimator.spec
    counts = sampler.expected_counts().astype(bound.theta.dtype)
    sample = bound.sample._replace(draw=Draw(counts, resampled=False))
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
