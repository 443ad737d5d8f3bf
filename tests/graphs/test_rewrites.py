"""Rewrites change no value that a step reads, and give clipped roots their true slope."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.graphs.graph import flatten
from gmmjax.graphs.rewrites import rewrite
from tests.common import close, numbers

X = np.arange(1.0, 50)
TABLE = jnp.arange(200_000.0)


def rewritten(function):
    """The function of θ and of a vector x after the rewrites, and its operations' names."""
    graph, constants = flatten(jax.make_jaxpr(function)(np.ones(2), X))
    rewrite(graph, graph.inputs[0])

    def run(*inputs):
        known = dict(zip([*graph.inputs, *graph.closed_over], [*inputs, *constants], strict=True))
        return graph.replay(graph.ops, known, graph.outputs)[0]

    return run, [op.name for op in graph.ops]


def passes_of(limit):
    """How many whole numbers lie below the limit, by a loop that compares."""
    step = lambda count, i: (count + (i < limit), None)  # noqa: E731
    return jax.lax.scan(step, jnp.zeros_like(limit), jnp.arange(2500.0))[0]


STEPS = {
    "data alone": lambda t, x: jnp.sqrt(x**2.0 - x * x) + t[0],
    "comparison": lambda t, x: 1.0 * (x ** t[0] <= x * x),
    "floor": lambda t, x: jnp.floor(x ** t[1]),
    "parameter as base": lambda t, x: jnp.ceil(t[0] ** (x / 2)),
    "remainder": lambda t, x: x ** t[1] % x,
    "index": lambda t, x: TABLE[(x ** t[1]).astype(int)],
    "search": lambda t, x: 1.0 * jnp.searchsorted(TABLE, x ** t[0]),
    "argmax": lambda t, x: 1.0 * jnp.argmax(jnp.stack([x * x, x ** t[0], x * x]), axis=0),
    "sign": lambda t, x: jnp.sign(x ** t[0] - x * x),
    "ratio": lambda t, x: jnp.floor(x ** t[1] / x ** t[0]),
    "exponentials": lambda t, x: 1.0 * (jnp.exp(t[0] * x) / jnp.exp(x * t[0] + 1) > np.exp(-1)),
    "loop": lambda t, x: passes_of(x ** t[0]),
    "branch": lambda t, x: jax.lax.cond(t[0] > 0, jnp.floor, jnp.sin, x ** t[1]),
    "exponent": lambda t, x: jnp.sign(x) * (-1.0) ** (x ** t[0]),
}


@pytest.mark.parametrize("name", STEPS)
def test_what_feeds_a_step_is_exact(name):
    theta = jnp.array([2.0, 3.0])
    np.testing.assert_array_equal(rewritten(STEPS[name])[0](theta, X), STEPS[name](theta, X))


def test_a_harmless_power_beside_a_step_is_still_rewritten():
    _, names = rewritten(lambda t, x: jnp.floor(x ** t[0]) + jnp.where(x > 3, x ** -t[1], 0))
    assert (names.count("pow"), names.count("log")) == (2, 1)


@pytest.mark.parametrize(
    "root",
    [
        lambda u: jnp.sqrt(jnp.maximum(u, 0)),
        lambda u: jnp.sqrt(jnp.maximum(0.0, u)),
        lambda u: jnp.sqrt(jnp.clip(u, 0, 100)),
        lambda u: jnp.clip(u, min=0) ** 0.5,
    ],
)
def test_a_clipped_root_is_flat_below_zero(root):
    run, _ = rewritten(lambda t, x: root(t[0] - t[1] * x))
    theta = jnp.array([20.5, 1.0])
    np.testing.assert_array_equal(run(theta, X), root(20.5 - X))
    slope = np.where(X < 20.5, 0.5 / np.abs(20.5 - X) ** 0.5, 0)
    for mode in (jax.jacfwd, jax.jacrev):
        close(mode(run)(theta, X), np.c_[slope, -X * slope])


def test_a_clipped_root_fits_as_its_careful_version_does():
    s, noise = np.random.default_rng(1).normal(size=(2, 300))
    data = {"s": s, "y": np.maximum(np.maximum(1 - 0.8 * s, 0) ** 0.5 - 0.5, 0) + 0.1 * noise}

    def fit(root):
        def error(a, obs):
            return obs["y"] - jnp.maximum(root(1 - a * obs["s"]) - 0.5, 0)

        return numbers(gj.GMM(gj.Instrumented(error, "s", constant=True)).fit(data, 1.0))

    close(fit(lambda u: jnp.maximum(u, 0) ** 0.5), fit(lambda u: jnp.where(u > 0, u, 0.01) ** 0.5))
