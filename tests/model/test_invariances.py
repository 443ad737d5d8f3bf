"""What must change neither the answer nor the verdict."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gmmjax as gj
from tests.common import close, exponential_error, exponential_sample, numbers, take

seeds = st.integers(0, 10_000)
START = np.zeros(4)
MODEL = gj.GMM(gj.Instrumented(exponential_error, "z"))
SERIAL = gj.GMM(gj.Instrumented(exponential_error, "z"), cov=gj.HAC(lags=3))
CUE = gj.GMM(lambda theta, obs: exponential_error(theta, obs) * obs["z"], method="cue")
WAYS = [
    gj.GMM(form, weight=lambda data: jnp.linalg.inv(data["z"].T @ data["z"]))
    for form in (CUE.moments, gj.Vectorized(lambda t, d: exponential_error(t, d)[:, None] * d["z"]))
]


def sample(seed):
    return exponential_sample(150, 4, 6, seed)


def powers_of_ten(count):
    return st.lists(st.integers(-8, 8), min_size=count, max_size=count).map(
        lambda e: 10.0 ** np.array(e)
    )


def assert_same(fit, other, units=1.0, order=slice(None)):
    assert fit.status == other.status == gj.Status.CONVERGED
    errors = np.asarray(fit.std_errors)[order]
    assert np.abs((other.params * units - np.asarray(fit.params)[order]) / errors).max() < 1e-5
    close(other.std_errors * units, errors, 1e-5)
    close(other.j_test.statistic, fit.j_test.statistic, 1e-5)


@pytest.mark.parametrize("model", [MODEL, SERIAL])
@given(seeds, powers_of_ten(4), powers_of_ten(6))
def test_units(model, seed, of_x, of_z):
    data = sample(seed)
    rescaled = data | {"x": data["x"] * of_x, "z": data["z"] * of_z}
    assert_same(model.fit(data, START), model.fit(rescaled, START), of_x)


@given(seeds, powers_of_ten(4), powers_of_ten(6))
def test_units_do_not_hide_a_failure(seed, of_x, of_z):
    data = sample(seed)
    data["x"][:, 3] = data["x"][:, 1] - data["x"][:, 2]
    rescaled = data | {"x": data["x"] * of_x, "z": data["z"] * of_z}
    assert MODEL.fit(rescaled, START, throw=False).status == gj.Status.RANK_DEFICIENT


@given(seeds, st.permutations(range(4)), st.permutations(range(6)))
def test_the_order_of_parameters_moments_and_rows(seed, parameters, moments):
    data, rows = sample(seed), np.random.default_rng(seed).permutation(150)
    shuffled = take(data | {"x": data["x"][:, parameters], "z": data["z"][:, moments]}, rows)
    assert_same(MODEL.fit(data, START), MODEL.fit(shuffled, START), order=parameters)


def test_row_order_matters_to_hac_but_the_direction_of_time_does_not():
    data = sample(0)
    fit = SERIAL.fit(data, START)
    assert_same(fit, SERIAL.fit(take(data, slice(None, None, -1)), START))
    shuffled = SERIAL.fit(take(data, np.random.default_rng(0).permutation(150)), START)
    assert np.abs(numbers(shuffled) / numbers(fit) - 1).max() > 0.01


@pytest.mark.slow
@given(seeds)
def test_the_three_ways_to_write_moments(seed):
    for way in WAYS:
        assert_same(MODEL.fit(sample(seed), START), way.fit(sample(seed), START))


@given(seeds)
def test_cue_under_a_linear_map_of_the_moments(seed):
    data = sample(seed)
    mixing = np.linalg.qr(np.random.default_rng(seed).normal(size=(6, 6)))[0] * np.arange(1, 7)
    assert_same(CUE.fit(data, START), CUE.fit(data | {"z": data["z"] @ mixing}, START))
