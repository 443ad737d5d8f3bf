"""Simulated moments and minimum distance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from tests.common import close, numbers, refused, robust, slow

TRUTH = {"ma": 0.4, "sd": 1.0}


def moving_average(theta, key, n=1000):
    shocks = theta["sd"] * jax.random.normal(key, (n + 3,))
    return gj.add_lags({"y": shocks[1:] + theta["ma"] * shocks[:-1]}, "y", 2)


def autocovariances(obs):
    return obs["y"] * jnp.array([obs["y"], obs["y_lag1"], obs["y_lag2"]])


def assert_calibrated(study, truth):
    assert study.converged.mean() > 0.995
    estimates, errors = np.split(numbers(study)[study.converged, :-1], 2, axis=1)
    coverage = np.mean(np.abs(estimates - truth) < 1.96 * errors, axis=0)
    assert ((coverage > 0.925) & (coverage < 0.97)).all(), coverage
    assert 0.03 < np.mean(study.j_test.pvalue < 0.05) < 0.075


@pytest.mark.parametrize("simulations", [1, *slow(10)])
@pytest.mark.usefixtures("optimised")
def test_coverage_and_size_for_a_moving_average(simulations):
    moments = gj.Simulated(autocovariances, moving_average, simulations=simulations)
    model = gj.GMM(moments, cov=gj.HAC(kernel="truncated", bandwidth=3))
    study = gj.monte_carlo(model, lambda key: moving_average(TRUTH, key), TRUTH, reps=1000, seed=0)
    assert_calibrated(study, [0.4, 1.0])


def test_shocks_are_fixed_in_a_fit_and_new_in_each_draw():
    x = np.random.default_rng(0).normal(size=200)
    moments = gj.Simulated(lambda x: x, lambda m, key: m + jax.random.normal(key), simulations=1)
    model = gj.GMM(moments)
    fit = model.fit(x, 0.0)
    close(model.fit(x + 1, 5.0).params, fit.params + 1)
    close(fit.std_errors, x.std() * (2 / 200) ** 0.5)
    draws = gj.bootstrap(model, x, fit, draws=2000, seed=0)
    assert draws.params.std() == pytest.approx(float(fit.std_errors), rel=0.07)
    assert abs(draws.params.mean() - fit.params) < 0.1 * fit.std_errors


def test_a_discrete_choice():
    choose = gj.Simulated(lambda x: x, lambda theta, key: theta > jax.random.normal(key))
    with refused("discrete choice", "sigmoid"):
        gj.GMM(choose).fit(np.arange(50) % 2, 0.3)


def predict(rho):
    return rho ** jnp.arange(1, 4)


DISTANCE = gj.GMM(gj.MinimumDistance(predict))
COVARIANCE = 1e-4 * np.array([[1.0, 0.5, 0.2], [0.5, 4.0, 1.0], [0.2, 1.0, 9.0]])


def test_minimum_distance_on_means_is_gmm_on_the_rows():
    rows = np.random.default_rng(0).multivariate_normal(predict(0.6), 100 * COVARIANCE, 100)
    targets = {"targets": rows.mean(axis=0), "covariance": robust(rows) / 100}
    fit = DISTANCE.fit(targets, 0.5)
    close(numbers(fit), numbers(gj.GMM(lambda rho, x: x - predict(rho)).fit(rows, 0.5)), 1e-6)
    draws = gj.bootstrap(DISTANCE, targets, fit, draws=2000, seed=0)
    assert draws.j_pvalue == pytest.approx(fit.j_test.pvalue, abs=0.04)
    with refused("no observations to resample"):
        gj.bootstrap(DISTANCE, targets, fit, draws=9, seed=0, scheme=gj.Rows())


@pytest.mark.parametrize("weight", ["identity", "diagonal"])
def test_coverage_and_size_under_inefficient_weights(weight):
    def simulate(key):
        targets = jax.random.multivariate_normal(key, predict(0.6), COVARIANCE)
        return {"targets": targets, "covariance": COVARIANCE}

    model = gj.GMM(DISTANCE.moments, method="one-step", weight=weight)
    assert_calibrated(gj.monte_carlo(model, simulate, 0.5, reps=4000, seed=0), 0.6)


@pytest.mark.parametrize(
    "covariance", [np.ones((3, 3)), np.diag([1.0, -1, 1]), np.triu(COVARIANCE)]
)
def test_a_target_covariance_that_is_not_positive_definite(covariance):
    with refused("covariance", "positive definite"):
        DISTANCE.fit({"targets": np.array([0.6, 0.4, 0.2]), "covariance": covariance}, 0.5)
