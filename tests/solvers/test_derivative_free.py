"""Moments with kinks and jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmmjax as gj
from tests.common import close, numbers, refused, slow
from tests.designs import rejections
from tests.structural_designs import DESIGNS

X = np.random.default_rng(0).normal(size=4000)
MEDIAN = gj.GMM(lambda m, x: (x <= m) - 0.5, solver=gj.DerivativeFree())


@pytest.mark.parametrize(("scale", "start"), [(1, 1.5), (1e-6, 0.0), (1e6, 1.0)])
def test_a_median_in_any_units(scale, start):
    fit, error = MEDIAN.fit(scale * X, start), 0.5 / stats.norm.pdf(0) / 4000**0.5
    assert abs(fit.params / scale - np.median(X)) < 0.3 * error
    # The density is that of the sample, within 3.75 standard errors of its median.
    reach = 3.75 * float(fit.std_errors) / scale
    density = np.mean(np.abs(X - np.median(X)) < reach) / (2 * reach)
    assert fit.std_errors / scale == pytest.approx(0.5 / density / 4000**0.5, rel=0.04)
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 1], ids=["unused", "only in a sum"])
def test_an_unidentified_parameter_never_converges(share):
    def quartiles(theta, x):
        below = x <= theta[0] + share * theta[1] + jnp.array([0, 0.6745, -0.6745])
        return below - jnp.array([0.5, 0.75, 0.25])

    def simulate(key):
        return jax.random.normal(key, (1000,))

    model = gj.GMM(quartiles, solver=MEDIAN.solver)
    assert not gj.monte_carlo(model, simulate, [0.5, 0.5], reps=200, seed=0).converged.any()
