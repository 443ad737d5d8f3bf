"""Transformations pass through a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from tests.common import MEAN, ZERO, close, exponential_sample, iv_data, iv_model, numbers, two_step

DATA = exponential_sample(100, 2, 4) | {"group": np.arange(100) % 20}
DIRECTION = np.random.default_rng(0).normal(size=(100, 4))
TIGHT = gj.GaussNewton(tol=1e-10)


def residual(theta, obs, level):
    return obs["y"] * jnp.exp(-obs["x"] @ theta) - level * (1 + 0.1 * level * obs["x"][1] ** 2)


@pytest.mark.parametrize(
    ("options", "mode"),
    [
        ({"cov": gj.HAC()}, jax.grad),
        pytest.param({"cov": gj.Cluster("group")}, jax.jacfwd, marks=pytest.mark.slow),
        pytest.param({"method": "iterated"}, jax.grad, marks=pytest.mark.slow),
        pytest.param({"method": "cue"}, jax.grad, marks=pytest.mark.slow),
        pytest.param({"method": "el"}, jax.jacfwd, marks=pytest.mark.slow),
        pytest.param({"method": "et"}, jax.grad, marks=pytest.mark.slow),
        pytest.param(
            {"method": "one-step", "vcov": "misspecified"}, jax.grad, marks=pytest.mark.slow
        ),
    ],
)
def test_estimates_errors_and_j_match_finite_differences(options, mode):
    model = gj.GMM(gj.Instrumented(residual, "z"), solver=TIGHT, **options)

    def outcome(moves, data):
        moved = data | {"z": data["z"] + moves[0] * DIRECTION}
        fit = model.fit(moved, ZERO, args=(1 + moves[1],))
        return fit.params[1] + 3 * fit.std_errors[1] + 0.1 * fit.j_test.statistic

    differences = [(outcome(h, DATA) - outcome(-h, DATA)) / 2e-5 for h in 1e-5 * np.eye(2)]
    close(jax.jit(mode(outcome))(ZERO, DATA), differences, 1e-5)


@pytest.mark.slow
def test_closed_over_values_and_second_derivatives():
    x = np.array([1.0, 2.0, 6.0])

    def estimate(scale):
        return gj.GMM(lambda theta, x: x - scale * theta**2).fit(x, 1.0).params

    close(jax.grad(jax.jit(jax.grad(estimate)))(2.0), 0.75 * 3**0.5 * 2**-2.5, 1e-6)


def test_vmap_keeps_a_failure_to_its_lane():
    samples = [iv_data(seed) for seed in range(3)]
    samples[1]["z"][:, 3] = samples[1]["z"][:, 2]
    stack = jax.tree.map(lambda *columns: np.stack(columns), *samples)
    fits = jax.jit(jax.vmap(lambda data: iv_model().fit(data, ZERO)))(stack)
    assert fits.converged.tolist() == [True, False, True]
    assert np.isnan(numbers(fits)[1]).all()
    close(numbers(fits)[2], two_step(samples[2]))


def test_a_failed_fit_has_nan_gradients():
    slope = jax.jit(jax.grad(lambda x: MEAN.fit(x, 0.0).params))
    close(slope(np.array([1.0, 2.0, 6.0])), 1 / 3)
    assert np.isnan(slope(np.array([1.0, np.nan, 6.0]))).all()


def test_a_concrete_fit_inside_jit():
    close(jax.jit(lambda a: a * MEAN.fit(np.array([1.0, 2.0, 6.0]), 0.0).params)(2.0), 6)


def by_loop(theta):
    return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * theta), (0, 1.0))[1]


by_rule = jax.custom_vjp(lambda theta: theta**3)
by_rule.defvjp(lambda theta: (theta**3, theta), lambda theta, bar: (3 * theta**2 * bar,))


@pytest.mark.parametrize("cube", [by_loop, by_rule])
def test_moments_with_only_one_mode(cube):
    fit = gj.GMM(lambda theta, x: x - cube(theta)).fit(np.array([7.0, 9.0]), 1.0)
    close(numbers(fit), [2, 0.5**0.5 / 12, 0], 1e-6)
