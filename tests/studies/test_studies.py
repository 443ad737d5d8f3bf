"""Monte Carlo studies and stacks of data sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from benchmarks import peers, workloads
from tests import designs
from tests.common import MEAN, ZERO, close, compiles_nothing, numbers, refused

MODEL = gj.GMM(designs.LINEAR_IV)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_size_and_coverage_in_linear_iv():
    study = gj.monte_carlo(
        MODEL, designs.linear_iv, ZERO, reps=10_000, seed=0, simulate_args=(0.5,)
    )
    gaps = study.params - designs.TRUTH
    coverage = np.mean(np.abs(gaps) < 1.959964 * study.std_errors, axis=0)
    size = np.mean(study.j_test.pvalue < 0.05)
    assert study.converged.all()
    assert 0.04 < size < 0.06
    assert ((coverage > 0.94) & (coverage < 0.96)).all()

    lines = study.summary(truth=designs.TRUTH).splitlines()
    figures = np.array(lines[6].split()[1:], float)
    spread, rmse = gaps[:, 1].std(), np.mean(gaps[:, 1] ** 2) ** 0.5
    ratio = study.std_errors[:, 1].mean() / spread
    expected = [0.5, gaps[:, 1].mean(), np.median(gaps[:, 1]), rmse, ratio, coverage[1]]
    errors = np.array([cell.strip("()") for cell in lines[7].split()], float)
    assert (np.abs(figures - expected)[1:] < errors / 10).all()
    close(errors[[0, 2, 4]], [spread / 100, rmse / 141, (0.05 * 0.95) ** 0.5 / 100], 0.1)
    assert f"rejection rate {size:.4f}" in "".join(lines)


def test_a_sweep_compiles_once_and_replication_i_has_its_own_key():
    def study(slope, reps):
        return gj.monte_carlo(
            MODEL, designs.linear_iv, ZERO, reps=reps, seed=7, simulate_args=(slope,)
        )

    study(0.5, 5)
    with compiles_nothing():
        found = study(0.9, 300)
    data = designs.linear_iv(jax.random.fold_in(jax.random.key(7), 211), 0.9)
    close(numbers(found)[211], numbers(MODEL.fit(data, ZERO)))


def test_j_has_its_size_after_one_step_with_a_poor_weight():
    def simulate(key):
        return jax.random.normal(key, (200, 2)) * jnp.array([1, 5])

    model = gj.GMM(lambda mean, x: x - mean, method="one-step")
    study = gj.monte_carlo(model, simulate, 0.0, reps=5000, seed=0)
    assert 0.04 < np.mean(study.j_test.pvalue < 0.05) < 0.065


def test_a_stack_of_euler_samples_agrees_with_scipy():
    samples = workloads.euler_samples(40)
    model = gj.GMM(gj.Instrumented(workloads.pricing_error, "z"))
    found = gj.fit_many(model, samples, workloads.START, statistic=lambda _, d: d["z"][3, 1])
    close(numbers(found), [peers.scipy_euler(workloads.pick(samples, i)) for i in range(40)], 1e-5)
    close(found.statistics, samples["z"][:, 3, 1])
    assert list(found.to_frame())[:3] == ["beta", "gamma", "beta_se"]


def test_failures_are_flagged_counted_and_change_nothing_else():
    model = gj.GMM(lambda theta, x: x - jnp.exp(theta))
    samples = 2 + np.random.default_rng(0).normal(size=(100, 30))
    clean = gj.fit_many(model, samples, 0.0)
    samples[17] *= -1
    found = gj.fit_many(model, samples, 0.0)
    assert np.flatnonzero(~found.converged).tolist() == [17]
    assert np.isnan(numbers(found)[17]).all()
    assert (np.delete(found.params, 17) == np.delete(clean.params, 17)).all()
    assert "1 failed and are left out" in found.summary()
    text = gj.fit_many(model, samples * np.nan, 0.0).summary(truth=0.0)
    assert "Every replication failed" in text
    assert "INVALID_DATA" in text


def test_a_simulator_that_ignores_its_key():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="same data"):
        gj.monte_carlo(MEAN, lambda key: jnp.exp(rng.normal(size=20)), 0.0, reps=2, seed=0)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"reps": 10**12}, "28,000.0 GB"),
        ({"reps": 0}, "at least 1"),
        ({"seed": -1}, "at least 0"),
        ({"chunk_size": 0.5}, "whole number"),
        ({"simulate_args": 3}, "must be a tuple"),
    ],
)
def test_bad_settings(options, phrase):
    with refused(phrase):
        gj.monte_carlo(MEAN, jax.random.normal, 0.0, **{"reps": 5, "seed": 0} | options)


def test_an_indicator_of_a_failed_fit_is_nan():
    x = np.random.default_rng(0).normal(2, 0.1, (3, 50)) * [[1], [-1], [1]]
    model = gj.GMM(lambda theta, x: x - jax.numpy.exp(theta))
    study = gj.fit_many(model, x, 0.0, statistic=lambda fit, _: 1.0 * (fit.params > 0))
    np.testing.assert_array_equal(study.statistics, [1, np.nan, 1])


def test_a_dict_of_fixed_parameters_gives_their_values():
    def moments(theta, x):
        return x - theta["a"] - theta["b"].sum()

    x, start = np.random.default_rng(0).normal(size=(2, 50)), {"a": 0.0, "b": np.zeros(2)}
    model = gj.GMM(moments, fixed={"b": [1.0, 2.0]})
    close(model.fit(x[0], start).params["a"], x[0].mean() - 3)
    close(gj.fit_many(model, x, start).params["a"], x.mean(axis=1) - 3)
    study = gj.monte_carlo(model, lambda key: jax.random.normal(key, (9,)), start, reps=2, seed=0)
    close(study.params["b"], [[1, 2]] * 2)
    with refused("fixed gives 'b' the value False"):
        gj.GMM(moments, fixed={"b": False}).fit(x[0], start)
