"""The passes that every method and test shares."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from gmmjax.base.arrays import Array, epsilon, filled, where
from gmmjax.base.linalg import times, transposed
from gmmjax.covariance.protocol import Covariance, MomentsAt, moment_cov, needs_replays
from gmmjax.passes.protocol import Backend, data_pass
from gmmjax.sums.blocks import Block
from gmmjax.sums.reductions import inner, shares_rows
from gmmjax.sums.sample_moments import SampleMoments


class Evaluation(NamedTuple):
    """ḡ and D at one point; for EL and ET, D is tilted."""

    mean: Array  # (l,)
    jacobian: Array  # (l, k)


class LongRun(NamedTuple):
    """S, and the bandwidth that gave it."""

    cov: Array  # (l, l)
    bandwidth: Array  # NaN if there is none


@data_pass(averages=True, batches_itself=True)
def linearize(moments: SampleMoments, x: Array) -> Evaluation:
    return Evaluation(*moments.in_batches(lambda few, x: few.linearize(x), x, dense=False))


@data_pass(averages=True, batches_itself=True)
def mean(moments: SampleMoments, x: Array) -> Array:
    return moments.in_batches(lambda few, x: few.mean(x), x, dense=False)


@data_pass(averages=True, batches_itself=True)
def directional(moments: SampleMoments, x: Array, move: Array) -> tuple[Array, Array]:
    """ḡ and D·move."""
    return moments.in_batches(lambda few, *at: few.along(*at), x, move, dense=False)


@data_pass(averages=True, batches_itself=True)
def hessian(moments: SampleMoments, x: Array, multiplier: Array) -> Array:
    """(k, k): of multiplier'ḡ."""
    return moments.in_batches(lambda few, *at: few.curvature(*at), x, multiplier, dense=False)


@data_pass(averages=True, batches_itself=True)
def instrument_moments(moments: SampleMoments) -> Array:
    if _shares_instruments(moments):
        return moments.instrument_moments()
    return moments.in_batches(SampleMoments.instrument_moments)


def _shares_instruments(moments: SampleMoments) -> bool:
    z = moments.block.instruments
    return z is not None and shares_rows(moments.block.counts, z)


@data_pass(averages=True)
def mean_squares(moments: SampleMoments, x: Array) -> Array:
    def squares(block: Block) -> Array:
        return inner(moments.contributions(x, block) ** 2, block.counts[..., None, :])

    return moments.per_row(moments.total(squares))[..., 0]


@data_pass()
def contributions(moments: SampleMoments, x: Array) -> Array:
    """(l, n), with any padding."""
    return moments.contributions(x, moments.block)


@data_pass(reads_dependence=True)
def group_count(moments: SampleMoments, *, of: Covariance) -> Array:
    return of.group_count(moments)


@data_pass(averages=True, batches_itself=True, reads_dependence=True)
def examine(
    moments: SampleMoments,
    x: Array,
    mean: Array,
    bandwidth: Array,
    multiplier: Array | None,
    *,
    cov: Covariance,
) -> tuple[LongRun, Array | None]:
    """S, and given a multiplier the Hessian of multiplier'ḡ.

    A bandwidth of NaN leaves the choice to the covariance.
    """

    def of_batch(moments: SampleMoments, x: Array, mean: Array, bandwidth: Array) -> LongRun:
        return long_run_of(cov, MomentsAt(moments, x, mean), bandwidth)

    curvature = None if multiplier is None else hessian(moments, x, multiplier)
    if _shares_instruments(moments):
        matrix = cov.from_shared_rows(MomentsAt(moments, x, mean))
        if matrix is not None:
            return LongRun(matrix, np.nan * bandwidth), curvature
    return moments.in_batches(of_batch, x, mean, bandwidth), curvature


def long_run_of(cov: Covariance, at: MomentsAt, given: Array | None = None) -> LongRun:
    bandwidth = cov.bandwidth_at(at)
    if given is not None and not isinstance(bandwidth, float | None):
        bandwidth = where(given != given, bandwidth, given)
    matrix = moment_cov(cov, at._replace(bandwidth=bandwidth))
    each = np.zeros(matrix.shape[:-2], matrix.dtype)
    return LongRun(matrix, each + (np.nan if bandwidth is None else bandwidth))


def long_run_at(
    backend: Backend, cov: Covariance, x: Array, mean: Array, bandwidth: Array | None = None
) -> LongRun:
    """S at x."""
    bandwidth = filled(backend.lanes, np.nan) if bandwidth is None else bandwidth
    # Where the pass is compiled, a fit has done that already for one with a multiplier.
    compiled = backend.takes_hessian and backend.compiles(examine, {"cov": cov.rule})
    unused = filled(backend.lanes, 0.0, len(mean)) if compiled else None
    return backend.run(examine, x, mean, bandwidth, unused, cov=cov.rule)[0]


@data_pass(reads_dependence=True)
def variances(moments: SampleMoments, x: Array, *, cov: Covariance) -> Array:
    """(l,): the diagonal of the centred S, or NaN where ḡ is so large that it rounds that away."""
    mean, sampling, factor = moments.mean(x), moments.formula.sampling, moments.noise_factor
    if sampling is not None and sampling.noise is not None and not sampling.noise.whole_samples:
        # Measured simulation noise would move with θ, so the factor for it stands in.
        formula = moments.formula._replace(sampling=sampling._replace(noise=None))
        moments = replace(moments, formula=formula)
    # With ḡ in the offset, a covariance that does not centre gives the centred S too.
    centred = MomentsAt(replace(moments, offset=moments.offset + mean), x, 0 * mean)
    found = (long_run_of(cov, centred).cov * factor).diagonal(axis1=-2, axis2=-1)
    return where((found > 0) & (epsilon() * mean**2 > found), np.nan, found)


class Updating(NamedTuple):
    """S at one point, and how it moves."""

    at: Evaluation
    cov: Array  # (l, l)
    slopes: Array  # (k, l, l)


def slopes_times(slopes: Array, vector: Array) -> Array:
    """(l, k): each ∂S/∂θⱼ times a vector, in the algebra."""
    product = times(slopes.reshape(-1, *slopes.shape[2:]), vector)
    return transposed(product.reshape(len(slopes), *vector.shape))


def updating(backend: Backend, cov: Covariance, x: Array, bandwidth: Array | None) -> Updating:
    """Without a bandwidth, the covariance's choice moves with θ."""
    plain = cov.is_quadratic(bandwidth is not None) and not needs_replays(backend.formula)
    return backend.run(_by_covariances if plain else _by_autodiff, x, bandwidth, cov=cov)


@data_pass(reads_dependence=True)
def _by_covariances(
    moments: SampleMoments, x: Array, bandwidth: Array | None, *, cov: Covariance
) -> Updating:
    """∂S/∂θⱼ = Vⱼ + Vⱼ', where Vⱼ is the covariance of ∂g/∂θⱼ with g."""
    stacked, size = moments.with_derivatives(x), moments.size
    means = stacked.mean(x)
    joint = cov.long_run(MomentsAt(stacked, x, means, bandwidth, columns=size))[..., :size]
    joint = joint.reshape(*joint.shape[:-2], -1, size, size) * moments.noise_factor[..., None]
    means, both = means.reshape(*means.shape[:-1], -1, size), joint + joint.mT
    at = Evaluation(means[..., 0, :], means[..., 1:, :].mT)
    return Updating(at, both[..., 0, :, :] / 2, both[..., 1:, :, :])


@data_pass(in_numpy=False, reads_dependence=True)
def _by_autodiff(
    moments: SampleMoments, x: Array, bandwidth: Array | None, *, cov: Covariance
) -> Updating:
    at = Evaluation(*moments.linearize(x))

    def matrix(y: Array) -> tuple[Array, Array]:
        found = moment_cov(
            cov, MomentsAt(moments, y, at.mean + times(at.jacobian, y - x), bandwidth)
        )
        return found, found

    slopes, found = jax.jacfwd(matrix, has_aux=True)(x)
    return Updating(at, found, slopes.transpose(2, 0, 1))
