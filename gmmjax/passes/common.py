"""The passes that every method and test shares."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, filled
from gmmjax.covariance.protocol import At, Covariance, moment_cov
from gmmjax.passes.protocol import Passes, averaging
from gmmjax.sums.blocks import Block
from gmmjax.sums.reductions import row_sums
from gmmjax.sums.sample_moments import Kernel


class Evaluation(NamedTuple):
    """ḡ and D at one point; for EL and ET, D is tilted."""

    mean: Array
    jacobian: Array


class Spread(NamedTuple):
    cov: Array  # S
    bandwidth: Array  # NaN if there is none


@averaging
def linearize(kernel: Kernel, x: Array) -> Evaluation:
    return Evaluation(*kernel.linearize(x))


@averaging
def mean(kernel: Kernel, x: Array) -> Array:
    return kernel.mean(x)


@averaging
def instrument_moments(kernel: Kernel) -> Array:
    return kernel.instrument_moments()


@averaging
def mean_squares(kernel: Kernel, x: Array) -> Array:
    def squares(block: Block) -> Array:
        return row_sums(kernel.contributions(x, block) ** 2 * block.counts)

    return kernel.total(squares) / kernel.nobs


@averaging
def examine(
    kernel: Kernel, x: Array, mean: Array, bandwidth: Array, multiplier: Array, *, cov: Covariance
) -> tuple[Spread, Array | None]:
    """S, and unless the model is heavy the Hessian of multiplier'ḡ. They share most of their work.

    A bandwidth of NaN leaves the choice to the covariance.
    """
    curvature = None if kernel.formula.heavy else kernel.curvature(x, multiplier)
    return spread_of(cov, At(kernel, x, mean), bandwidth), curvature


def spread_of(cov: Covariance, at: At, given: Array | None = None) -> Spread:
    bandwidth = cov.bandwidth_at(at)
    if given is not None and not isinstance(bandwidth, float | None):
        bandwidth = jnp.where(jnp.isnan(given), bandwidth, given)
    matrix = moment_cov(cov, at._replace(bandwidth=bandwidth))
    return Spread(matrix, jnp.asarray(jnp.nan if bandwidth is None else bandwidth, matrix.dtype))


def spread_at(
    passes: Passes, cov: Covariance, x: Array, mean: Array, bandwidth: Array | None = None
) -> Spread:
    """S at x, by the pass that a fit has compiled already."""
    bandwidth = filled(passes.lanes, np.nan) if bandwidth is None else bandwidth
    unused = filled(passes.lanes, 0.0, len(mean))
    return passes.run(examine, x, mean, bandwidth, unused, cov=cov.rule)[0]


def contributions(kernel: Kernel, x: Array) -> Array:
    """(l, n), with any padding."""
    return kernel.contributions(x, kernel.block)
