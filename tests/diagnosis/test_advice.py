"""Each remedy that is offered for a weight, an S or a method that fails is followed, and works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import gmmjax as gj
from tests.common import IV, ZERO, close, iv_data, iv_model, refused

DATA = iv_data()
ONE, A, B, C = DATA["z"].T
NOISE = np.random.default_rng(0).normal(size=(120, 8))


def with_z(*columns):
    return DATA | {"z": np.column_stack(columns)}


@pytest.mark.parametrize("surplus", [1 + A, 0 * A, ONE], ids=range(3))
def test_removing_the_instrument_that_is_named(surplus):
    with refused("Remove", "'z[3]'"):
        iv_model().fit(with_z(ONE, A, B, surplus), ZERO)
    assert iv_model().fit(with_z(ONE, A, B), ZERO).converged


def test_subtracting_the_means_of_instruments_that_are_nearly_dependent():
    year = 2000 + A / 100
    with refused("subtract their means"):
        iv_model().fit(with_z(ONE, B, year, year**2), ZERO)
    year = year - year.mean()
    assert iv_model().fit(with_z(ONE, B, year, year**2), ZERO).converged


def test_one_step_or_fewer_moments_for_few_clusters():
    data, cov = with_z(DATA["z"], NOISE) | {"group": np.arange(120) % 10}, gj.Cluster("group")
    with refused("fewer moments", 'method="one-step"'):
        gj.GMM(IV, cov=cov).fit(data, ZERO)
    assert gj.GMM(IV, cov=cov, method="one-step").fit(data, ZERO).converged
    assert gj.GMM(IV, cov=cov).fit(data | {"z": data["z"][:, :3]}, ZERO).converged


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "quadratic-spectral"])
def test_another_kernel_for_an_indefinite_s(kernel):
    def fit(kernel):
        model = gj.GMM(lambda t, x: x - t, cov=gj.HAC(kernel=kernel, bandwidth=1))
        return model.fit((-1.0) ** np.arange(120) + 0.1 * A, 0.0)

    with refused(f'"{kernel}"'):
        fit("truncated")
    assert fit(kernel).converged


def test_one_way_for_two_way_clusters_that_give_an_indefinite_s():
    firm, year = np.indices((10, 12)).reshape(2, -1)
    data = {"x": (-1.0) ** (firm + year) + 0.01 * A, "firm": firm, "year": year}
    with refused("two-way", "Cluster one way"):
        gj.GMM(lambda t, obs: obs["x"] - t, cov=gj.Cluster(["firm", "year"])).fit(data, 0.0)
    assert gj.GMM(lambda t, obs: obs["x"] - t, cov=gj.Cluster("firm")).fit(data, 0.0).converged


def test_more_terms_for_ewc_once_rows_are_dropped():
    data = DATA | {"y": np.where(np.arange(120) < 95, np.nan, DATA["y"])}
    with refused("gj.EWC(terms=4)"):
        gj.GMM(IV, cov=gj.EWC(), missing="drop").fit(data, ZERO)
    assert gj.GMM(IV, cov=gj.EWC(terms=4), missing="drop").fit(data, ZERO).converged


def test_two_steps_for_iterations_that_cycle():
    class Contrary:
        def estimate(self, g):
            return jnp.diag(g.mean(axis=0)[::-1] ** 4 + 1e-3)

    def fit(method):
        model = gj.GMM(lambda t, x: x - t, method=method, cov=Contrary(), weight=np.diag([1, 2]))
        return model.fit(NOISE[:, :2] + np.array([0, 2]), 0.0)

    with refused("does not settle", 'method="two-step"'):
        fit("iterated")
    assert fit("two-step").converged


@pytest.mark.parametrize("method", ["cue", "two-step"])
def test_another_method_outside_the_hull(method):
    data = NOISE[:, :2] + np.array([0, 20])
    with refused("convex hull", f'"{method}"'):
        gj.GMM(lambda t, x: x - t, method="el").fit(data, 0.0)
    assert gj.GMM(lambda t, x: x - t, method=method).fit(data, 0.0).converged


def test_another_start_where_the_derivative_is_zero():
    model = gj.GMM(lambda t, x: x + 4 - t**2)
    with refused("zero at the start", "Start elsewhere"):
        model.fit(A, 0.0)
    assert model.fit(A, 0.1).converged


def test_holding_a_parameter_that_is_not_used():
    with refused("do not depend on parameter 'theta[1]'", "fixed="):
        gj.GMM(lambda t, x: x - t[0]).fit(NOISE, ZERO)
    assert gj.GMM(lambda t, x: x - t[0], fixed=["theta[1]"]).fit(NOISE, ZERO).converged


HORIZONS = np.arange(1, 9)
RESPONSES = gj.MinimumDistance(lambda rho: rho**HORIZONS)
# Eight responses that are functions of two estimates.
SLOPES = np.c_[HORIZONS * 0.7 ** (HORIZONS - 1), (HORIZONS - 1) * 0.7 ** (HORIZONS - 2)] / 20
TARGETS = {"targets": 0.7**HORIZONS + SLOPES @ [0.5, -1], "covariance": SLOPES @ SLOPES.T}


@pytest.mark.parametrize("weight", ["diagonal", "identity"])
def test_one_step_for_targets_whose_covariance_is_singular(weight):
    with refused("rank 2 of 8", 'method="one-step" with weight="diagonal"'):
        gj.GMM(RESPONSES).fit(TARGETS, 0.5)
    model = gj.GMM(RESPONSES, method="one-step", weight=weight)
    fit, cov = model.fit(TARGETS, 0.5), TARGETS["covariance"]
    w = 1 / np.diag(cov) if weight == "diagonal" else np.ones(8)
    rho = minimize_scalar(lambda r: w @ (TARGETS["targets"] - r**HORIZONS) ** 2, (0.5, 0.8)).x
    d = HORIZONS * rho ** (HORIZONS - 1)
    bread = w * d / (w @ d**2)
    close([fit.params, fit.std_errors], [rho, (bread @ cov @ bread) ** 0.5], 1e-6)
    assert "not available: S is singular" in fit.summary()
    close(fit.wald(lambda r: r - 0.7).statistic, ((rho - 0.7) / fit.std_errors) ** 2, 1e-4)
    # The criterion's law is a weighted χ², whose weights need no inverse of S.
    rest = np.eye(8) - np.outer(d, bread)
    close(fit.criterion_test().weights.sum(), np.trace(np.diag(w) @ rest @ cov @ rest.T), 1e-5)
    draws = gj.bootstrap(model, TARGETS, fit, draws=400, seed=0)
    assert draws.converged.all()
    close(draws.params.std(), fit.std_errors, 0.15)
    assert draws.summary()
    close(jax.jit(model.fit)(TARGETS, 0.5).std_errors, fit.std_errors)
    with refused("S is singular", "fit.wald"):
        gj.distance_test(model, TARGETS, fit, lambda r: r - 0.7)


def test_a_target_without_variance():
    covariance = np.diag(HORIZONS - 1) / 1000
    data = TARGETS | {"covariance": covariance}
    with refused("'target[0]'", "weight as a matrix"):
        gj.GMM(RESPONSES, method="one-step", weight="diagonal").fit(data, 0.5)
    assert gj.GMM(RESPONSES, method="one-step", weight=np.eye(8)).fit(data, 0.5).converged
