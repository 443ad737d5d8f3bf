"""Tests of a value of θ that stay valid under weak identification."""

from collections.abc import Sequence

import numpy as np

from gmmjax.base.arrays import Array, Tree, is_traced
from gmmjax.base.compilation import as_jax
from gmmjax.base.errors import InputError
from gmmjax.base.jax_settings import full_precision
from gmmjax.calls.binding import bind_model
from gmmjax.calls.options import require_support
from gmmjax.calls.preparation import require_identified
from gmmjax.diagnosis.bad_input import explain_data
from gmmjax.diagnosis.not_finite import explain_not_finite
from gmmjax.diagnosis.words import point
from gmmjax.inference.distributions import hotelling
from gmmjax.inference.weak import TESTS, RobustStatistic, degrees_of_freedom, robust_test
from gmmjax.model.gmm import GMM
from gmmjax.passes.protocol import Backend
from gmmjax.results.hypothesis import Test


def s_test(model: GMM, data: Tree, theta: Tree, *, args: tuple[Tree, ...] = ()) -> Test:
    """Stock and Wright's (2000) test that ``theta`` is the truth: n·ḡ'S⁻¹ḡ there, χ²(l).

    It also rejects when the moments cannot all hold. Of the model's options, only those that
    define the moments and S matter. Under `EWC` it is an F test.

    Examples
    --------
    >>> gj.s_test(model, data, {"beta": 1.0, "gamma": 0.5}).df
    3
    """
    return _test("s", model, data, theta, args)


def k_test(model: GMM, data: Tree, theta: Tree, *, args: tuple[Tree, ...] = ()) -> Test:
    """Kleibergen's (2005) test that ``theta`` is the truth: n·ḡ'S⁻¹E(E'S⁻¹E)⁻¹E'S⁻¹ḡ, χ²(k).

    Column j of E is Dⱼ - VⱼS⁻¹ḡ, where Vⱼ is the covariance of ∂g/∂θⱼ with g, estimated as S is.
    K is zero wherever the CUE criterion is flat, at its maxima too.

    Examples
    --------
    >>> gj.k_test(model, data, {"beta": 1.0, "gamma": 0.5}).df
    2
    """
    return _test("k", model, data, theta, args)


def clr_test(model: GMM, data: Tree, theta: Tree, *, args: tuple[Tree, ...] = ()) -> Test:
    """The conditional quasi-likelihood ratio test of Andrews and Guggenberger (2019).

    The statistic is n·ḡ'S⁻¹ḡ - λmin(n·Q), with Q = [ḡ, E·L^½]'S⁻¹[ḡ, E·L^½] and E as in `k_test`.
    L = (θ, I)Σ⁻¹(θ, I)', where the eigenvalues of the (k + 1)-square Σ are first raised to 0.01
    times the largest. That adjustment keeps the size right, but lets the statistic depend on
    the units of θ. The p-value comes from 20,000 fixed draws given E, so it repeats.

    Examples
    --------
    >>> gj.clr_test(model, data, {"beta": 1.0, "gamma": 0.5}).name
    'CLR'
    """
    return _test("clr", model, data, theta, args)


@full_precision()
def _test(test: str, model: GMM, data: Tree, theta: Tree, args: Sequence[Tree]) -> Test:
    require_support(model, TESTS[test])
    bound = bind_model(model, data, theta, args)
    estimator, name = bound.estimator, test.upper()
    if test != "s":
        require_identified(bound.estimator)
    tested = tuple(range(len(estimator.free)))

    def compute(backend: Backend) -> tuple[RobustStatistic, Array, Array, Array]:
        x = estimator.select(backend.theta)
        return (
            *robust_test(test, backend, estimator.cov, x, tested, None),
            backend.valid,
            backend.nobs,
        )

    outcome, mean, valid, nobs = bound.drive(test, compute)
    if not is_traced(outcome) and np.isnan(outcome.statistic):
        if not valid:
            raise InputError(explain_data(bound))
        if not np.isfinite(mean).all():
            raise InputError(explain_not_finite(bound, mean, place="theta"))
        derivative = "" if test == "s" else ", or the derivative of the moments lacks full rank"
        raise InputError(
            f"There is no {name} test at "
            f"{point(bound.estimator.layout.names, bound.theta)}: S is not positive "
            f"definite there{derivative}. Remove moments that repeat others or have no variance; "
            "model.fit from this start names them."
        )
    df = degrees_of_freedom(test, len(estimator.spec.names), len(tested), 0)
    if (terms := estimator.cov.law_terms(nobs)) is not None:
        statistic, denominator = hotelling(outcome.statistic, df, terms + 0 * nobs)
        return as_jax(Test(statistic, df, name, denominator))
    return as_jax(Test(outcome.statistic, df, name, simulated_pvalue=outcome.pvalue))
