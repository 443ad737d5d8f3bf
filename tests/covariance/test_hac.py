"""HAC against its definition as an n × n matrix."""

import numpy as np
import pytest
from statsmodels.stats.sandwich_covariance import S_hac_simple

import gmmjax as gj
from tests.common import ZERO, close, contributions, iv_data, iv_model, linear_gmm, refused

NOISE = np.random.default_rng(0).normal(size=(91, 3))
G = 0.3 + NOISE[1:] + 0.7 * NOISE[:-1]
E = G - G.mean(axis=0)


def spectral(x):
    a = 6 * np.pi * np.maximum(x, 1e-3) / 5
    return np.where(x == 0, 1, 3 * (np.sin(a) - a * np.cos(a)) / a**3)


KERNELS = {
    "truncated": lambda x: 1.0 * (x <= 1),
    "bartlett": lambda x: (1 - x) * (x <= 1),
    "parzen": lambda x: np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3) * (x <= 1),
    "tukey-hanning": lambda x: (1 + np.cos(np.pi * x)) / 2 * (x <= 1),
    "quadratic-spectral": spectral,
}


def by_definition(e, kernel, bandwidth, n=90):
    times = np.arange(len(e))
    return e.T @ KERNELS[kernel](np.abs(times - times[:, None]) / bandwidth) @ e / n


@pytest.mark.parametrize("bandwidth", [4, 40.5])
@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_short_and_long(kernel, bandwidth):
    found = gj.HAC(kernel=kernel, bandwidth=bandwidth).estimate(G)
    close(found, by_definition(E, kernel, bandwidth))


def test_newey_and_west_as_in_statsmodels():
    close(gj.HAC(lags=3, center=False).estimate(G), S_hac_simple(G, nlags=3) / 90)


@pytest.mark.parametrize("lags", [0, 2])
def test_the_truncated_kernel_sums_as_many_lags_as_asked(lags):
    by_peer = S_hac_simple(E, nlags=lags, weights_func=lambda lags: np.ones(lags + 1)) / 90
    close(gj.HAC(lags=lags, kernel="truncated").estimate(G), by_peer)


def test_andrews_bandwidth_after_prewhitening():
    slopes = np.linalg.lstsq(E[:-1], E[1:])[0]
    e, recolour = E[1:] - E[:-1] @ slopes, np.linalg.inv(np.eye(3) - slopes.T)
    lines = [np.polyfit(column[:-1], column[1:], 1, full=True) for column in e.T]
    rho, squares = np.array([(line[0][0], line[1][0]) for line in lines]).T
    alpha = np.average((2 * rho / (1 - rho) ** 2) ** 2, weights=squares**2 / (1 - rho) ** 4)
    expected = by_definition(e, "quadratic-spectral", 1.3221 * (alpha * 89) ** 0.2)
    found = gj.HAC(kernel="quadratic-spectral", prewhite=True).estimate(G)
    close(found, recolour @ expected @ recolour.T)


def test_newey_and_wests_bandwidth():
    total, lags = E.sum(axis=1), np.arange(1, int(4 * 0.9 ** (2 / 9)) + 1)
    products = np.array([total[j:] @ total[:-j] for j in lags])
    alpha = (2 * lags @ products / (total @ total + 2 * products.sum())) ** 2
    expected = by_definition(E, "bartlett", 1.1447 * (alpha * 90) ** (1 / 3))
    close(gj.HAC(bandwidth="newey-west").estimate(G), expected)


def test_a_long_series_needs_no_square_matrix():
    g = np.random.default_rng(0).normal(size=(300_000, 1))
    assert gj.HAC(kernel="quadratic-spectral").estimate(g)[0, 0] == pytest.approx(1, abs=0.02)


def test_a_dropped_row_keeps_its_place_in_time():
    data = iv_data()
    gappy = data | {"y": np.where(np.arange(120) == 50, np.nan, data["y"])}
    fit = iv_model(cov=gj.HAC(lags=3), missing="drop", method="one-step").fit(gappy, ZERO)
    data["z"][50] = 0
    close(fit.params, linear_gmm(data, np.linalg.inv(data["z"].T @ data["z"])))
    g = contributions(data, fit.params)
    e = (g - g.sum(axis=0) / 119) * data["z"][:, :1]
    close(fit.moment_cov, by_definition(e, "bartlett", 4, n=119))
    assert "1 of 120 rows dropped" in fit.summary()


def test_bad_matrices_are_refused():
    with refused("shape (n, l)"):
        gj.Robust().estimate(G[:, 0])
    with refused("row 0"):
        gj.HAC(lags=1).estimate(G * np.nan)
