"""Corrected variances, influences, and the moments that a model misses."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime, least_squares

import gmmjax as gj
from tests import designs
from tests.common import (
    IV,
    ZERO,
    close,
    exponential_error,
    exponential_sample,
    iv_data,
    iv_model,
    robust,
    slow,
    take,
)


@pytest.mark.parametrize("method", slow("two-step", "one-step", "iterated", "cue"))
@pytest.mark.usefixtures("optimised")
def test_errors_match_the_spread_under_an_invalid_instrument(method):
    model = gj.GMM(designs.LINEAR_IV, method=method, vcov="misspecified")
    study = gj.monte_carlo(
        model, designs.linear_iv, ZERO, reps=1500, seed=0, simulate_args=(0.6, 0.5)
    )
    assert study.converged.all()
    assert np.median(study.std_errors[:, 1]) == pytest.approx(study.params[:, 1].std(), rel=0.08)


@pytest.mark.parametrize("cov", [gj.Robust(), *slow(gj.Cluster("group"))])
def test_influences_are_leave_one_out_changes_and_give_the_variance(cov):
    data = iv_data(n=2000, invalid=0.5) | {"group": np.arange(2000) // 3}
    model = iv_model(cov=cov, vcov="misspecified", missing="drop")
    fit = model.fit(data, ZERO)
    found = np.asarray(gj.influence(model, data, fit))
    units = data["group"] if isinstance(cov, gj.Cluster) else np.arange(2000)
    refits = [
        model.fit(data | {"y": np.where(units == i, np.nan, data["y"])}, ZERO) for i in range(40)
    ]
    changes = np.array([np.asarray(fit.params) - np.asarray(refit.params) for refit in refits])
    assert np.linalg.norm(changes - found[:40]) < 0.02 * np.linalg.norm(changes)
    close(fit.vcov, found.T @ found)


def test_misspecified_hac_errors_reduce_to_the_sandwich_at_a_root():
    data = iv_data()
    data["z"] = data["z"][:, :2]
    options = {"method": "one-step", "weight": "identity", "cov": gj.HAC(lags=3)}
    fit = gj.GMM(IV, vcov="misspecified", **options).fit(data, ZERO)
    bread = np.linalg.inv(fit.jacobian)
    close(fit.vcov, bread @ np.asarray(fit.moment_cov) @ bread.T / 120)


def test_windmeijers_correction_for_a_nonlinear_model():
    data = exponential_sample(100, 2, 5)
    fit = gj.GMM(gj.Instrumented(exponential_error, "z"), vcov="windmeijer").fit(data, ZERO)

    def g(theta):
        return (data["y"] * np.exp(-data["x"] @ theta) - 1)[:, None] * data["z"]

    def slope(theta):
        return approx_fprime(theta, lambda t: g(t).mean(axis=0))

    def second(first):
        # As in Windmeijer (2005), the moments are linearised at the estimate.
        white = np.linalg.inv(np.linalg.cholesky(robust(g(first))))
        return -np.linalg.lstsq(white @ jacobian, white @ np.asarray(fit.moments))[0]

    first, jacobian = np.asarray(fit.first_step), np.asarray(fit.jacobian)
    white = np.linalg.inv(np.linalg.cholesky(data["z"].T @ data["z"]))
    close(first, least_squares(lambda t: white @ g(t).sum(axis=0), ZERO, gtol=1e-14).x, 1e-4)
    bread = np.linalg.pinv(white @ slope(first)) @ white
    feedback, plain = (
        approx_fprime(first, second),
        np.linalg.inv(jacobian.T @ fit.weight @ jacobian),
    )
    expected = plain + feedback @ plain + plain @ feedback.T
    expected += feedback @ bread @ robust(g(first)) @ bread.T @ feedback.T
    close(fit.vcov, expected / 100, 1e-5)


def test_sensitivity_and_the_table_of_moments():
    data, model = iv_data(n=2000, invalid=0.5), iv_model(method="one-step")
    fit = model.fit(data, ZERO)
    nudge = np.linalg.lstsq(data["z"].T / 2000, np.eye(4)[2])[0]
    close(
        model.fit(data | {"y": data["y"] + nudge}, ZERO).params - fit.params, fit.sensitivity[:, 2]
    )
    table = fit.moment_table().to_frame()
    assert table["tstat"].abs().idxmax() == "z[3]"
    single = take(data, slice(None)) | {"z": data["z"][:, [0, 1, 3]]}
    fit = model.fit(single, ZERO)
    # With one restriction, every moment's t statistic is the square root of J.
    close(fit.moment_table().tstats["z[2]"] ** 2, fit.j_test.statistic)
