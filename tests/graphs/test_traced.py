"""A traced function is known by its graph, and carries what it closed over as leaves."""

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.graphs.traced import TracedFunction
from tests.common import close

X = np.arange(3.0)


def scaling(factors):
    return TracedFunction.of(lambda x: {"scaled": x * factors, "total": factors.sum()}, X)


def test_other_constants_share_a_program_and_give_their_own_values():
    traces = []

    @jax.jit
    def call(function):
        traces.append(1)
        return function(X)["scaled"]

    close(call(scaling(jnp.array([1.0, 2, 3]))), [0, 2, 6])
    close(call(scaling(jnp.array([4.0, 5, 6]))), [0, 5, 12])
    assert len(traces) == 1
    assert TracedFunction.of(jnp.sin, X) != TracedFunction.of(jnp.cos, X)


def test_what_each_result_depends_on():
    assert scaling(jnp.ones(3)).depends_on(slice(None)) == [True, False]


def test_replays_vary_one_input():
    function = TracedFunction.of(lambda x, shift: jnp.exp(x) + shift, X, 0.0)
    x, shift = function.graph.inputs
    found = function.replayed({x: X}, shift, jnp.arange(6.0), lambda key: 2 * key)
    close(found, np.exp(X) + 2 * np.arange(6)[:, None])
