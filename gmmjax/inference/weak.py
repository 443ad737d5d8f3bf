"""Tests of a value of θ that do not rely on its being well identified."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import all_finite, void_unless, working_dtype
from gmmjax.base.linalg import precise_basis, residual_of, times, whiten
from gmmjax.covariance.protocol import At, Covariance, moment_cov
from gmmjax.moments.kernel import Kernel

TESTS = ("s", "k", "clr")
CLR_DRAWS = 20_000
# Andrews and Guggenberger (2019) raise the eigenvalues of Σ to this share of the largest.
_EIGENVALUE_FLOOR = 0.01


class Outcome(NamedTuple):
    statistic: jax.Array
    pvalue: jax.Array | None = None  # where it is not a χ² tail


def degrees_of_freedom(test: str, moments: int, tested: int, concentrated: int) -> int:
    return moments - concentrated if test == "s" else tested


def robust_test(
    test: str,
    kernel: Kernel,
    cov: Covariance,
    x: jax.Array,
    tested: tuple[int, ...],
    bandwidth: object,
) -> Outcome:
    """Test x[tested]; the other parameters are taken to minimise the CUE criterion there."""
    root_n, size = kernel.nobs**0.5, kernel.size
    if test == "s":
        mean = kernel.mean(x)
        white, regular = whiten(moment_cov(cov, At(kernel, x, mean, bandwidth)))
        return Outcome(
            void_unless(regular & kernel.valid(mean), jnp.sum((root_n * times(white, mean)) ** 2))
        )

    mean, jacobian = kernel.linearize(x)
    stacked = At(kernel.with_derivatives(), x, jnp.append(mean, jacobian.T), bandwidth)
    joint = moment_cov(cov, stacked).reshape(1 + len(x), size, 1 + len(x), size)
    white, regular = whiten(joint[0, :, 0])
    weighted = times(white.T, times(white, mean))
    # Kleibergen's Jacobian: D less its regression on ḡ, and so independent of it.
    purged = root_n * times(white, jacobian - (joint[1:, :, 0] @ weighted).T)
    score, valid = root_n * times(white, mean), regular & kernel.valid(mean) & all_finite(purged)
    if test == "k":
        basis = precise_basis(purged)
        statistic = jnp.sum(times(basis.vectors, score) ** 2)
        return Outcome(void_unless(valid & jnp.all(basis.kept), statistic))

    axes = np.array(tested)
    others = np.setdiff1d(np.arange(len(x)), axes)
    slopes = purged[:, axes]
    if len(others):
        nuisance = precise_basis(purged[:, others])
        score, slopes = residual_of(score, nuisance), residual_of(slopes, nuisance)
    kept = np.append(0, 1 + axes)
    traces = jnp.einsum("aibj,ij->ab", joint[kept][:, :, kept], times(white.T, white)) / size
    outcome = _conditional_lr(score, slopes @ _scaling(traces, x[axes]), size - len(others))
    return void_unless(valid, outcome)


def _scaling(traces: jax.Array, x: jax.Array) -> jax.Array:
    """A square root of L = (θ, I)Σ⁻¹(θ, I)', with the eigenvalues of Σ adjusted."""
    loading = jnp.column_stack([x, jnp.eye(len(x))])
    change = jnp.vstack([jnp.eye(1, 1 + len(x)), -loading])
    values, vectors = jnp.linalg.eigh(change.T @ traces @ change)
    factor = loading @ vectors / jnp.sqrt(jnp.maximum(values, _EIGENVALUE_FLOOR * values[-1]))
    return jnp.linalg.qr(factor.T, mode="r").T


def _conditional_lr(score: jax.Array, slopes: jax.Array, dimension: int) -> Outcome:
    """S - λmin([score, slopes]'[score, slopes]), and its tail given the slopes."""
    tested = slopes.shape[1]
    smallest = (
        0 if dimension == tested else jnp.linalg.svdvals(jnp.column_stack([score, slopes]))[-1]
    )
    statistic = jnp.maximum(jnp.sum(score**2) - smallest**2, 0)
    strengths = jnp.linalg.svdvals(slopes)[:, None] ** 2

    random = np.random.default_rng(0)
    along = (random.standard_normal((tested, CLR_DRAWS)) ** 2).astype(working_dtype())
    across = (2 * random.standard_gamma((dimension - tested) / 2, CLR_DRAWS)).astype(
        working_dtype()
    )
    # A draw exceeds the statistic when its λmin is below t. The matrix is an arrowhead, so a
    # Schur complement decides that without an eigenvalue.
    t = along.sum(axis=0) + across - statistic
    complement = across - t - t * jnp.sum(along / (strengths - t), axis=0)
    exceeds = (t > 0) & ((t >= strengths[-1]) | (complement < 0))
    return Outcome(statistic, (1 + jnp.sum(exceeds)) / (1.0 + CLR_DRAWS))
