"""A fixed parameter acts as the constant that one would write in its place."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from tests.common import close, numbers

X, NOISE = np.random.default_rng(0).normal(size=(2, 200))
DATA = {"x": X, "y": 1 + 2 * X**2 + NOISE, "z": np.c_[X, X**2]}


def model(mean, **options):
    moments = gj.Instrumented(lambda t, obs: obs["y"] - mean(t, obs["x"]), "z", constant=True)
    return gj.GMM(moments, **options)


def unpacked(theta, x):
    a, b, variance = theta
    return a + b * x**2 + jnp.sqrt(variance) * x


@pytest.fixture(scope="module")
def by_hand():
    return model(lambda t, x: t[0] + t[1] * x**2).fit(DATA, [0.0, 1.0])


@pytest.mark.parametrize(
    ("mean", "start", "name"),
    [
        (lambda t, x: t["a"] + t["b"] * x ** t["p"], {"a": 0.0, "b": 1.0, "p": 2.0}, "p"),
        (lambda t, x: t[0] + t[1] * x ** t[-1], [0.0, 1.0, 2.0], "theta[2]"),
        (unpacked, [0.0, 1.0, 0.0], "theta[2]"),
    ],
)
def test_its_slope_need_not_be_finite(by_hand, mean, start, name):
    fit = model(mean, fixed=name).fit(DATA, start)
    close(numbers(fit)[:2], by_hand.params)
    close(fit.vcov[:2, :2], by_hand.vcov)
    close(fit.j_test.statistic, by_hand.j_test.statistic)


@pytest.mark.slow
def test_the_estimate_is_differentiable_in_its_value():
    held = model(unpacked, fixed="theta[2]")

    def curvature(variance):
        return held.fit(DATA, jnp.array([0.0, 1.0, variance])).params[1]

    close(jax.grad(curvature)(0.5), (curvature(0.5001) - curvature(0.4999)) / 2e-4, 1e-5)


def test_the_bootstrap_counts_draws_that_a_bound_holds(by_hand):
    cap = float(by_hand.params[1] + by_hand.std_errors[1])
    capped = model(unpacked, fixed="theta[2]", bounds=(None, [None, cap, None]))
    draws = gj.bootstrap(capped, DATA, capped.fit(DATA, [0.0, 1.0, 0.0]), draws=199, seed=0)
    stopped = np.sum(draws.params[:, 1] == cap)
    assert 10 < stopped < 60
    assert f"{stopped} of the draws stopped on a bound" in draws.summary()
