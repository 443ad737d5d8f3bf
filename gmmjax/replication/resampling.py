"""Fit a scheme to a sample: its sampler, its units, and the moments' expectation under it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.errors import InputError
from gmmjax.covariance.hac import HAC
from gmmjax.covariance.independent import Cluster, Robust
from gmmjax.covariance.structured import Homoskedastic, KnownOmega
from gmmjax.inputs.columns import to_codes
from gmmjax.inputs.sample import Draw
from gmmjax.model.call import Call
from gmmjax.model.fitted import run
from gmmjax.model.preparation import require_columns
from gmmjax.moments.binding import usable_columns
from gmmjax.replication.block_length import block_length
from gmmjax.replication.job import key_of
from gmmjax.replication.samplers import BlockSampler, ClusterSampler, RowSampler, Sampler
from gmmjax.replication.schemes import Blocks, Clusters, Multiplier, Rows

# Simulated moments are recentred at their mean over this many sets of shocks.
_SHOCK_SETS = 1024


class Resampling(NamedTuple):
    sampler: Sampler
    units: Any
    description: str
    block_length: int | None = None


def default_scheme(cov: Any) -> Any:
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


def resampling(call: Call, scheme: Any) -> Resampling:
    plan, rows = call.prepared.plan, call.prepared.plan.program.rows
    if isinstance(plan.cov, KnownOmega) and plan.cov.omega.ndim == 2:
        raise InputError(
            "Resampling rows would break a full omega. Use scheme=gj.Parametric(simulate)."
        )
    present = run(call, "present", lambda *inputs: usable_columns(plan.program, *inputs)[1])
    present = np.ones(rows, bool) if present is None else np.asarray(present)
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
    plan, length = call.prepared.plan, scheme.length
    if length is None:

        def contributions(sample: Any, theta: jax.Array) -> jax.Array:
            kernel = plan.kernel(sample, theta)
            return kernel.contributions(plan.select(theta), kernel.whole())

        rows = np.asarray(run(call, "contributions", contributions))[:, present]
        length = block_length(rows, stationary=scheme.kind == "stationary")
    if length >= len(present):
        raise InputError(
            f"Blocks of length {length} need more than the {len(present)} rows. Use shorter ones."
        )
    rule = " (Politis and White's rule)" if scheme.length is None else ""
    text = f"{scheme.kind} blocks of {'mean ' * (scheme.kind == 'stationary')}length {length}{rule}"
    return Resampling(BlockSampler(len(present), int(length), scheme.kind), None, text, int(length))


def _clusters(call: Call, key: Any, present: np.ndarray, *, multiplier: bool) -> Resampling:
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


def expected_moments(call: Call, sampler: Sampler) -> np.ndarray:
    """ḡ(θ̂) as the scheme expects it, which recentring subtracts (Hall and Horowitz 1996)."""
    plan = call.prepared.plan

    def expectation(sample: Any, theta: jax.Array, counts: jax.Array) -> jax.Array:
        def mean(key: jax.Array) -> jax.Array:
            return plan.kernel(sample._replace(draw=Draw(counts), key=key), theta).mean(
                plan.select(theta)
            )

        if plan.program.simulated_rows is None:
            return mean(sample.key)
        means = jax.lax.map(
            lambda i: mean(jax.random.key_data(key_of(sample.key, i))), jnp.arange(_SHOCK_SETS)
        )
        return jnp.mean(means, axis=0)

    return np.asarray(run(call, "expectation", expectation, sampler.expected_counts()))
