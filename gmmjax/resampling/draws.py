"""How a bootstrap draw is made from a sample and its estimate."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.linalg import square_root
from gmmjax.calls.binding import BoundModel
from gmmjax.calls.options import Model
from gmmjax.calls.preparation import estimator_for
from gmmjax.covariance.cosine import EWC
from gmmjax.covariance.hac import HAC
from gmmjax.covariance.protocol import Custom
from gmmjax.inputs.parameters import Layout
from gmmjax.inputs.sample import Draw
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature
from gmmjax.resampling.samplers import BlockSampler, ClusterSampler, Sampler
from gmmjax.resampling.schemes import Clusters, Multiplier, Rows, Scheme
from gmmjax.runner.job import Drawing, Replicate, Source, fresh_shocks, key_of


@dataclass(frozen=True)
class Resample(Source):
    signature: Signature
    sampler: Sampler

    def opened(self, model: Model, shared: Tree) -> Drawing:
        estimator = estimator_for(model, self.signature)
        spec = estimator.spec

        def drawing(shared: Tree, index: Array, item: Tree) -> Replicate:
            seed, sample, theta, units, offset, leaves = shared
            draw = replace(self.sampler.draw(key_of(seed, index), units), offset=offset)
            sample = sample._replace(draw=draw)
            if spec.resampling:
                sample = sample._replace(
                    order=draw.order, draw=Draw(None, offset=offset, resampled=False)
                )
            # Paired rows are drawn with their own simulations.
            if spec.covariates is None:
                sample = sample._replace(key=fresh_shocks(seed, sample.key, index))
            if leaves and has_own_rows(self.sampler, spec, self.signature):
                leaves = jax.tree.map(lambda leaf: leaf[draw.order], leaves)
            return Replicate(
                estimator, sample, theta, leaves and self.signature.schema.rebuild(leaves)
            )

        return drawing


def has_own_rows(sampler: Sampler, spec: MomentSpec, signature: Signature) -> bool:
    """Whether a draw can be written out as rows of the data, in an array of fixed shape."""
    same_rows = signature.schema.shapes[spec.row_leaves[0]][0] == spec.rows
    return same_rows and not isinstance(sampler, ClusterSampler)


def keeps_first_weight(bound: BoundModel, sampler: Sampler) -> bool:
    """Whether the user's weight function cannot be given the rows of a draw."""
    spec = bound.estimator.spec
    part = spec.parts.get("weight")
    if part is None or part.extra is not None:
        return False
    gaps = isinstance(sampler, BlockSampler) and bound.backend().nobs < spec.rows
    return bool(gaps) or not has_own_rows(sampler, spec, bound.estimator.signature)


def cautions(bound: BoundModel, scheme: Scheme, sampler: Sampler, statistic: bool) -> list[str]:
    estimator, notes = bound.estimator, []
    if isinstance(estimator.cov, HAC | EWC) and isinstance(scheme, Rows | Multiplier):
        notes.append("This scheme breaks the dependence that the model's covariance allows for.")
    if isinstance(estimator.cov, Custom) and isinstance(scheme, Clusters | Multiplier):
        notes.append(
            "Your cov was given each row times the root of its count, in the original order. That "
            "is a draw's own S only if it treats rows as independent; otherwise use the "
            "percentile intervals."
        )
    if statistic and not has_own_rows(sampler, estimator.spec, bound.estimator.signature):
        notes.append("statistic was given each draw's fit with the original data.")
    if keeps_first_weight(bound, sampler):
        notes.append("The first weight was computed once, from the original data.")
    return notes


def normal_targets(
    key: jax.Array, fitted: jax.Array, covariance: jax.Array
) -> dict[str, jax.Array]:
    noise = jax.random.normal(key, fitted.shape) @ square_root(jnp.asarray(covariance))
    return {"targets": fitted + noise, "covariance": covariance}


def targets_at_estimate(bound: BoundModel, mean: Array) -> tuple[Array, Array]:
    """The arguments of `normal_targets`, given ḡ."""
    targets, covariance = (
        bound.sample.observations.columns[bound.table.schema.index(name)]
        for name in ("targets", "covariance")
    )
    return targets - mean, (covariance + covariance.T) / 2


def takes_estimate(simulate: Callable[..., Tree]) -> bool:
    try:
        inspect.signature(simulate).bind(None)
    except TypeError:
        return True
    return False


@dataclass(frozen=True)
class AtEstimate:
    """A simulator of ``(key, theta)``, for a flat θ."""

    simulate: Callable[..., Tree]
    layout: Layout

    def __call__(self, key: jax.Array, theta: Array) -> Tree:
        return self.simulate(key, self.layout.unravel(theta))
