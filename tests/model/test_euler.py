"""The main job, on the US data."""

import pickle

import chex
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import gmmjax as gj
from benchmarks import peers, workloads
from tests.common import (
    HAC_EULER,
    START,
    US,
    close,
    compiles_nothing,
    numbers,
    pricing_error,
    us_fit,
)


def test_the_estimates_are_those_of_r():
    fit = us_fit()
    assert (fit.nobs, fit.j_test.df, fit.names) == (201, 1, ["beta", "gamma"])
    assert fit.params["beta"] == pytest.approx(1.0009714, abs=1e-7)
    assert fit.params["gamma"] == pytest.approx(0.612896, abs=1e-6)
    assert fit.std_errors["beta"] == pytest.approx(0.0016944, abs=1e-7)
    assert fit.std_errors["gamma"] == pytest.approx(0.264941, abs=1e-6)
    assert fit.j_test.statistic == pytest.approx(9.24145, abs=1e-5)
    assert fit.status == gj.Status.CONVERGED


def test_the_summary_states_every_convention():
    text = us_fit().summary()
    for phrase in (
        "Two-step",
        "201",
        "2SLS",
        "Bartlett",
        "lags=4",
        "centred",
        "sandwich",
        "9.24145",
    ):
        assert phrase in text
    frame = us_fit().to_frame()
    close(frame["upper"] - frame["estimate"], 1.959963984540054 * frame["std_error"])


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
def test_frames_give_the_same_fit(container):
    lagged = gj.add_lags(container(gj.datasets.us_consumption()), ["growth", "ret"], lags=1)
    assert isinstance(lagged, container)
    close(numbers(HAC_EULER.fit(lagged, {"beta": 1, "gamma": 1})), numbers(us_fit()), 1e-12)


def test_a_fit_is_a_small_pytree_that_pickles():
    fit = us_fit()
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(fit)) < 100
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


@pytest.mark.slow
def test_fresh_samples_trace_and_compile_once():
    chex.clear_trace_counter()
    model = gj.GMM(gj.Instrumented(chex.assert_max_traces(pricing_error, n=1), "z"))
    samples = workloads.euler_samples(200, n=100)
    first = model.fit(workloads.pick(samples, 0), START)
    alive = len(jax.live_arrays())
    with compiles_nothing():
        for i in range(200):
            model.fit(workloads.pick(samples, i), START).summary()
    assert len(jax.live_arrays()) <= alive
    close(numbers(first), peers.scipy_euler(workloads.pick(samples, 0)), 1e-5)


def test_wald_and_delta_by_hand():
    fit = us_fit()
    beta, gamma = fit.params.values()
    slope = np.array([gamma, beta])
    variance = slope @ np.asarray(fit.vcov) @ slope
    close(fit.delta(lambda t: t["beta"] * t["gamma"]).std_errors, variance**0.5)
    test = fit.wald(lambda t: t["beta"] * t["gamma"] - 1)
    close(test.statistic, (beta * gamma - 1) ** 2 / variance)
    assert test.df == 1
    assert len(US["growth"]) == fit.nobs
