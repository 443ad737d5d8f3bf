"""Targets that were estimated elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from tests.common import assert_calibrated, close, numbers, refused, robust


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


def test_the_efficient_weight_is_used_from_the_start():
    targets = {"targets": np.array([0.7, 0.3, 0.2]), "covariance": COVARIANCE}
    fit = DISTANCE.fit(targets, 0.5)
    close(fit.first_step, fit.params, 1e-7)
    close(gj.GMM(DISTANCE.moments, method="one-step").fit(targets, 0.5).weight, np.eye(3))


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
    with refused("covariance", "positive", "definite"):
        DISTANCE.fit({"targets": np.array([0.6, 0.4, 0.2]), "covariance": covariance}, 0.5)
