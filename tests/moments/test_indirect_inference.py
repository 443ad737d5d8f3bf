"""Statistics that depend on the rows' order take S and their draws from simulated samples."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import gmmjax as gj
from gmmjax.calls.binding import bind_model
from tests.common import close, numbers, slow

ROWS, RHO = 400, 0.6


def autoregression(rho, key, rows=ROWS):
    shocks = jax.random.normal(key, (rows,))
    return jax.lax.scan(lambda y, e: (rho * y + e,) * 2, 0.0, shocks)[1]


def slope(y):
    return y[1:] @ y[:-1] / (y[:-1] @ y[:-1])


def model_of(statistics=slope, copies=1, simulations=4, rows=ROWS, **options):
    simulate = partial(autoregression, rows=copies * rows)
    moments = gj.Simulated(statistics, simulate, simulations=simulations, aggregate=True)
    return gj.GMM(moments, **options)


Y = np.asarray(autoregression(RHO, jax.random.key(0)))


def textbook_error(rho, rows=ROWS):
    return ((1 - rho**2) * (1 + 1 / 4) / rows) ** 0.5


@pytest.mark.parametrize("options", [{}, *slow({"copies": 4, "simulations": 1, "cov": gj.HAC()})])
def test_the_error_of_an_autoregression(options):
    fit = model_of(**options).fit(Y, 0.0)
    close(fit.std_errors, textbook_error(fit.params), 0.1)
    assert "whole simulated samples" in " ".join(fit.summary().split())


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("options", [{}, {"copies": 2, "simulations": 2}])
def test_the_bootstrap_simulates_whole_samples(options):
    model = model_of(rows=100, **options)
    fit = model.fit(Y[:100], 0.0)
    draws = gj.bootstrap(model, Y[:100], fit, draws=100, seed=0)
    close(draws.params.std(), textbook_error(fit.params, 100), 0.2)
    assert abs(draws.params.mean() - fit.params) < 0.3 * fit.std_errors


@pytest.mark.slow
def test_a_study_bootstraps_by_whole_samples_too():
    model, simulate = model_of(simulations=1), partial(autoregression, RHO)
    study = gj.monte_carlo(model, simulate, 0.0, reps=2, seed=0, bootstrap_draws=2)
    assert study.converged.all()
    assert "whole samples from the model's simulator" in " ".join(study.summary().split())


@pytest.mark.slow
def test_a_scheme_that_breaks_the_order_warns():
    model = model_of()
    with pytest.warns(UserWarning, match="this scheme breaks.*Leave scheme out"):
        gj.bootstrap(model, Y, model.fit(Y, 0.0), draws=2, seed=0, scheme=gj.Blocks(5))


def test_regressors_in_the_closure_are_held_fixed():
    random = np.random.default_rng(0)
    x = np.column_stack([np.ones(ROWS), random.normal(size=ROWS)])
    moments = gj.Simulated(
        lambda y: np.linalg.pinv(x) @ y,
        lambda theta, key: x @ theta + 0.5 * jax.random.normal(key, (ROWS,)),
        aggregate=True,
    )
    fit = gj.GMM(moments).fit(x @ [1, 2] + 0.5 * random.normal(size=ROWS), [0.0, 0.0])
    close(fit.std_errors, 0.5 * np.sqrt(1.1 * np.diag(np.linalg.inv(x.T @ x))), 0.1)


def test_rows_deleted_from_inside_a_series_warn():
    model, place = model_of(missing="drop"), np.arange(ROWS)
    assert not bind_model(model, np.where(place < 9, np.nan, Y), 0.0, ()).cautions
    with pytest.warns(UserWarning, match="from inside the series.*add_lags"):
        bind_model(model, np.where(place % 9, Y, np.nan), 0.0, ())


def test_shocks_drawn_before_give_no_new_samples():
    shocks = np.random.default_rng(0).normal(size=ROWS + 1)
    moments = gj.Simulated(slope, lambda ma, key: shocks[1:] + ma * shocks[:-1], aggregate=True)
    with pytest.warns(UserWarning, match="shuffled.*Draw the shocks with the key"):
        bind_model(gj.GMM(moments), Y, 0.0, ())


def test_some_shocks_drawn_before_would_not_vary_between_samples():
    shocks = np.random.default_rng(0).normal(size=ROWS)
    moments = gj.Simulated(slope, lambda *a: autoregression(*a) + shocks, aggregate=True)
    with pytest.warns(UserWarning, match="every simulation shares.*draw them with the key"):
        bind_model(gj.GMM(moments), Y, 0.0, ())


def moving_average(theta, key):
    shocks = theta[1] * jax.random.normal(key, (ROWS + 1,))
    return {"y": shocks[1:] + theta[0] * shocks[:-1]}


def auxiliary(data):
    y = data["y"]
    lags = jnp.column_stack([y[1:-1], y[:-2]])
    slopes = jnp.linalg.solve(lags.T @ lags, lags.T @ y[2:])
    return jnp.append(slopes, jnp.std(y[2:] - lags @ slopes))


@pytest.mark.slow
def test_jit_and_cue_use_the_same_covariance():
    def two_lags(y):
        return jnp.array([slope(y), y[2:] @ y[:-2] / (y @ y)])

    model, y = model_of(two_lags, rows=100, method="cue"), Y[:100]
    fit = model.fit(y, 0.3)
    close(numbers(jax.jit(model.fit)(y, 0.3)), numbers(fit), 1e-5)
    lowest = minimize_scalar(lambda rho: gj.s_test(model, y, rho).statistic, (0.5, 0.7))
    assert abs(lowest.x - fit.params) < 0.01 * fit.std_errors


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_coverage_with_lags_inside():
    truth = np.array([0.4, 1.0])
    model = gj.GMM(gj.Simulated(auxiliary, moving_average, simulations=2, aggregate=True))
    study = gj.monte_carlo(model, partial(moving_average, truth), [0.2, 0.8], reps=500, seed=0)
    coverage = np.mean(np.abs(study.params - truth) < 1.96 * study.std_errors, axis=0)
    size = np.mean(study.j_test.pvalue < 0.05)
    assert study.converged.all()
    assert ((coverage > 0.92) & (coverage < 0.975)).all()
    assert 0.025 < size < 0.08
