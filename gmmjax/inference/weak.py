"""Tests of a value of θ that do not rely on its being well identified."""

import functools
from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import (
    Array,
    all_finite,
    array_module,
    squared_norm,
    void_unless,
    working_dtype,
)
from gmmjax.base.drivers import lane_by_lane
from gmmjax.base.linalg import gram, precise_basis, residual_of, times, weighted_by, whiten
from gmmjax.base.support import CHI_SQUARED, DERIVATIVES, Support
from gmmjax.covariance.protocol import Covariance, MomentsAt, moment_cov
from gmmjax.passes.common import linearize, long_run_at
from gmmjax.passes.protocol import Backend, data_pass
from gmmjax.sums.sample_moments import SampleMoments

TESTS = {
    "s": Support("the S test"),
    "k": Support("the K test", needs=(DERIVATIVES, CHI_SQUARED)),
    "clr": Support("the CLR test", needs=(DERIVATIVES, CHI_SQUARED)),
}
CLR_DRAWS = 20_000
# Andrews and Guggenberger (2019) raise the eigenvalues of Σ to this share of the largest.
_EIGENVALUE_FLOOR = 0.01


class RobustStatistic(NamedTuple):
    """One test's result, or one for each lane."""

    statistic: Array
    pvalue: Array | None = None  # where it is not a χ² tail


def degrees_of_freedom(test: str, moments: int, tested: int, concentrated: int) -> int:
    return moments - concentrated if test == "s" else tested


@data_pass(reads_dependence=True)
def _joint_cov(
    moments: SampleMoments, x: Array, bandwidth: Array | None, *, cov: Covariance, stacked: bool
) -> Array:
    """(1 + k, l, 1 + k, l): S for the moments stacked on their derivatives."""
    both = moments.with_derivatives(x)
    joint = moment_cov(cov, MomentsAt(both, x, both.mean(x), bandwidth))
    return joint.reshape(*joint.shape[:-2], *(1 + x.shape[-1], moments.size) * 2)


def robust_test(
    test: str,
    backend: Backend,
    cov: Covariance,
    x: Array,
    tested: tuple[int, ...],
    bandwidth: Array | None,
    bounded: bool = False,
) -> tuple[RobustStatistic, Array]:
    """Test x[tested], and give ḡ. The other parameters are taken to minimise the CUE criterion.

    If they are `bounded`, their own score may not be zero, and is left out.
    """
    root_n, at = backend.nobs**0.5, backend.run(linearize, x)
    axes = np.array(tested)
    others = np.setdiff1d(np.arange(len(x)), axes)
    if test == "s" and not (bounded and len(others)):
        whitener, regular = whiten(long_run_at(backend, cov, x, at.mean, bandwidth).cov)
        statistic = squared_norm(root_n * times(whitener, at.mean))
        return RobustStatistic(void_unless(regular & backend.valid, statistic)), at.mean

    joint = backend.run(_joint_cov, x, bandwidth, cov=cov.rule, stacked=True)
    whitener, regular = whiten(joint[0, :, 0])
    # Kleibergen's Jacobian: D less its regression on ḡ, and so independent of it.
    explained = (joint[1:, :, 0] * weighted_by(whitener, at.mean)).sum(axis=2).swapaxes(0, 1)
    purged, score = (root_n * times(whitener, part) for part in (at.jacobian - explained, at.mean))
    valid = regular & backend.valid & all_finite(purged, score, lanes=backend.lanes)
    slopes = purged[:, axes]
    if len(others):
        nuisance = precise_basis(purged[:, others])
        score, slopes = residual_of(score, nuisance), residual_of(slopes, nuisance)
    if test == "s":
        return RobustStatistic(void_unless(valid, squared_norm(score))), at.mean
    if test == "k":
        basis = precise_basis(purged)
        statistic = squared_norm(times(basis.vectors, score))
        return RobustStatistic(void_unless(valid & basis.kept.all(axis=0), statistic)), at.mean

    kept, size = np.append(0, 1 + axes), len(at.mean)
    traces = (joint[kept][:, :, kept] * gram(whitener)[:, None]).sum(axis=(1, 3)) / size
    conditional = functools.partial(_conditional_lr, size - len(others))
    outcome = lane_by_lane(conditional, backend.lanes, score, slopes, traces, x[axes])
    return void_unless(valid, outcome), at.mean


def _finite(matrix: Array) -> Array:
    """NumPy's factorisations raise on NaN. A test that meets one is void anyway."""
    return array_module(matrix).nan_to_num(matrix, posinf=0, neginf=0)


def _scaling(traces: Array, x: Array) -> Array:
    """A square root of L = (θ, I)Σ⁻¹(θ, I)', with the eigenvalues of Σ adjusted."""
    xp = array_module(traces, x)
    loading = xp.column_stack([x, xp.eye(len(x))])
    change = xp.vstack([xp.eye(1, 1 + len(x)), -loading])
    values, vectors = xp.linalg.eigh(_finite(change.T @ traces @ change))
    factor = loading @ vectors / xp.sqrt(xp.maximum(values, _EIGENVALUE_FLOOR * values[-1]))
    return xp.linalg.qr(factor.T, mode="r").T


@functools.lru_cache(8)
def _chi_squares(tested: int, dimension: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    along = random.standard_normal((tested, CLR_DRAWS)) ** 2
    across = 2 * random.standard_gamma((dimension - tested) / 2, CLR_DRAWS)
    return along.astype(dtype), across.astype(dtype)


def _conditional_lr(
    dimension: int, score: Array, slopes: Array, traces: Array, x: Array
) -> RobustStatistic:
    """S - λmin([score, slopes]'[score, slopes]), and its tail given the slopes."""
    xp, tested = array_module(score, slopes), slopes.shape[1]
    both = _finite(xp.column_stack([score, slopes @ _scaling(traces, x)]))
    smallest = 0 if dimension == tested else xp.linalg.svdvals(both)[-1]
    statistic = xp.maximum(squared_norm(score) - smallest**2, 0)
    strengths = xp.linalg.svdvals(both[:, 1:])[:, None] ** 2

    along, across = _chi_squares(tested, dimension, working_dtype())
    # A draw exceeds the statistic when its λmin is below t. The matrix is an arrowhead, so a
    # Schur complement decides that without an eigenvalue.
    t = along.sum(axis=0) + across - statistic
    complement = across - t - t * (along / (strengths - t)).sum(axis=0)
    exceeds = (t > 0) & ((t >= strengths[-1]) | (complement < 0))
    return RobustStatistic(statistic, (1 + exceeds.sum()) / (1.0 + CLR_DRAWS))
