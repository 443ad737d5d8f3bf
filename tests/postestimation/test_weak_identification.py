"""The S, K and CLR tests, their confidence sets, and the identification report."""

import functools

import jax
import linearmodels
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

import gmmjax as gj
from tests import designs
from tests.common import (
    ZERO,
    bartlett,
    close,
    clustered,
    contributions,
    iv_data,
    iv_model,
    refused,
    robust,
)

TESTS = (gj.s_test, gj.k_test, gj.clr_test)
THETA = np.array([1.1, 0.4])
STUDY = gj.GMM(designs.LINEAR_IV)
SIMULATE = functools.partial(designs.linear_iv, n=500)


def by_hand(data, theta, long_run=robust):
    g = contributions(data, theta)
    stacked = np.hstack([g, *(-data["z"] * x[:, None] for x in data["x"].T)])
    joint, means = long_run(stacked), stacked.mean(axis=0)
    weighted = np.linalg.solve(joint[:4, :4], means[:4])
    purged = (means[4:] - joint[4:, :4] @ weighted).reshape(2, 4).T
    score, information = purged.T @ weighted, purged.T @ np.linalg.solve(joint[:4, :4], purged)
    return len(g) * np.array([means[:4] @ weighted, score @ np.linalg.solve(information, score)])


@pytest.mark.parametrize("cov", [gj.Cluster("group"), gj.HAC(lags=2)])
def test_s_and_k_by_hand_under_jit_and_vmap(cov):
    data, model = iv_data(), iv_model(cov=cov)
    long_run = bartlett(3) if isinstance(cov, gj.HAC) else clustered(data["group"])
    tests = jax.jit(jax.vmap(lambda theta: [test(model, data, theta).statistic for test in TESTS]))
    s, k, clr = np.array(tests(np.array([THETA, ZERO])))[:, 0]
    close([s, k], by_hand(data, THETA, long_run))
    assert k <= clr <= s


def pvalues(fit, data):
    truth = {test.__name__: test(STUDY, data, designs.TRUTH).pvalue for test in TESTS}
    return truth | {"wald": fit.wald(lambda theta: theta - designs.TRUTH).pvalue}


def shifted(key, slope, shift):
    data = SIMULATE(key, slope)
    return data | {"y": data["y"] + shift * data["x"]}


def rejection_rates(slope, shift, reps):
    study = gj.monte_carlo(
        STUDY, shifted, ZERO, reps=reps, seed=0, simulate_args=(slope, shift), statistic=pvalues
    )
    assert study.converged.all()
    return {name: np.mean(p < 0.05) for name, p in study.statistics.items()}


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_size_under_weak_instruments_and_power_under_strong_ones():
    weak, strong = rejection_rates(0.02, 0.0, 3000), rejection_rates(2.0, 0.03, 1000)
    assert weak.pop("wald") > 0.3
    assert all(0.035 < rate < 0.065 for rate in weak.values()), weak
    assert 0.3 < strong["wald"] < 0.7
    assert abs(strong["k_test"] - strong["wald"]) < 0.1
    assert abs(strong["clr_test"] - strong["wald"]) < 0.1


def test_the_clr_pvalue_repeats_and_is_chi_squared_when_identification_is_strong():
    data = iv_data(n=5000)
    first, second = (gj.clr_test(iv_model(), data, [1.02, 0.5]) for _ in range(2))
    assert first.pvalue == second.pvalue
    assert first.pvalue == pytest.approx(stats.chi2.sf(first.statistic, 2), abs=0.01)


def test_a_set_on_a_full_grid():
    data, grid = iv_data(), {"theta[1]": np.linspace(0, 1, 7), "theta[0]": np.linspace(0, 2, 5)}
    found = gj.confidence_set(iv_model(), data, iv_model().fit(data, ZERO), grid, test="k")
    expected = [[by_hand(data, [a, b])[1] for a in grid["theta[0]"]] for b in grid["theta[1]"]]
    close(found.pvalues, stats.chi2.sf(expected, 2))
    assert (found.accepted == (found.pvalues > 0.05)).all()
    assert len(found.to_frame()) == 35


def slope_set(data, values=None):
    values = np.linspace(-6, 6, 121) if values is None else values
    return gj.confidence_set(iv_model(), data, iv_model().fit(data, ZERO), {"theta[1]": values})


def test_other_parameters_are_concentrated_out():
    data = iv_data()
    found = slope_set(data)
    lowest = minimize_scalar(lambda a: by_hand(data, [a, 0.7])[0], (0.5, 1.5)).fun
    close(found.pvalues[67], stats.chi2.sf(lowest, 3), 1e-7)
    assert "strongly identified" in found.summary()
    assert "edge" not in found.summary()


@pytest.mark.slow
def test_weak_sets_say_what_shape_they_have():
    texts = [" ".join(slope_set(iv_data(seed, slope=0.02)).summary().split()) for seed in range(40)]
    assert sum("may be unbounded" in text for text in texts) > 30
    assert any("2 disconnected pieces" in text for text in texts)
    assert "The set is empty" in slope_set(iv_data(invalid=3)).summary()


def test_failed_points_are_not_rejections():
    found = slope_set(iv_data(), np.append(np.linspace(-6, 6, 120), 1e200))
    assert found.failed.tolist() == [False] * 120 + [True]
    assert np.isnan(found.pvalues[-1])
    assert "1 failed" in found.summary()
    assert "not rejections" in found.summary()


def test_bad_grids():
    data = iv_data()
    invert = functools.partial(gj.confidence_set, iv_model(), data, iv_model().fit(data, ZERO))
    with refused("no free parameter 'beta'"):
        invert({"beta": [1, 2]})
    with refused("1,000,000,000,000 points", "GB"):
        invert(dict.fromkeys(["theta[0]", "theta[1]"], np.arange(1e6)))


def test_first_stage_statistics():
    data = iv_data()
    fit = iv_model().fit(data, ZERO)
    found = gj.identification(iv_model(), data, fit)
    peer = linearmodels.IV2SLS(data["y"], data["x"][:, :1], data["x"][:, 1:], data["z"][:, 1:])
    wald = peer.fit(cov_type="robust").first_stage.diagnostics["f.stat"].iloc[0]
    close([found.kleibergen_paap.statistic, found.kleibergen_paap.df], [wald, 3])
    close(found.first_stage_f["theta[1]"], wald / 3 * 116 / 120)
    information = np.asarray(fit.jacobian.T @ np.linalg.solve(fit.moment_cov, fit.jacobian))
    correlation = abs(information[0, 1]) / np.sqrt(np.diag(information).prod())
    close(found.singular_values**2, [1 + correlation, 1 - correlation])
    assert "Kleibergen-Paap" in found.summary()


def test_kleibergen_paap_is_cragg_donald_under_homoskedasticity():
    data, model = iv_data(), iv_model(cov=gj.Homoskedastic())
    data["x"][:, 0] = data["z"][:, 1] + np.random.default_rng(5).normal(size=120)
    fitted = data["z"] @ np.linalg.lstsq(data["z"], data["x"])[0]
    errors = data["x"] - fitted
    least = np.linalg.eigvals(np.linalg.solve(errors.T @ errors, fitted.T @ fitted)).min()
    test = gj.identification(model, data, model.fit(data, ZERO)).kleibergen_paap
    close([test.statistic, test.df], [120 * least, 3])


def test_k_leaves_out_the_score_of_a_parameter_on_its_bound():
    noise = np.random.default_rng(0).normal(size=(2, 300)).T
    x = np.linalg.qr(np.c_[np.ones(300), noise])[0][:, 1:] * 300**0.5 + [1.0, -0.15]
    model = gj.GMM(lambda theta, x: x - theta, bounds=([None, 0.0], None))
    fit, values = model.fit(x, ZERO), np.array([1.0, 1.1])
    found = gj.confidence_set(model, x, fit, {"theta[0]": values}, test="k")
    close(found.statistics + 1, 300 * (values - 1) ** 2 + 1, 1e-6)
    for vcov in ("sandwich", "misspecified"):
        held = gj.GMM(model.moments, bounds=model.bounds, vcov=vcov, method="one-step").fit(x, ZERO)
        close(held.std_errors, 300**-0.5)
