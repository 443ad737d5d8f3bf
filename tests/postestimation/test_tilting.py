"""Empirical likelihood and exponential tilting."""

import numpy as np
import pytest
from scipy.optimize import minimize, root

import gmmjax as gj
from tests.common import ZERO, close, contributions, iv_data, iv_model, refused

RHO = {
    "el": (lambda v: np.log(1 - v), lambda v: 1 / (1 - v)),
    "et": (lambda v: 1 - np.exp(v), np.exp),
}


@pytest.mark.parametrize("method", RHO)
def test_against_a_nested_search_in_scipy(method):
    data, model, (rho, weight) = iv_data(), iv_model(method=method), RHO[method]

    def profile(theta):
        g = contributions(data, theta)
        return 2 * rho(g @ root(lambda lam: weight(g @ lam) @ g, np.zeros(4), tol=1e-13).x).sum()

    fit = model.fit(data, ZERO)
    best = minimize(profile, iv_model().fit(data, ZERO).params, method="Nelder-Mead", tol=1e-11)
    tilted = gj.tilting(model, data, fit)
    close(fit.params, best.x, 1e-6)
    close(tilted.lr_test.statistic, best.fun)
    p, g = np.asarray(tilted.probabilities), contributions(data, fit.params)
    close([p.sum(), *(1 + p @ g)], 1)
    close(fit.moment_cov, (g.T * p) @ g)
    close(tilted.lm_test.statistic, 120 * p @ (g @ np.asarray(tilted.multipliers)) ** 2)
    assert "LR test" in repr(tilted)


def test_zero_outside_the_convex_hull():
    x = np.random.default_rng(0).uniform(size=(50, 2)) + np.array([0, 2])
    with refused("outside the convex hull"):
        gj.GMM(lambda mean, x: x - mean, method="el").fit(x, 0.0)


def test_tilting_needs_a_tilted_method():
    with refused('method="el"'):
        gj.tilting(iv_model(), iv_data(), iv_model().fit(iv_data(), ZERO))
