"""The covariance of an estimate, and the J statistic."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import (
    Array,
    array_module,
    squared_norm,
    void_unless,
    where,
    without_gradient,
)
from gmmjax.base.linalg import (
    gram,
    precise_basis,
    residual_of,
    sandwich,
    times,
    transposed,
    weighted_by,
    whiten,
)
from gmmjax.base.support import (
    CHI_SQUARED,
    DERIVATIVES,
    Cov,
    Form,
    Method,
    Need,
    Support,
    Weighting,
)
from gmmjax.covariance.protocol import MomentsAt, moment_cov
from gmmjax.estimators.estimator import Estimate, Estimator, Recipe
from gmmjax.estimators.implicit import retrace
from gmmjax.estimators.weights import first_whitener
from gmmjax.inference.distributions import hotelling
from gmmjax.inputs.sample import Draw
from gmmjax.passes import common
from gmmjax.passes.common import slopes_times, updating
from gmmjax.passes.protocol import Backend, Inline
from gmmjax.sums.sample_moments import SampleMoments

_EFFICIENT = Need(
    Method.EFFICIENT,
    'it holds only under the efficient weight. After one step use vcov="sandwich", "weight" or '
    '"misspecified".',
)
_TWO_STEP = Need(
    Method.TWO_STEP,
    'it corrects method="two-step" only. Use "sandwich", "weight" or "misspecified".',
)
_INFLUENCES = (
    Need(Form.EXACT, 'it needs the influence of each observation on the moments. Use "sandwich".'),
    Need(
        Cov.INFLUENCE,
        'it takes gj.Robust() or a one-way gj.Cluster, and gj.HAC only with method="one-step" and '
        'a fixed weight ("identity" or a matrix). Otherwise use "sandwich".',
        unless=(Cov.SERIAL, Method.ONE_STEP, Weighting.CONSTANT),
    ),
    Need(
        Weighting.FOLLOWED,
        'it cannot follow a row\'s influence through that weight. Use a weight that is "2sls", '
        '"identity" or a fixed matrix, or method="iterated" or "cue".',
        unless=(Method.WEIGHT_FREE,),
    ),
)
VARIANCES = {
    name: Support(f'vcov="{name}"', needs=needs)
    for name, needs in {
        "sandwich": (),
        "efficient": (_EFFICIENT,),
        "weight": (),
        "windmeijer": (_TWO_STEP, DERIVATIVES, CHI_SQUARED),
        "misspecified": (CHI_SQUARED, *_INFLUENCES, DERIVATIVES),
    }.items()
}


class Inference(NamedTuple):
    """What follows from an estimate: its (k, k) variance, (k, l) sensitivity, (l, l) W, and J."""

    vcov: Array
    sensitivity: Array
    weight: Array
    criterion: Array
    j_statistic: Array
    clusters: Array | None
    df: Array | None  # of t, with small_sample or EWC


def bread(whitener: Array, jacobian: Array) -> Array:
    """B = (D'WD)⁻¹D'W."""
    return times(precise_basis(times(whitener, jacobian)).solver, whitener)


def inverse_information(whitener: Array, jacobian: Array) -> Array:
    """(D'WD)⁻¹."""
    return gram(transposed(precise_basis(times(whitener, jacobian)).transform))


def small_sample_factor(nobs: Array, parameters: int, clusters: Array | None) -> Array:
    if clusters is None:
        return nobs / (nobs - parameters)
    return clusters / (clusters - 1) * (nobs - 1) / (nobs - parameters)


def infer(
    estimator: Estimator, backend: Backend, found: Estimate, kind: str, small_sample: bool
) -> Inference:
    nobs, one_step = backend.nobs, estimator.method == "one-step"
    # An exactly identified fit may have been solved under another weight than the one to report.
    rebalanced = one_step and estimator.exactly_identified
    whitener = _first_whitener(estimator, backend, found) if rebalanced else found.whitener
    solver = bread(found.whitener, found.jacobian)

    if kind == "sandwich":
        vcov = sandwich(solver, found.moment_cov) / nobs
    elif kind == "efficient":
        vcov = inverse_information(whiten(found.moment_cov)[0], found.jacobian) / nobs
    elif kind == "weight":
        vcov = inverse_information(whitener, found.jacobian) / nobs
    elif kind == "windmeijer":
        vcov = _windmeijer(estimator, backend, found, solver)
    else:
        # Like the others, these errors are as if no bound held the estimate.
        free = found._replace(
            held=found.held & False, first_held=found.held & False, first_whitener=None
        )
        vcov = backend.run(_spread_of_influences, backend.weight, free, recipe=estimator.recipe)

    cov = estimator.cov
    groups = backend.run(common.group_count, of=cov.rule) if cov.counts_groups else None
    df = None
    if small_sample:
        df = nobs - len(found.x) if groups is None else groups - 1
        df = without_gradient(df)
        vcov = vcov * small_sample_factor(nobs, len(found.x), groups)

    criterion = j_statistic = nobs * squared_norm(times(whitener, found.mean))
    if estimator.exactly_identified:
        j_statistic = array_module(criterion).zeros_like(criterion)
        criterion = where(found.held.any(axis=0), criterion, 0)
    elif one_step:
        j_statistic = nobs * _overidentification(found, *whiten(found.moment_cov))
    elif estimator.by_values:
        # Among jumps ḡ at one point is a little above its minimum, which J must not count.
        j_statistic = nobs * _overidentification(found, whitener, np.array(True))
    if (law := cov.law_terms(nobs)) is not None:
        terms, excess = without_gradient(law + 0 * nobs), len(found.mean) - len(found.x)
        df = terms if one_step else terms - excess
        vcov = void_unless(terms >= len(found.mean), vcov)
        vcov = vcov if one_step else vcov * (terms + j_statistic) / df
        j_statistic = hotelling(j_statistic, excess, terms)[0] if excess else j_statistic
    vcov = (vcov + transposed(vcov)) / 2
    clusters = groups if cov.clustered else None
    return Inference(vcov, -solver, gram(whitener), criterion, j_statistic, clusters, df)


def _first_whitener(estimator: Estimator, backend: Backend, found: Estimate) -> Array:
    kept = found.first_whitener
    return first_whitener(estimator.recipe, backend)[0] if kept is None else kept


def _overidentification(found: Estimate, whitener: Array, regular: Array) -> Array:
    """min over δ of (ḡ - Dδ)'S⁻¹(ḡ - Dδ): times n, χ²(l - k) whatever weight gave the estimate."""
    rest = residual_of(times(whitener, found.mean), precise_basis(times(whitener, found.jacobian)))
    return void_unless(regular, squared_norm(rest))


def _windmeijer(estimator: Estimator, backend: Backend, found: Estimate, solver: Array) -> Array:
    """V + FV + VF' + FV₁F', where F is the derivative of the estimate in the first step's."""
    at, first_cov, slopes = updating(backend, estimator.cov.rule, found.first, None)
    feedback = times(solver, slopes_times(slopes, weighted_by(found.whitener, found.mean)))
    exact = estimator.exactly_identified
    whitener = found.whitener if exact else _first_whitener(estimator, backend, found)
    first_vcov = sandwich(bread(whitener, at.jacobian), first_cov)
    vcov = inverse_information(found.whitener, found.jacobian)
    cross = times(feedback, vcov)
    return (vcov + cross + transposed(cross) + sandwich(feedback, first_vcov)) / backend.nobs


def influences(
    moments: SampleMoments, weight: Array | None, found: Estimate, *, recipe: Recipe
) -> Array:
    """(k, n): the derivative of the whole estimator in each row's count, by k reverse passes."""
    dependence = moments.dependence
    whole = (True,) * len(dependence.labels)
    draw = dependence.draw or Draw(None, whole_clusters=whole, resampled=False)
    moments = replace(moments, dependence=dependence._replace(draw=draw))

    def estimate(counts: Array) -> Array:
        recounted = moments.recounted(counts * moments.present)
        return retrace(recipe, Inline(recounted, np.array(True), weight), found).x

    x, pull_back = jax.vjp(estimate, moments.block.counts)
    return jax.lax.map(lambda unit: pull_back(unit)[0], jnp.eye(len(x)))


def _spread_of_influences(
    moments: SampleMoments, weight: Array | None, found: Estimate, *, recipe: Recipe
) -> Array:
    rows = influences(moments, weight, found, recipe=recipe) * moments.nobs
    # Their mean is zero unless a bound holds the estimate.
    mean = rows @ moments.block.counts / moments.nobs
    return moment_cov(recipe.cov, MomentsAt(moments.holding(rows), found.x, mean)) / moments.nobs
