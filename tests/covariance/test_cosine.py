"""The equal-weighted cosine S, and its t and F laws."""

import jax
import numpy as np
import pytest
from scipy import fft, stats

import gmmjax as gj
from tests.common import ZERO, close, contributions, iv_data, iv_model, numbers, refused, two_step
from tests.designs import COMMON_MEAN, rejections, three_series

DATA, TERMS = iv_data(), 9  # ⌊0.4·120^(2/3)⌋


def by_transform(g):
    sums = fft.dct(g, axis=0, norm="ortho")[1 : TERMS + 1]
    return sums.T @ sums / TERMS


def test_every_law_by_hand():
    model = iv_model(cov=gj.EWC())
    fit, (*theta, first, second, j) = model.fit(DATA, ZERO), two_step(DATA, by_transform)
    errors = np.array([first, second]) * ((TERMS + j) / (TERMS - 2)) ** 0.5
    close(numbers(fit)[:4], [*theta, *errors])
    close(fit.j_test.pvalue, stats.f.sf(j * (TERMS - 1) / (2 * TERMS), 2, TERMS - 1))
    close(fit.conf_int()[1], theta + stats.t.ppf(0.975, TERMS - 2) * errors)
    gap = np.array(theta) - [1, 0.4]
    wald = gap @ np.linalg.solve(fit.vcov, gap) * (TERMS + j) / (TERMS - 2)
    expected = stats.f.sf(wald * (TERMS - 3) / (2 * TERMS) / (1 + j / TERMS), 2, TERMS - 3)
    close(fit.wald(lambda theta: theta - np.array([1, 0.4])).pvalue, expected)
    g = contributions(DATA, [1, 0.4])
    s = 120 * g.mean(axis=0) @ np.linalg.solve(by_transform(g), g.mean(axis=0))
    close(
        gj.s_test(model, DATA, [1, 0.4]).pvalue,
        stats.f.sf(s * (TERMS - 3) / (4 * TERMS), 4, TERMS - 3),
    )
    assert "B = 9; t has 7 degrees of freedom" in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["two-step", "one-step", "iterated", "cue"])
def test_t_and_j_hold_their_size_where_hac_does_not(method):
    def study(cov):
        model = gj.GMM(COMMON_MEAN, cov=cov, method=method)
        return gj.monte_carlo(model, three_series, 0.0, reps=4000, seed=0)

    found = study(gj.EWC())
    t, j = rejections(found, 0.0)
    assert 0.03 < min(t, j) < max(t, j) < 0.08
    assert f"{1 - t:.4f}" in found.summary(truth=0.0)
    assert min(rejections(study(gj.HAC(lags=4)), 0.0)) > 0.11


@pytest.mark.slow
def test_under_jit_and_vmap():
    def tests(data):
        fit = model.fit(data, ZERO)
        return fit.j_test.pvalue, fit.wald(lambda theta: theta).statistic, fit.conf_int()[0][1]

    model = iv_model(cov=gj.EWC())
    stack = jax.tree.map(lambda *columns: np.stack(columns), iv_data(1), DATA)
    close(np.array(jax.jit(jax.vmap(tests))(stack))[:, 1], tests(DATA), 1e-7)


def test_too_few_terms_and_tests_without_a_law():
    with refused("too few terms: 3", "4 moments"):
        iv_model(cov=gj.EWC(terms=3)).fit(DATA, ZERO)
    with refused("K test cannot be combined with gj.EWC", "no known law"):
        gj.k_test(iv_model(cov=gj.EWC()), DATA, ZERO)
