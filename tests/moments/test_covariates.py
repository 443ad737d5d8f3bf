"""Simulators that condition on the sample's covariates, or that ignore their key."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import gmmjax as gj
from gmmjax.calls.binding import bind_model
from tests.common import ZERO, close, compiles_nothing, numbers, refused, slow

N, COPIES = 400, 4
RNG = np.random.default_rng(0)
X, E, OTHER = RNG.normal(size=(3, N))
SHOCKS = RNG.normal(size=(COPIES, N))
DATA = {"x": X, "y": 1 + 2 * X + 0.5 * E, "t": np.arange(N)}
DESIGN, GRID = np.column_stack([np.ones(N), X]), np.linspace(-4, 4, N)


def outcome(theta, x, key):
    return theta[0] + theta[1] * x + 0.5 * jax.random.normal(key, np.shape(x))


def on(x):
    return lambda theta, key: {"y": outcome(theta, x, key)}


def scanned(theta, key):
    step = jax.jit(lambda t, key: outcome(theta, jnp.asarray(X)[t], key))
    rows = jnp.arange(N), jax.random.split(key, N)
    return {"y": jax.lax.scan(lambda _, row: (0.0, step(*row)), 0.0, rows)[1]}


def model_of(simulate, simulations=1, **options):
    moments = gj.Simulated(lambda obs: [obs["y"], obs["y"] ** 2], simulate, simulations=simulations)
    return gj.GMM(moments, **options)


def behaviour(simulate, data=DATA, args=()):
    return bind_model(model_of(simulate), data, ZERO, args).estimator.signature.behaviour


# With each simulator, how many rows of the data come before their next copy.
CONDITIONAL = {
    "tiled": (on(np.tile(X, COPIES)), N),
    "repeated": (on(np.repeat(X, COPIES)), 1),
    "a panel's units repeated": (on(np.repeat(X.reshape(-1, 8), 3, axis=0).ravel()), 8),
    "broadcast": (lambda t, key: {"y": outcome(t, X[:, None] + jnp.zeros(3), key).ravel()}, 1),
    "a matrix": (lambda t, key: {"y": DESIGN @ t + jax.random.normal(key, (N,))}, N),
    "rescaled": (on(1e4 * np.tile(X, 3) + 5e4), N),
    "in a scan": (scanned, N),
    "a choice": (lambda t, key: {"y": outcome(t, np.repeat(X, 2), key) > 0}, 1),
    "shocks drawn before": (lambda t, key: {"y": (t[0] + t[1] * X + SHOCKS).T.ravel()}, 1),
    "some shocks from its own key": (
        lambda t, key: on(jax.random.normal(jax.random.key(1), (N,)))(t, key),
        N,
    ),
    "some shocks drawn before": (lambda t, key: {"y": outcome(t, OTHER, key)}, N),
}
UNCONDITIONAL = {
    "shocks drawn before": lambda t, key: {"y": t[0] + t[1] * SHOCKS.ravel()},
    "a grid": lambda t, key: {"y": jnp.interp(jax.random.normal(key, (N,)), GRID, t[0] + GRID**3)},
    "a grid of types": on(GRID[RNG.permutation(8)][np.arange(N) % 8]),
    "a counter": lambda t, key: {
        "y": jax.vmap(lambda i: outcome(t, 0.0, jax.random.fold_in(key, i)))(np.arange(N))
    },
    "one observation on a grid": lambda t, key: {"y": t[0] + jax.random.choice(key, GRID)},
}


@pytest.mark.parametrize("name", CONDITIONAL)
def test_rows_are_paired_however_the_covariates_are_read(name):
    simulate, block = CONDITIONAL[name]
    assert behaviour(simulate).block == block
    assert behaviour(simulate, {"y": DATA["y"]}).block == block


@pytest.mark.parametrize("name", UNCONDITIONAL)
def test_other_simulators_are_left_alone(name):
    assert not any(behaviour(UNCONDITIONAL[name]))


@pytest.mark.parametrize(("x", "block"), [(np.tile(X, 2), N), (np.repeat(X, 2), 1)])
def test_covariates_that_come_back_untouched_are_seen_without_compiling(x, block):
    with compiles_nothing():
        assert behaviour(lambda t, key: {"x": x, "y": outcome(t, 3 * x, key)}).block == block


def test_a_choice_on_a_dummy_in_a_small_sample():
    dummy = X[:30] > 0
    data = {"y": dummy + E[:30] > 0, "dummy": dummy}
    assert behaviour(lambda t, key: {"y": outcome(t, np.tile(dummy, 3), key) > 0}, data).block == 30


def test_a_sorted_grid_of_types_is_not_paired():
    assert not any(behaviour(on(GRID)))
    with pytest.warns(UserWarning, match="inputs are traced"):
        jax.eval_shape(lambda y: bind_model(model_of(on(GRID)), {"y": y}, ZERO, ()).theta, E)


def test_dummies_trends_and_spreads_are_covariates_too():
    dummy, trend = X > 1, np.arange(N) / N
    assert behaviour(on(np.tile(dummy, 2)), {"y": 2 * dummy + E}).block == N
    assert behaviour(lambda t, key: on(jnp.arange(N) / N)(t, key), {"y": 4 * trend + E}).block == N
    scale = np.repeat(1 + 4 * dummy, 2)
    spread = {"y": (1 + 4 * dummy) * E}
    assert behaviour(lambda t, key: {"y": scale * outcome(t, 0 * scale, key)}, spread).block == 1


@pytest.mark.parametrize(
    "simulate",
    [
        on(np.sort(X)),
        on(RNG.choice(X, 3 * N)),
        on(X[:300]),
        lambda t, key: {"y": outcome(t, jax.random.choice(jax.random.fold_in(key, 1), X), key)},
    ],
)
def test_covariates_that_cannot_be_paired_warn(simulate):
    with pytest.warns(UserWarning, match="reads the sample's 'x'.*tiled or repeated"):
        behaviour(simulate)


def test_covariates_that_are_not_among_the_data_warn_too():
    def picked(theta, key):
        return on(jax.random.choice(jax.random.fold_in(key, 1), np.log(5 + X)))(theta, key)

    with pytest.warns(UserWarning, match="'y', or covariates that go with it"):
        behaviour(picked, {"y": DATA["y"]})


def test_some_shocks_drawn_before_for_another_number_of_rows():
    simulate = on(SHOCKS.ravel()[:700])
    assert not bind_model(model_of(simulate), DATA, ZERO, ()).estimator.spec.cautions
    with pytest.warns(UserWarning, match="every simulation shares.*draw them with the key"):
        bind_model(model_of(simulate, simulations=5), DATA, ZERO, ())


def mean_of(simulate, aggregate=False, simulations=1, **options):
    statistics = (lambda d: d["y"].mean()) if aggregate else (lambda obs: obs["y"])
    moments = gj.Simulated(statistics, simulate, simulations=simulations, aggregate=aggregate)
    return gj.GMM(moments, **options)


def repeated(a, key, x=X):
    return {"y": outcome([a, 2], jnp.repeat(x, COPIES), key)}


PAIRED_ERROR = 0.5 * np.sqrt((1 + 1 / COPIES) / N)


@pytest.mark.parametrize("aggregate", [False, *slow(True)])
def test_paired_errors_leave_out_the_covariates_variation(aggregate):
    model = mean_of(repeated, aggregate)
    fit = model.fit(DATA, 0.0)
    close(fit.std_errors, PAIRED_ERROR, 0.1)
    assert "paired" in fit.summary()
    with compiles_nothing():
        model.fit(DATA | {"y": 2 * X + OTHER}, 0.5)


@pytest.mark.slow
def test_every_call_pairs_alike():
    model = mean_of(repeated)
    fit = model.fit(DATA, 0.0, args=(X,))
    close(numbers(jax.jit(lambda d, x: model.fit(d, 0.0, args=(x,)))(DATA, X)), numbers(fit))
    close(
        gj.bootstrap(model, DATA, fit, draws=400, seed=0, args=(X,)).params.std(),
        PAIRED_ERROR,
        0.15,
    )
    stack = {"y": 1 + 2 * X + 0.5 * SHOCKS}
    close(gj.fit_many(model, stack, 0.0, args=(X,)).std_errors, PAIRED_ERROR, 0.15)


def test_tiled_args_are_seen_in_a_study_but_not_under_jit():
    model, tiled = mean_of(lambda a, key, x: {"y": outcome([a, 2], x, key)}), np.tile(X, COPIES)
    study = gj.monte_carlo(
        model, lambda key: on(X)([1, 2], key), 0.0, reps=3, seed=0, args=(tiled,)
    )
    close(study.std_errors, PAIRED_ERROR, 0.15)
    with pytest.warns(UserWarning, match="inputs are traced.*tile them inside"):
        jax.eval_shape(lambda x: bind_model(model, DATA, 0.0, (x,)).theta, tiled)


SERIES = lfilter([1], [1, -0.7], E)


def drawn_before(mean, key):
    return {"y": mean + lfilter([1], [1, -0.7], SHOCKS[:2].ravel())}


@pytest.mark.parametrize("cov", [gj.HAC(lags=8), gj.Robust(), *slow(gj.Cluster("firm"))])
def test_shocks_drawn_before_count_once_and_get_the_factor(cov):
    data = {"y": SERIES, "firm": np.arange(N) // 10}
    fit = mean_of(drawn_before, simulations=10, cov=cov).fit(data, 0.0)
    exact = gj.GMM(lambda mean, obs: obs["y"] - mean, cov=cov).fit(data, 0.0)
    close(fit.std_errors, exact.std_errors * 1.5**0.5)
    assert "1 + n/800" in " ".join(fit.summary().split())


@pytest.mark.slow
@pytest.mark.parametrize("aggregate", [False, True])
def test_draws_allow_for_shocks_drawn_before(aggregate):
    model = mean_of(lambda mean, key: {"y": mean + OTHER}, aggregate)
    fit = model.fit({"y": E}, 0.0)
    close(gj.bootstrap(model, {"y": E}, fit, draws=200, seed=0).params.std(), (2 / N) ** 0.5, 0.15)


def test_weights_do_not_scale_the_noise_of_shocks_drawn_before():
    data = {"y": E, "w": np.where(X > 1, 9.0, 1.0)}
    fit = mean_of(lambda mean, key: {"y": mean + OTHER}, obs_weights="w").fit(data, 0.0)
    exact = gj.GMM(lambda mean, obs: obs["y"] - mean, obs_weights="w").fit(data, 0.0)
    close(fit.std_errors**2 - exact.std_errors**2, OTHER.var() / N, 0.05)


def test_simulators_that_cannot_be_used():
    with refused("one observation and does not use its key"):
        mean_of(lambda mean, key: {"y": mean + RNG.normal()}).fit(DATA, 0.0)
    with refused("1 values for the data, and 400", "rows first"):
        mean_of(lambda mean, key: on(SHOCKS)([mean, 1], key)).fit(DATA, 0.0)
    uneven = gj.Simulated(lambda obs: obs["x"] * obs["y"], lambda *a: {"x": X} | repeated(*a))
    with refused("one number of rows", "'x' has (400,)"):
        gj.GMM(uneven).fit(DATA, 0.0)
    with refused('missing="drop" cannot be combined', "covariates"):
        mean_of(repeated, True, missing="drop").fit({"y": np.where(E > 2, np.nan, DATA["y"])}, 0.0)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_coverage_with_tiled_covariates():
    tiled, truth = np.tile(X, COPIES), np.array([1.0, 2.0])
    moments = gj.Simulated(
        lambda obs: obs["y"] * obs["x"] ** jnp.arange(3),
        lambda theta, key: {"x": tiled, "y": outcome(theta, tiled, key)},
        simulations=1,
    )
    study = gj.monte_carlo(
        gj.GMM(moments), lambda key: {"x": X} | on(X)(truth, key), ZERO, reps=2000, seed=0
    )
    coverage = np.mean(np.abs(study.params - truth) < 1.96 * study.std_errors, axis=0)
    size = np.mean(study.j_test.pvalue < 0.05)
    assert ((coverage > 0.92) & (coverage < 0.975)).all()
    assert 0.03 < size < 0.075
