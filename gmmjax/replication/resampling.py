"""Fit a scheme to a sample: its sampler, its units, and the moments' expectation under it."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array
from gmmjax.base.compilation import run_once
from gmmjax.base.errors import InputError
from gmmjax.calls.call import Call
from gmmjax.calls.preparation import require_columns
from gmmjax.covariance.hac import HAC
from gmmjax.covariance.independent import Cluster, Robust
from gmmjax.covariance.protocol import Covariance
from gmmjax.covariance.structured import Homoskedastic, KnownOmega
from gmmjax.inputs.columns import to_codes
from gmmjax.inputs.sample import Draw, Sample
from gmmjax.passes.common import contributions, linearize
from gmmjax.passes.protocol import Inline
from gmmjax.replication.block_length import block_length
from gmmjax.replication.samplers import BlockSampler, ClusterSampler, RowSampler, Sampler
from gmmjax.replication.schemes import Blocks, Clusters, Multiplier, Rows, Scheme
from gmmjax.runner.job import key_of

# Simulated moments are recentred at their mean over this many sets of shocks.
_SHOCK_SETS = 1024


class Resampling(NamedTuple):
    sampler: Sampler
    units: Array | None
    description: str
    block_length: int | None = None


def default_scheme(cov: Covariance) -> Scheme:
    if isinstance(cov, Robust | Homoskedastic):
        return Rows()
    if isinstance(cov, HAC):
        return Blocks()
    if isinstance(cov, Cluster) and len(cov.keys) == 1:
        return Clusters(cov.keys[0])
    raise InputError(
        "Two-way clusters, KnownOmega and your own covariance imply no bootstrap scheme. Give "
        "scheme=: gj.Rows(), gj.Clusters(groups), gj.Blocks(), gj.Multiplier() or "
        "gj.Parametric(simulate)."
    )


def resampling(call: Call, scheme: Scheme) -> Resampling:
    plan, rows = call.plan, call.plan.program.rows
    if isinstance(plan.cov, KnownOmega) and plan.cov.omega.ndim == 2:
        raise InputError(
            "Resampling rows would break a full omega. Use scheme=gj.Parametric(simulate)."
        )
    present = np.asarray(call.passes().usable.weights > 0)
    if isinstance(scheme, Rows):
        return Resampling(
            RowSampler(rows), None if present.all() else np.flatnonzero(present), "rows"
        )
    if isinstance(scheme, Blocks):
        return _blocks(call, scheme, present)
    if isinstance(scheme, Clusters):
        return _clusters(call, scheme.groups, present, multiplier=False)
    if not isinstance(scheme, Multiplier):
        raise InputError(
            "scheme must be gj.Rows(), gj.Clusters(groups), gj.Blocks(), gj.Multiplier() or "
            f"gj.Parametric(simulate); got {scheme!r}."
        )
    if not isinstance(plan.cov, Cluster):
        return Resampling(
            ClusterSampler(rows, rows, (), True), None, "exponential multipliers on rows"
        )
    if len(plan.cov.keys) == 2:
        raise InputError(
            "Multiplier has no rule for two-way clusters. Use gj.Clusters(groups) for one way."
        )
    return _clusters(call, plan.cov.keys[0], present, multiplier=True)


def _blocks(call: Call, scheme: Blocks, present: np.ndarray) -> Resampling:
    plan, length = call.plan, scheme.length
    if length is None:
        x = plan.select(call.theta)
        rows = call.passes().run(contributions, x)[:, np.flatnonzero(present)]
        length = block_length(np.asarray(rows), stationary=scheme.kind == "stationary")
    if length >= len(present):
        raise InputError(
            f"Blocks of length {length} need more than the {len(present)} rows. Use shorter ones."
        )
    rule = " (Politis and White's rule)" if scheme.length is None else ""
    text = f"{scheme.kind} blocks of {'mean ' * (scheme.kind == 'stationary')}length {length}{rule}"
    return Resampling(BlockSampler(len(present), int(length), scheme.kind), None, text, int(length))


def _clusters(call: Call, key: Hashable, present: np.ndarray, *, multiplier: bool) -> Resampling:
    prepared, leaf = call.prepared, call.table.schema.index(key)
    require_columns([leaf], prepared.plan.program, prepared.signature)
    call.table.require_aligned([*prepared.leaves, leaf])
    codes = to_codes(call.table.leaf(leaf))[0]
    if (unlabelled := (codes < 0) & present).any():
        raise InputError(
            f"Column {key!r} has no label in row {unlabelled.argmax()}. Fill or drop it."
        )
    units = np.zeros(len(codes), np.int32)
    distinct, units[present] = np.unique(codes[present], return_inverse=True)
    if len(distinct) < 2:
        raise InputError(f"Column {key!r} has a single cluster, which cannot be resampled.")

    ways = [np.asarray(labels)[present] for labels in call.sample.observations.labels]

    def nested(*labels: np.ndarray) -> bool:
        own = np.unique(np.array(labels), axis=1).shape[1]
        return bool(own == np.unique(np.array([*labels, units[present]]), axis=1).shape[1])

    whole = tuple(map(nested, ways)) + ((nested(*ways),) if len(ways) == 2 else ())
    text = f"{'exponential multipliers on ' * multiplier}{len(distinct):,} clusters of {key}"
    return Resampling(ClusterSampler(len(codes), len(distinct), whole, multiplier), units, text)


def expected_moments(call: Call, sampler: Sampler) -> Array:
    """ḡ(θ̂) as the scheme expects it, which recentring subtracts (Hall and Horowitz 1996)."""
    plan, program = call.plan, call.plan.program
    sample = call.sample._replace(draw=Draw(sampler.expected_counts().astype(call.theta.dtype)))
    if program.simulated_rows is None:
        passes = call._replace(sample=sample).passes()
        return passes.run(linearize, plan.select(call.theta)).mean

    def over_shocks(sample: Sample, theta: Array) -> Array:
        def mean(index: Array) -> Array:
            shocked = sample._replace(key=jax.random.key_data(key_of(sample.key, index)))
            kernel = Inline.of(program, plan.formula, shocked, theta, program.rows).kernel
            return kernel.mean(plan.select(theta))

        return jax.lax.map(mean, jnp.arange(_SHOCK_SETS)).mean(axis=0)

    key = ("expectation", plan.formula, program.drop_missing)
    return run_once(key, over_shocks, sample, call.theta, numbers=np.inf)
