"""Two functions share compiled code only if they have the same values and the same derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.graphs.fingerprint import fingerprint
from gmmjax.graphs.graph import flatten
from tests.common import close, compiles_nothing

X = np.ones(3)


def fingerprint_of(function, x=X):
    # A new lambda, since JAX would answer from its cache for a function that it has seen.
    traced = jax.make_jaxpr(lambda x: function(x))(x)
    return fingerprint(flatten(traced)[0])


def with_slope(slope):
    doubled = jax.custom_jvp(lambda x: 2 * x)
    doubled.defjvp(lambda x, t: (doubled(x[0]), slope * t[0]))
    return doubled


def with_curvature(slope):
    """Its value and its first derivative do not depend on the argument. Its second does."""
    inner, outer = with_slope(slope), jax.custom_jvp(lambda x: x * x)
    outer.defjvp(lambda x, t: (outer(x[0]), inner(x[0]) * t[0]))
    return outer


def with_cotangent(slope):
    doubled = jax.custom_vjp(lambda x: 2 * x)
    doubled.defvjp(lambda x: (2 * x, None), lambda _, bar: (slope * bar,))
    return doubled


# Each takes a number, on which the function or one of its derivatives depends.
FAMILIES = {
    "a literal": lambda a: lambda x: x * float(a),
    "an integer power": lambda a: lambda x: x**a,
    "an operation": lambda a: jnp.sin if a == 1 else jnp.cos,
    "the order of operands": lambda a: lambda x: jnp.subtract(*[x, x * x][:: 3 - 2 * a]),
    "the order of results": lambda a: lambda x: [x + 1, x * x][:: 3 - 2 * a],
    "a slice": lambda a: lambda x: x[a],
    "an array of indices": lambda a: lambda x: x[np.array([0, a])],
    "a literal inside jit": lambda a: jax.jit(lambda x: x + a),
    "the body of a scan": lambda a: lambda x: jax.lax.scan(lambda s, v: (s + a * v, s), 0.0, x),
    "a jit inside a scan": lambda a: lambda x: jax.lax.map(lambda v: jnp.where(v > a, v, 0), x),
    "the test of a loop": lambda a: lambda x: jax.lax.while_loop(lambda s: s[0] < a, jnp.exp, x),
    "a branch": lambda a: lambda x: jax.lax.cond(x[0] > 0, lambda: x, lambda: a * x),
    "a custom derivative": with_slope,
    "a custom second derivative": with_curvature,
}


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_equal_graphs_are_one_and_others_are_not(family):
    first, again, other = (fingerprint_of(family(a)) for a in (1, 1, 2))
    assert first is again
    assert first is not other


def test_a_custom_reverse_rule_is_never_taken_for_another():
    assert fingerprint_of(with_cotangent(1)) is not fingerprint_of(with_cotangent(2))


def test_a_callback_equals_nothing_since_its_code_may_have_changed():
    def outside(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    assert fingerprint_of(outside) is not fingerprint_of(outside)


def test_shapes_and_types_count():
    found = [fingerprint_of(jnp.sin, x) for x in (X, np.ones(4), X.astype(np.float32))]
    assert len(set(found)) == 3


def test_names_and_unused_work_do_not_count():
    def wasteful(x):
        return (jnp.sin(x), jnp.cos(x))[0]

    assert fingerprint_of(wasteful) is fingerprint_of(jnp.sin)


def test_arrays_in_the_closure_are_inputs():
    first, second = (fingerprint_of(lambda x, a=a: a * x) for a in (np.arange(3.0), X))
    assert first is second


def test_a_model_written_twice_compiles_once_and_another_gets_its_own_answer():
    def fitted(factor):
        return gj.GMM(lambda theta, x: x - factor * theta).fit(np.arange(5.0), 0.0).params

    close(fitted(4.0), 0.5)
    with compiles_nothing():
        close(fitted(4.0), 0.5)
    close(fitted(8.0), 0.25)
