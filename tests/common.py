"""Models and data that tests share, so that each is compiled once, and textbook formulas."""

import functools
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj


def pricing_error(theta, obs):
    return theta["beta"] * obs["growth"] ** -theta["gamma"] * obs["ret"] - 1


ROOT = Path(__file__).parents[1]
US = gj.add_lags(gj.datasets.us_consumption(), ["growth", "ret"], lags=1)
EULER = gj.Instrumented(pricing_error, ["growth_lag1", "ret_lag1"], constant=True)
HAC_EULER = gj.GMM(EULER, cov=gj.HAC(lags=4))
START, ZERO = {"beta": 1.0, "gamma": 1.0}, np.zeros(2)


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


@functools.cache
def us_fit():
    return HAC_EULER.fit(US, START)


def linear_error(theta, obs):
    return obs["y"] - obs["x"] @ theta


IV = gj.Instrumented(linear_error, "z")
MEAN = gj.GMM(lambda mean, x: x - mean)


@functools.cache
def iv_model(**options):
    return gj.GMM(IV, **options)


def iv_data(seed=0, n=120, slope=0.6, invalid=0.0):
    """Heteroskedastic linear IV with k = 2 and l = 4, in clusters of unequal sizes."""
    rng = np.random.default_rng(seed)
    z = np.column_stack([np.ones(n), rng.normal(size=(n, 3))])
    v, e = rng.normal(size=(2, n))
    x = np.column_stack([np.ones(n), slope * z[:, 1:].sum(axis=1) + v])
    y = x @ [1.0, 0.5] + (0.6 * v + 0.8 * e) * (1 + 0.5 * np.abs(z[:, 1])) + invalid * z[:, 3]
    return {"y": y, "x": x, "z": z, "group": rng.integers(30, size=n), "w": rng.uniform(1, 3, n)}


def exponential_error(theta, obs):
    return obs["y"] * jnp.exp(-obs["x"] @ theta) - 1


def exponential_sample(n, k, l, seed=0):
    """IV with an exponential mean. θ is 0.1 throughout, and x and z begin with a constant."""
    rng = np.random.default_rng(seed)
    z, u = np.c_[np.ones(n), rng.normal(size=(n, l - 1))], 0.3 * rng.normal(size=(n, 1))
    mixing = np.eye(l, k - 1, -1) + 0.2 * rng.normal(size=(l, k - 1))
    x = np.c_[np.ones(n), z @ mixing + u + 0.5 * rng.normal(size=(n, k - 1))]
    return {"y": np.exp(0.1 * x.sum(axis=1) + u[:, 0] - 0.3**2 / 2), "x": x, "z": z}


def take(data, rows):
    return {name: column[rows] for name, column in data.items()}


def contributions(data, theta):
    return data["z"] * (data["y"] - data["x"] @ np.asarray(theta))[:, None]


def robust(g):
    return np.cov(g, rowvar=False, bias=True)


def linear_gmm(data, weight, offset=0.0):
    zx, zy = data["z"].T @ data["x"], data["z"].T @ data["y"] - len(data["y"]) * offset
    return np.linalg.solve(zx.T @ weight @ zx, zx.T @ weight @ zy)


def two_step(data, long_run=robust, offset=0.0, first_weight=None):
    """The estimate, its sandwich errors and J, for any function from moments to S."""
    n, z = len(data["y"]), data["z"]
    first_weight = np.linalg.inv(z.T @ z) if first_weight is None else first_weight
    weight = np.linalg.inv(long_run(contributions(data, linear_gmm(data, first_weight, offset))))
    theta = linear_gmm(data, weight, offset)
    g, slope = contributions(data, theta), z.T @ data["x"] / n
    bread = np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight)
    mean = g.mean(axis=0) - offset
    return np.hstack(
        [theta, np.diag(bread @ long_run(g) @ bread.T / n) ** 0.5, n * mean @ weight @ mean]
    )


def clustered(labels):
    def long_run(g):
        sums = (labels == np.unique(labels)[:, None]) @ (g - g.mean(axis=0))
        return sums.T @ sums / len(g)

    return long_run


def bartlett(bandwidth):
    def long_run(g):
        g, lags = g - g.mean(axis=0), np.abs(np.subtract.outer(*[range(len(g))] * 2))
        return g.T @ np.maximum(1 - lags / bandwidth, 0) @ g / len(g)

    return long_run


def numbers(result):
    """Estimates, errors and J side by side, for one fit or many."""
    leaves = jax.tree.leaves((result.params, result.std_errors, result.j_test.statistic))
    return np.hstack([np.reshape(leaf, (*np.shape(result.status), -1)) for leaf in leaves])


def close(found, expected, tol=1e-8):
    np.testing.assert_allclose(found, expected, rtol=tol, atol=tol / 100, equal_nan=False)


@contextmanager
def refused(*phrases, error=gj.GMMError):
    """An error whose message has all of these phrases."""
    with pytest.raises(error) as caught:
        yield caught
    for phrase in phrases:
        assert phrase in str(caught.value)


@contextmanager
def compiles_nothing():
    events = []

    def listen(event, duration, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "backend_compile" in event]


def python(code, *arguments, **options):
    return subprocess.Popen([sys.executable, "-c", code, *map(str, arguments)], cwd=ROOT, **options)


def assert_calibrated(study, truth):
    assert study.converged.mean() > 0.995
    estimates, errors = np.split(numbers(study)[study.converged, :-1], 2, axis=1)
    coverage = np.mean(np.abs(estimates - truth) < 1.96 * errors, axis=0)
    assert ((coverage > 0.925) & (coverage < 0.97)).all(), coverage
    assert 0.03 < np.mean(study.j_test.pvalue < 0.05) < 0.075
