"""The covariance of an estimate, and the J statistic."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import void_unless
from gmmjax.base.linalg import precise_basis, residual_of, sandwich, times, whiten
from gmmjax.covariance.independent import Cluster, cluster_count
from gmmjax.covariance.protocol import At, moment_cov
from gmmjax.estimators.implicit import retrace
from gmmjax.estimators.plan import Estimate, Plan
from gmmjax.estimators.weights import first_white
from gmmjax.inputs.sample import Draw, Sample

VARIANCES = ("sandwich", "efficient", "weight", "windmeijer", "misspecified")


class Inference(NamedTuple):
    vcov: jax.Array
    sensitivity: jax.Array
    weight: jax.Array
    criterion: jax.Array
    j_statistic: jax.Array
    nobs: jax.Array
    clusters: jax.Array | None
    df: jax.Array | None  # of t and F, with small_sample


def bread(white: jax.Array, jacobian: jax.Array) -> jax.Array:
    """B = (D'WD)⁻¹D'W."""
    return times(precise_basis(times(white, jacobian)).solver, white)


def inverse_information(white: jax.Array, jacobian: jax.Array) -> jax.Array:
    """(D'WD)⁻¹."""
    transform = precise_basis(times(white, jacobian)).transform
    return times(transform, transform.T)


def infer(
    plan: Plan, sample: Sample, theta: jax.Array, found: Estimate, kind: str, small_sample: bool
) -> Inference:
    kernel = plan.kernel(sample, theta)
    nobs, one_step = jnp.asarray(kernel.nobs, found.x.dtype), plan.method == "one-step"
    # An exactly identified fit may have been solved under another weight than the one to report.
    rebalanced = one_step and plan.exactly_identified
    white = first_white(plan, sample, kernel, theta)[0] if rebalanced else found.white
    solver = bread(found.white, found.jacobian)

    if kind == "sandwich":
        vcov = sandwich(solver, found.moment_cov) / nobs
    elif kind == "efficient":
        vcov = inverse_information(whiten(found.moment_cov)[0], found.jacobian) / nobs
    elif kind == "weight":
        vcov = inverse_information(white, found.jacobian) / nobs
    elif kind == "windmeijer":
        vcov = _windmeijer(plan, sample, theta, found, solver)
    else:
        rows = influences(plan, sample, theta, found) * nobs
        vcov = moment_cov(plan.cov, At(kernel.holding(rows), None, jnp.zeros(len(rows)))) / nobs

    clusters = cluster_count(kernel) if isinstance(plan.cov, Cluster) else None
    df = None
    if small_sample:
        residual_df = nobs - len(found.x)
        df = jax.lax.stop_gradient(residual_df if clusters is None else clusters - 1)
        vcov *= nobs / residual_df if clusters is None else clusters / df * (nobs - 1) / residual_df

    criterion = j_statistic = nobs * jnp.sum(times(white, found.mean) ** 2)
    if plan.exactly_identified:
        j_statistic = jnp.zeros_like(criterion)
        criterion = jnp.where(jnp.any(found.held), criterion, 0)
    elif one_step:
        j_statistic = nobs * _overidentification(found)
    weight = times(white.T, white)
    return Inference(
        (vcov + vcov.T) / 2, -solver, weight, criterion, j_statistic, nobs, clusters, df
    )


def _overidentification(found: Estimate) -> jax.Array:
    """min over δ of (ḡ - Dδ)'S⁻¹(ḡ - Dδ): times n, χ²(l - k) whatever weight gave the estimate."""
    white, regular = whiten(found.moment_cov)
    rest = residual_of(times(white, found.mean), precise_basis(times(white, found.jacobian)))
    return void_unless(regular, jnp.sum(rest**2))


def _windmeijer(
    plan: Plan, sample: Sample, theta: jax.Array, found: Estimate, solver: jax.Array
) -> jax.Array:
    """V + FV + VF' + FV₁F', where F is the derivative of the estimate in the first step's."""
    kernel = plan.kernel(sample, theta)

    def cov_at(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        matrix = moment_cov(plan.cov, At(kernel, x, kernel.mean(x)))
        return times(matrix, times(found.white.T, times(found.white, found.mean))), matrix

    slopes, first_cov = jax.jacfwd(cov_at, has_aux=True)(found.first)
    feedback = times(solver, slopes)
    white = found.white if plan.exactly_identified else first_white(plan, sample, kernel, theta)[0]
    first_vcov = sandwich(bread(white, kernel.linearize(found.first)[1]), first_cov)
    vcov = inverse_information(found.white, found.jacobian)
    cross = times(feedback, vcov)
    return jnp.asarray((vcov + cross + cross.T + sandwich(feedback, first_vcov)) / kernel.nobs)


def influences(plan: Plan, sample: Sample, theta: jax.Array, found: Estimate) -> jax.Array:
    """(k, n): the derivative of the whole estimator in each row's count, by k reverse passes."""
    whole = (True,) * (2 * len(sample.observations.labels) - 1)
    draw = sample.draw or Draw(jnp.ones(plan.program.rows), whole_clusters=whole, resampled=False)

    def estimate(counts: Any) -> jax.Array:
        return retrace(plan, sample._replace(draw=replace(draw, counts=counts)), theta, found).x

    x, pull_back = jax.vjp(estimate, draw.counts)
    rows: jax.Array = jax.lax.map(lambda unit: pull_back(unit)[0], jnp.eye(len(x)))
    return rows
