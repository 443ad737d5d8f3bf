"""Moments with kinks and jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmmjax as gj
from benchmarks.designs import rejections
from benchmarks.structural_designs import DESIGNS
from tests.common import close, numbers, refused, slow

X = np.random.default_rng(0).normal(size=4000)
MEDIAN = gj.GMM(lambda m, x: (x <= m) - 0.5, solver=gj.DerivativeFree())


@pytest.mark.parametrize(("scale", "start"), [(1, 1.5), (1e-6, 0.0), (1e6, 1.0)])
def test_a_median_in_any_units(scale, start):
    fit, error = MEDIAN.fit(scale * X, start), 0.5 / stats.norm.pdf(0) / 4000**0.5
    assert abs(fit.params / scale - np.median(X)) < 0.3 * error
    assert fit.std_errors / scale == pytest.approx(error, rel=0.12)
    assert "Converged means" in fit.summary()


@pytest.mark.slow
def test_under_jit_and_in_the_bootstrap_but_not_under_grad():
    fit = MEDIAN.fit(X, 1.0)
    close(numbers(jax.jit(MEDIAN.fit)(X, 1.0)), numbers(fit), 1e-6)
    draws = gj.bootstrap(MEDIAN, X, fit, draws=300, seed=0)
    assert draws.converged.all()
    assert draws.params.std() == pytest.approx(float(fit.std_errors), rel=0.25)
    with refused("cannot be combined with gj.DerivativeFree"):
        jax.grad(lambda x: MEDIAN.fit(x, 1.0).params)(X)


@pytest.mark.parametrize("name", slow("median IV", "probit"))
@pytest.mark.usefixtures("optimised")
def test_coverage_and_size(name):
    model, simulate, truth, start = DESIGNS[name]
    study = gj.monte_carlo(model, simulate, start, reps=500, seed=1)
    assert study.converged.mean() > 0.99
    assert all(0.02 < rate < 0.08 for rate in rejections(study, truth))


def test_a_narrow_valley_that_curves_within_the_errors():
    def predict(theta):
        return jnp.array([30 * (theta[0] - theta[1] ** 2), theta[1], theta[1] + 0.1 * theta[0]])

    smooth = gj.GMM(gj.MinimumDistance(predict))
    by_values = gj.GMM(smooth.moments, solver=gj.DerivativeFree())
    for noise in np.random.default_rng(0).normal(size=(10, 3)):
        data = {"targets": np.array([0, 1, 1.1]) + noise, "covariance": np.eye(3)}
        exact, found = (model.fit(data, [1.5, 1.5]) for model in (smooth, by_values))
        assert np.abs((found.params - exact.params) / exact.std_errors).max() < 0.5
        close(found.std_errors[1], exact.std_errors[1], 0.1)


def test_moments_that_are_flat_fail():
    with refused("do not depend on parameter 'theta[1]'"):
        gj.GMM(lambda t, x: (x <= t[0] + jnp.arange(2)) - 0.5, solver=MEDIAN.solver).fit(X, [0, 0])
