"""Andrews' test for a break at an unknown date."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.inference.brownian import sup_quantile, sup_tail
from tests import designs
from tests.common import MEAN, ZERO, close, iv_data, iv_model, refused


def test_a_known_critical_value():
    assert sup_quantile(0.95, 1, 0.15) == pytest.approx(8.86, abs=0.005)
    assert sup_tail(np.array(8.86), 1, 0.15) == pytest.approx(0.05, abs=2e-4)


@pytest.mark.slow
def test_critical_values_against_brownian_bridges():
    rng, share, cases = (
        np.random.default_rng(0),
        np.arange(1, 10_000) / 10_000,
        [(1, 0.15), (3, 0.05), (3, 0.3)],
    )
    peaks = []
    for _ in range(200):
        walks = rng.standard_normal((3, 100, 10_000), np.float32).cumsum(axis=-1)
        squares = ((walks[..., :-1] - share * walks[..., -1:]) ** 2).cumsum(axis=0)
        paths = squares / (10_000 * share * (1 - share))
        peaks.append(
            [paths[k - 1][:, abs(share - 0.5) <= 0.5 - trim].max(axis=1) for k, trim in cases]
        )
    for case, found in zip(cases, np.hstack(peaks), strict=True):
        for level in (0.9, 0.95):
            assert sup_quantile(level, *case) == pytest.approx(np.quantile(found, level), rel=0.02)


def test_a_break_in_a_mean_by_hand_and_its_plot():
    x = np.random.default_rng(0).normal(size=200) + (np.arange(200) >= 120)
    found, share = gj.stability_test(MEAN, x, MEAN.fit(x, 0.0)), np.arange(30, 171) / 200
    by_hand = np.cumsum(x - x.mean())[29:170] ** 2 / (200 * x.var() * share * (1 - share))
    close(found.path[29:170], by_hand)
    assert np.isnan(found.path).sum() == 200 - len(by_hand)
    assert abs(found.row - 119) < 5
    assert found.pvalue < 1e-6
    ax = gj.plot.stability(found, time=1950 + np.arange(200) / 4)
    close(ax.lines[0].get_ydata(), 8.86, 1e-3)
    plt.close(ax.figure)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_size_and_power_in_linear_iv():
    def simulate(key, shift):
        data = designs.linear_iv(key, n=500)
        return {
            "y": data["y"] + shift * data["x"] * (np.arange(500) > 300),
            "x": data["x"],
            "z": data["z"],
        }

    def rate(shift):
        def pvalue(fit, data):
            return gj.stability_test(model, data, fit).pvalue

        study = gj.monte_carlo(
            model, simulate, ZERO, reps=2000, seed=0, simulate_args=(shift,), statistic=pvalue
        )
        assert np.isfinite(study.statistics).all()
        return np.mean(study.statistics < 0.05)

    model = gj.GMM(designs.LINEAR_IV)
    assert 0.03 < rate(0.0) < 0.065
    assert rate(0.7) > 0.95


@pytest.mark.slow
def test_under_jit_and_vmap():
    def test(data):
        return gj.stability_test(model, data, model.fit(data, ZERO), trim=0.2)

    model = iv_model(cov=gj.HAC(lags=2))
    both = jax.jit(jax.vmap(test))(jax.tree.map(lambda *c: np.stack(c), iv_data(1), iv_data()))
    close([both.pvalue[1], both.row[1]], [test(iv_data()).pvalue, test(iv_data()).row], 1e-7)


def test_data_without_an_order_in_time():
    model, data = iv_model(cov=gj.Cluster("group")), iv_data()
    with refused("cannot be combined with gj.Cluster", "order in time"):
        gj.stability_test(model, data, model.fit(data, ZERO))
    with refused("trim must lie"):
        gj.stability_test(iv_model(), data, None, trim=0.5)
