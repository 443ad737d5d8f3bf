"""The passes that every method and test shares."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, filled
from gmmjax.covariance.protocol import At, Covariance, moment_cov
from gmmjax.passes.protocol import Backend, averaging
from gmmjax.sums.blocks import Block
from gmmjax.sums.reductions import row_sums
from gmmjax.sums.sample_moments import SampleMoments


class Evaluation(NamedTuple):
    """ḡ and D at one point; for EL and ET, D is tilted."""

    mean: Array
    jacobian: Array


class LongRun(NamedTuple):
    cov: Array  # S
    bandwidth: Array  # NaN if there is none


@averaging
def linearize(moments: SampleMoments, x: Array) -> Evaluation:
    return Evaluation(*moments.linearize(x))


@averaging
def mean(moments: SampleMoments, x: Array) -> Array:
    return moments.mean(x)


@averaging
def instrument_moments(moments: SampleMoments) -> Array:
    return moments.instrument_moments()


@averaging
def mean_squares(moments: SampleMoments, x: Array) -> Array:
    def squares(block: Block) -> Array:
        return row_sums(moments.contributions(x, block) ** 2 * block.counts)

    return moments.total(squares) / moments.nobs


@averaging
def examine(
    moments: SampleMoments,
    x: Array,
    mean: Array,
    bandwidth: Array,
    multiplier: Array,
    *,
    cov: Covariance,
) -> tuple[LongRun, Array | None]:
    """S, and unless the model is heavy the Hessian of multiplier'ḡ. They share most of their work.

    A bandwidth of NaN leaves the choice to the covariance.
    """
    curvature = None if moments.formula.heavy else moments.curvature(x, multiplier)
    return long_run_of(cov, At(moments, x, mean), bandwidth), curvature


def long_run_of(cov: Covariance, at: At, given: Array | None = None) -> LongRun:
    bandwidth = cov.bandwidth_at(at)
    if given is not None and not isinstance(bandwidth, float | None):
        bandwidth = jnp.where(jnp.isnan(given), bandwidth, given)
    matrix = moment_cov(cov, at._replace(bandwidth=bandwidth))
    return LongRun(matrix, jnp.asarray(jnp.nan if bandwidth is None else bandwidth, matrix.dtype))


def long_run_at(
    backend: Backend, cov: Covariance, x: Array, mean: Array, bandwidth: Array | None = None
) -> LongRun:
    """S at x, by the pass that a fit has compiled already."""
    bandwidth = filled(backend.lanes, np.nan) if bandwidth is None else bandwidth
    unused = filled(backend.lanes, 0.0, len(mean))
    return backend.run(examine, x, mean, bandwidth, unused, cov=cov.rule)[0]


def contributions(moments: SampleMoments, x: Array) -> Array:
    """(l, n), with any padding."""
    return moments.contributions(x, moments.block)
