"""Compiled passes are shared wherever that is right, and nowhere else."""

import io
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from benchmarks import peers
from benchmarks.workloads import START, euler_samples, exponential_error, exponential_sample, pick
from benchmarks.workloads import pricing_error as error
from gmmjax.model import progress
from gmmjax.passes import shards, single
from tests.common import MEAN, ZERO, close, compiles_nothing, iv_data, iv_model, numbers, two_step

DATA = pick(euler_samples(1), 0)
X = np.random.default_rng(0).normal(2, 1, 50)


def test_variants_lengths_and_tests_compile_nothing_more():
    model = gj.GMM(gj.Instrumented(error, "z"))
    fit = model.fit(DATA, START)
    with compiles_nothing():
        anew = gj.GMM(gj.Instrumented(lambda t, obs: error(t, obs), "z"), method="iterated")
        assert anew.fit(DATA, START).converged
        assert replace(model, missing="drop", weight=np.eye(5)).fit(DATA, START).converged
        assert gj.s_test(model, DATA, START).df + gj.c_test(model, DATA, fit, 4).df == 6
        windows = [model.fit(pick(DATA, slice(n)), START) for n in range(450, 500)]
    close(numbers(windows[7]), peers.scipy_euler(pick(DATA, slice(457))), 1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"moments": gj.Instrumented(error, "few")},
        {"cov": gj.Homoskedastic()},
        {"cov": gj.Cluster("group")},
        {"cov": gj.HAC()},
        {"cov": gj.EWC()},
        {"fixed": ["beta"]},
        {"fixed": ["gamma"]},
    ],
)
def test_the_columns_of_a_table_compile_nothing(options):
    data = DATA | {"few": DATA["z"][:, :3], "group": np.arange(500) // 10}
    model, start = gj.GMM(gj.Instrumented(error, "z")), {"beta": 0.97, "gamma": 1.9}
    model.fit(data, start)
    with compiles_nothing():
        for method in ("two-step", "cue"):
            assert replace(model, method=method, **options).fit(data, start).converged


def test_whole_compiled_passes_agree_with_numpy():
    model, few = gj.GMM(gj.Instrumented(error, "z")), pick(euler_samples(8), np.s_[:, :60])
    many = gj.fit_many(model, pick(few, np.arange(8192) % 8), START)
    close(numbers(many)[-8:], numbers(gj.fit_many(model, few, START)), 1e-6)


@pytest.mark.parametrize("cov", [gj.Robust(), gj.Robust(center=False), gj.HAC(), gj.EWC()])
def test_an_s_that_is_taken_once_is_that_of_the_estimate(cov):
    def implied(theta):
        return jnp.array([theta[0], theta[0] ** 2 + theta[1], theta[0] ** 3 + 3 * theta.prod()])

    powers = X[:, None] ** np.arange(1, 4)
    model = gj.GMM(lambda theta, row: row - implied(theta), cov=cov)
    fit = model.fit(powers, np.ones(2))
    close(fit.moment_cov, cov.estimate(powers - np.asarray(implied(fit.params))))
    # A product with θ hides from the graph that θ only shifts the moments.
    hidden = gj.GMM(lambda theta, row: row * (1 + 0 * theta[0]) - implied(theta), cov=cov)
    close(numbers(fit), numbers(hidden.fit(powers, np.ones(2))), 1e-6)


def test_a_new_model_reads_a_global_that_has_changed():
    def moments(theta, x):
        return x - scale * theta

    found = []
    for scale in (1.0, 2.0, np.array(4.0), np.array(8.0)):  # noqa: B007
        found.append(gj.GMM(moments).fit(X, 0.0).params)
    close(found, X.mean() / np.array([1, 2, 4, 8]))


def test_equal_values_with_other_derivatives_are_not_shared():
    def error_with(slope):
        same = jax.custom_jvp(lambda theta: theta)
        same.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return gj.GMM(lambda theta, x: x - same(theta)).fit(X, 0.0).std_errors

    close(error_with(1.0) / error_with(1.1), 1.1, 1e-5)
    with compiles_nothing():
        error_with(1.1)


def test_a_simulator_and_a_statistic_are_read_at_each_call():
    def simulate(key):
        return level + jax.random.normal(key, (30,))

    def statistic(fit, data):
        return fit.params - level

    studies = []
    for level in (0.0, 5.0):  # noqa: B007
        studies.append(gj.monte_carlo(MEAN, simulate, 0.0, reps=9, seed=0, statistic=statistic))
    close(studies[1].params, studies[0].params + 5)
    close(studies[1].statistics, studies[0].statistics)


def test_what_sees_the_whole_sample_sees_no_padding():
    seen = []

    class Spy:
        def estimate(self, g):
            seen.append(len(g))
            return jnp.cov(g.T, bias=True)

    def weight(data):
        seen.append(len(data["z"]))
        return jnp.linalg.inv(data["z"].T @ data["z"])

    data = iv_data(n=101)
    close(numbers(replace(iv_model(), cov=Spy(), weight=weight).fit(data, ZERO)), two_step(data))
    assert set(seen) == {101}


@pytest.mark.parametrize("options", [{}, {"missing": "drop", "cov": gj.HAC(lags=0)}])
def test_a_large_fit_goes_through_shards(options, monkeypatch):
    run, passes = shards.Shards.run, []
    monkeypatch.setattr(shards.Shards, "run", lambda *given: passes.append(1) or run(*given))
    data = kept = exponential_sample(75_000)
    if options:
        kept = pick(data, slice(9000, None))
        data = data | {"y": np.where(np.arange(75_000) < 9000, np.nan, data["y"])}
    fit = gj.GMM(gj.Instrumented(exponential_error, "z"), **options).fit(data, np.zeros(10))
    close(numbers(fit), peers.scipy_exponential(kept), 1e-6)
    assert len(passes) > fit.steps


@pytest.mark.parametrize(
    ("terminal", "wanted", "patience"), [(1, 1, 0), (0, 1, 0), (1, 0, 0), (1, 1, 1000)]
)
def test_only_a_long_fit_on_a_terminal_shows_progress(terminal, wanted, patience, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: bool(terminal)
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress, "PATIENCE_SECONDS", patience)
    MEAN.fit(X, 0.0, progress=bool(wanted))
    assert ("stage 1, step" in stream.getvalue()) == (terminal and wanted and not patience)


def test_ctrl_c_says_where_the_fit_was(monkeypatch):
    run, calls = single.OneSample.run, iter(range(4))

    def interrupted(*arguments, **settings):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return run(*arguments, **settings)

    monkeypatch.setattr(single.OneSample, "run", interrupted)
    with pytest.raises(KeyboardInterrupt, match=r"stage 1, step 2, criterion .*, gamma = 2\.\d+"):
        gj.GMM(gj.Instrumented(error, "z")).fit(DATA, START)


def test_a_function_of_the_estimate_may_branch_on_it():
    fit = MEAN.fit(X, 0.0)
    close(fit.delta(lambda mean: 2 * mean if mean > 0 else 0.0).std_errors, 2 * fit.std_errors)
