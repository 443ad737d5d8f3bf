"""Moments of the whole sample, whose S comes from resampling it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import gmmjax as gj
from tests.common import MEAN, close, numbers, refused, slow, take
from tests.structural_designs import DESIGNS, firms, stacked_production

RNG = np.random.default_rng(0)
Z, V, E = RNG.normal(size=(3, 400))
DATA = {"z": Z, "x": Z + V, "y": Z + 0.2 * E}


def two_stages(slope, data):
    fitted = data["z"] * (data["z"] @ data["x"]) / (data["z"] @ data["z"])
    return jnp.mean(fitted * (data["y"] - slope * fitted))


MODEL = gj.GMM(gj.Aggregate(two_stages))


def test_a_first_stage_inside_has_the_errors_of_iv():
    fit = MODEL.fit(DATA, 0.5)
    iv = gj.GMM(gj.models.linear_iv("y", "x", "z", constant=False)).fit(DATA, [0.5])
    close(fit.params, iv.params, 1e-6)
    assert fit.std_errors == pytest.approx(float(iv.std_errors[0]), rel=0.1)
    assert "500 resamples of rows" in " ".join(fit.summary().split())


@pytest.mark.slow
def test_the_bootstrap_repeats_the_first_stage():
    fit = MODEL.fit(DATA, 0.5)
    draws = gj.bootstrap(MODEL, DATA, fit, draws=200, seed=0)
    assert draws.params.std() == pytest.approx(float(fit.std_errors), rel=0.15)


@pytest.mark.slow
def test_a_production_function_agrees_with_its_stacked_stages():
    design, data = DESIGNS["production function"], firms(jax.random.key(0))
    inside = design.model.fit(data, design.start)
    stacked = gj.GMM(stacked_production).fit(data, np.append(design.start, [0, 0, 1, 0]))
    assert np.abs((inside.params - stacked.params[:3]) / inside.std_errors).max() < 0.3
    close(inside.std_errors, stacked.std_errors[:3], 0.1)


@pytest.mark.parametrize("cov", [gj.Cluster("firm"), *slow(gj.HAC(lags=11))])
def test_dependence_is_resampled(cov):
    data = {"x": lfilter([1], [1, -0.8], Z), "firm": np.arange(400) // 10}
    ours = gj.GMM(gj.Aggregate(lambda mean, d: d["x"].mean() - mean, draws=2000), cov=cov)
    by_rows = gj.GMM(lambda mean, obs: obs["x"] - mean, cov=cov).fit(data, 0.0)
    close(ours.fit(data, 0.0).std_errors, by_rows.std_errors, 0.06)


def test_missing_rows_are_deleted():
    gappy = DATA | {"x": np.where(np.arange(400) % 9, DATA["x"], np.nan)}
    fit = gj.GMM(MODEL.moments, missing="drop").fit(gappy, 0.5)
    close(numbers(fit), numbers(MODEL.fit(take(DATA, np.arange(400) % 9 > 0), 0.5)))
    assert "45 of 400 rows dropped" in fit.summary()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_draws():
    def scratch(draws):
        model = gj.GMM(gj.Aggregate(lambda m, x: jnp.mean(x**2) - m, draws=draws))
        compiled = jax.jit(model.fit).lower(np.zeros(20_000), 0.0).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    # Each draw keeps its key and its moments, against 160,000 bytes for its rows.
    assert scratch(20_000) - scratch(500) < 200 * 19_500


def test_unusable_input():
    with refused("sample moments themselves", "gj.Vectorized"):
        gj.GMM(gj.Aggregate(MEAN.moments)).fit(Z, 0.0)
    with refused("unequal clusters", "one row"):
        gj.GMM(MODEL.moments, cov=gj.Cluster("id")).fit(DATA | {"id": np.arange(400) // 7}, 0.5)
    with refused("Put such a parameter in theta"):
        gj.GMM(gj.Aggregate(lambda t, x: [x.var() - t, jnp.mean(x - x.mean())])).fit(Z, 0.5)
