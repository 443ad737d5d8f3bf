"""The criterion's own law, a weighted sum of χ²."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gmmjax as gj
from tests.common import MEAN, ZERO, close, iv_data, iv_model, us_fit

ONE_STEP = gj.GMM(MEAN.moments, method="one-step")


def tail(statistic, weights):
    return gj.Test(np.asarray(statistic), len(weights), weights=np.array(weights, float)).pvalue


@given(st.integers(1, 60), st.floats(-60, -0.001), st.integers(-8, 8))
def test_equal_weights_give_chi_squared_far_into_the_tail(count, exponent, power):
    statistic = stats.chi2.isf(10**exponent, count)
    assert tail(statistic * 10.0**power, [10.0**power] * count) == pytest.approx(
        10**exponent, rel=1e-6, abs=0
    )


@given(st.floats(0.001, 0.9), st.floats(0.01, 300))
def test_weights_in_pairs_give_a_sum_of_exponentials(ratio, statistic):
    exact = (np.exp(-statistic / 2) - ratio * np.exp(-statistic / (2 * ratio))) / (1 - ratio)
    assert tail(statistic, [1, 1, ratio, ratio]) == pytest.approx(exact, rel=1e-6, abs=0)


@pytest.mark.slow
def test_its_size_under_the_identity_with_unequal_variances():
    def simulate(key):
        return jax.random.normal(key, (300, 4)) * np.array([0.5, 1, 2, 6])

    study = gj.monte_carlo(
        ONE_STEP, simulate, 0.0, reps=5000, seed=0, statistic=lambda f, _: f.criterion_test().pvalue
    )
    assert 0.04 < np.mean(study.statistics < 0.05) < 0.065


def test_the_weights_by_hand_and_j_after_efficient_steps():
    fit = iv_model(method="one-step").fit(iv_data(), ZERO)
    weight, slope = np.asarray(fit.weight), np.asarray(fit.jacobian)
    rest = weight - weight @ slope @ np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight)
    found = fit.criterion_test()
    close(found.weights, np.sort(np.linalg.eigvals(rest @ fit.moment_cov).real)[2:])
    close(found.statistic, fit.criterion)
    close(us_fit().criterion_test().pvalue, us_fit().j_test.pvalue)
