"""The kernel, which hoists and rewrites, gives what the user's function gives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import gmmjax as gj
from gmmjax.calls.binding import bind_model
from gmmjax.graphs.hoisting import split
from gmmjax.passes.protocol import Inline
from tests.common import close, compiles_nothing


@jax.custom_jvp
def clipped(x):
    return 2 * x


clipped.defjvp(lambda x, t: (clipped(x[0]), 0.5 * t[0]))

WRITINGS = {
    "operator": lambda t, x: t[1] * x ** t[0],
    "jnp.power": lambda t, x: jnp.power(x, -t[0]) + t[1],
    "float_power": lambda t, x: jnp.float_power(x, t[0] * t[1]),
    "lax.pow, nested": lambda t, x: jax.jit(jax.checkpoint(jax.lax.pow))(x, t[0]) * t[1],
    "parameter as base": lambda t, x: t[0] ** x + t[1] ** t[0],
    "both": lambda t, x: (x * t[1]) ** t[0],
    "constant powers": lambda t, x: t[0] * x**3 + t[1] * jnp.abs(x) ** 0.5 + 2.0 ** t[0],
    "where": lambda t, x: jnp.where(x > 0, jnp.where(x > 0, x, 1) ** t[0], t[1] * jnp.exp(x)),
    "custom_jvp": lambda t, x: clipped(t[0] * jnp.sin(x)) + jax.nn.softplus(x) * t[1],
    "cond": lambda t, x: jax.lax.cond(x > 1, lambda: t[0] * x, lambda: t[1] ** 2),
}
PRODUCTS = {
    "two powers": lambda t, x: x ** t[0] * t[1] * (x + 1) ** t[1],
    "ratio": lambda t, x: (x + 2) / (t[1] * x ** t[0] * (1 - x) ** t[1]),
    "ratio of ratios": lambda t, x: x ** t[0] / (3 / jnp.exp(t[1] * x) / (t[0] + 5)),
    "exponentials": lambda t, x: jnp.exp(t[0] * x) * x / jnp.exp(t[1] + x),
    "vectors": lambda t, x: jnp.sum(jnp.array([x, 2]) ** t / (x + jnp.arange(2)) ** t[0] * t[1]),
    "a power used twice": lambda t, x: (p := x ** t[0]) + p * 2 ** (x * t[1]) * x ** t[1],
    "a base that moves": lambda t, x: (x * t[1]) ** t[0] / x ** t[1],
}
values = (
    st.sampled_from([0.0, 1.0, -1.0, 2.0, -2.0, 3.0]) | st.floats(0.01, 4) | st.floats(-4, -0.01)
)


def call_for(function):
    return bind_model(gj.GMM(function), np.ones(1), np.ones(2), ())


@functools.cache
def both_paths(name):
    function = (WRITINGS | PRODUCTS)[name]
    call = call_for(function)

    def hoisted(theta, x):
        observations = call.sample.observations._replace(columns={0: x[None]})
        sample, estimator = call.sample._replace(observations=observations), call.estimator
        mean, jacobian = Inline.of(
            estimator.spec, estimator.formula, sample, theta, 1
        ).moments.linearize(theta)
        return mean[0], jacobian[0]

    def plain(theta, x):
        return function(theta, x), jax.jacfwd(function)(theta, x)

    return jax.jit(hoisted), jax.jit(plain)


@pytest.mark.parametrize("name", WRITINGS)
@given(values, values, values)
@example(2.0, 1.0, 0.0)
@example(0.0, 1.0, 0.0)
@example(-1.0, 1.0, 0.0)
@example(-1.0, 0.0, -1.0)
@example(3.0, 1.0, -2.0)
@example(0.5, 1.0, -2.0)
def test_values_and_derivatives_at_any_base(name, a, b, x):
    found, expected = (
        np.hstack(path(np.array([a, b]), np.float64(x))) for path in both_paths(name)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("name", PRODUCTS)
@given(values, values, values)
@example(2.0, 1.0, 0.0)
@example(3.0, 2.0, -2.0)
@example(3.0, -1.0, -3.0)
@example(0.5, 1.0, -2.0)
@example(-1.0, 3.0, 1.0)
def test_joined_powers_at_any_base(name, a, b, x):
    found, expected = (
        np.hstack(path(np.array([a, b]), np.float64(x))) for path in both_paths(name)
    )
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-12, atol=1e-14)
    if x not in (0, 1, -1):
        np.testing.assert_array_equal(np.isfinite(found), np.isfinite(expected))
    # Dividing by 0 ** -1 has slope zero, which JAX loses to 0 · ∞ and one exponential keeps.
    known = np.isfinite(expected)
    np.testing.assert_allclose(found[known], expected[known], rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("name", PRODUCTS)
def test_joined_powers_have_second_derivatives_in_theta_and_data(name):
    def hessian(path):
        return jax.jit(jax.hessian(lambda v: path(v[:2], v[2])[0]))(jnp.array([0.7, 1.3, 0.4]))

    close(*map(hessian, both_paths(name)), 1e-11)


def in_the_loop(function):
    part = call_for(function).estimator.spec.parts["moments"]
    stages = split(part.graph, part.theta, list(part.columns.values()), row_budget=20)
    return [op.name for op in stages.for_theta]


@pytest.mark.parametrize("name", ["operator", "jnp.power", "float_power", "lax.pow, nested"])
def test_the_logarithm_leaves_the_loop(name):
    assert "pow" in in_the_loop(WRITINGS[name])
    assert "log" not in in_the_loop(WRITINGS[name])


@pytest.mark.parametrize("name", ["two powers", "ratio", "ratio of ratios", "exponentials"])
def test_a_product_takes_one_exponential(name):
    assert [op for op in in_the_loop(PRODUCTS[name]) if op in ("pow", "exp", "log")] == ["pow"]


def test_what_would_be_large_is_not_stored():
    def wide(count):
        return lambda t, x: jnp.sum(jnp.cos(t[0] * jnp.sin(x * jnp.arange(count)))) - t[1]

    assert "sin" not in in_the_loop(wide(5))
    assert "sin" in in_the_loop(wide(5000))


def test_closed_over_arrays_are_frozen_and_not_compiled_in():
    def model_for(table):
        return gj.GMM(lambda theta, x: x - theta * jnp.mean(table))

    table, x = np.ones((100, 10)), np.arange(5.0)
    model = model_for(table)
    model.fit(x, 0.0)
    table *= 2
    with compiles_nothing():
        close([model.fit(x, 0.0).params, model_for(table).fit(x, 0.0).params], [2, 1])
