"""Simulated moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from tests.common import ZERO, assert_calibrated, close, numbers, refused

TRUTH = {"ma": 0.4, "sd": 1.0}


def moving_average(theta, key, n=600):
    shocks = theta["sd"] * jax.random.normal(key, (n + 3,))
    return gj.add_lags({"y": shocks[1:] + theta["ma"] * shocks[:-1]}, "y", 2)


def autocovariances(obs):
    return obs["y"] * jnp.array([obs["y"], obs["y_lag1"], obs["y_lag2"]])


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_coverage_and_size_for_a_moving_average():
    moments = gj.Simulated(autocovariances, moving_average, simulations=4)
    model = gj.GMM(moments, cov=gj.HAC(kernel="truncated", bandwidth=3))
    study = gj.monte_carlo(model, lambda key: moving_average(TRUTH, key), TRUTH, reps=1000, seed=0)
    assert_calibrated(study, [0.4, 1.0])


X, E = np.random.default_rng(0).normal(size=(2, 500))


def one_draw(mean, key):
    return {"y": mean + jax.random.normal(key)}


def test_rows_that_share_covariates_are_paired():
    def simulate(theta, key, x):
        return {"x": x, "y": theta[0] + theta[1] * x + jax.random.normal(key, x.shape)}

    data = {"x": X, "y": 1 + 2 * X + E}
    moments = gj.Simulated(lambda obs: [obs["y"], obs["y"] * obs["x"]], simulate)
    fit = gj.GMM(moments).fit(data, ZERO, args=(X,))
    close(
        fit.std_errors, 1.1**0.5 * gj.GMM(gj.models.ols("y", "x")).fit(data, ZERO).std_errors, 0.05
    )
    assert "paired" in fit.summary()


def test_the_noise_follows_the_simulator_and_not_the_data():
    data = {"y": 3 * np.repeat(X[:50], 10), "firm": np.arange(500) // 10}
    moments = gj.Simulated(lambda obs: obs["y"], one_draw, simulations=1)
    fit = gj.GMM(moments, cov=gj.Cluster("firm")).fit(data, 0.0)
    close(fit.moment_cov - 90 * X[:50].var(), 1, 0.05)


def test_survey_weights():
    data = {"y": X + 3 * (E > 0), "w": np.where(E > 0, 200.0, 1800.0)}
    moments = gj.Simulated(lambda obs: obs["y"], one_draw, simulations=100)
    fit = gj.GMM(moments, obs_weights="w").fit(data, 0.0)
    exact = gj.GMM(lambda mean, obs: obs["y"] - mean, obs_weights="w").fit(data, 0.0)
    assert abs(fit.params - exact.params) < 3 / 50_000**0.5
    close(fit.std_errors**2 - exact.std_errors**2, 1 / 50_000, 0.1)


def test_a_variance_of_the_whole_sample():
    def simulate(sd, key):
        return sd * jax.random.normal(key, (500,))

    model = gj.GMM(gj.Simulated(jnp.var, simulate, simulations=4, aggregate=True))
    fit = model.fit(2 * X, 1.0)
    close(numbers(model.fit(2 * X, 1e8)), numbers(fit), 1e-5)
    assert abs(fit.params - 2 * X.std()) < 0.1
    close(fit.std_errors, fit.params * (1.25 / 1000) ** 0.5, 0.15)


def test_a_simulator_that_lacks_a_column():
    with refused("simulator's output lacks 'x'"):
        gj.GMM(gj.Simulated(lambda obs: obs["x"] * obs["y"], one_draw)).fit({"x": X, "y": E}, 0.0)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_k_has_its_size_though_the_derivatives_share_the_shocks():
    def draw(theta, key):
        e = jax.random.normal(key, (100, 6))
        return {"z": e[:, :4], "y": (theta + 0.9) * e[:, 4] + 0.4 * e[:, 5]}

    def pvalue(i):
        return gj.k_test(
            model, draw(0.5, jax.random.fold_in(jax.random.key(1), i)), 0.5, args=(i,)
        ).pvalue

    moments = gj.Simulated(
        lambda obs: obs["z"] * obs["y"],
        lambda t, key, i: draw(t, jax.random.fold_in(key, i)),
        simulations=1,
    )
    model = gj.GMM(moments)
    assert 0.02 < np.mean(jax.jit(jax.vmap(pvalue))(np.arange(400)) < 0.05) < 0.09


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
