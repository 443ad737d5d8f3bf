"""No fit depends on the units or origin of a parameter or regressor, or on a moment's units."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gmmjax as gj
from tests.common import slow

Z, NOISE = np.random.default_rng(0).normal(size=(2, 400))
Y = np.exp(0.3 + 0.5 * Z) + 0.3 * NOISE
INSTRUMENTS = np.column_stack([np.ones(400), Z, Z**2])
TRUTH = np.array([0.3, 0.5])


def predicted(theta, x, units):
    level, slope = (theta - units["origin"]) / units["scale"]
    return jnp.exp(level + slope * (x - units["shift"]))


def row(theta, obs, units):
    return (obs["y"] - predicted(theta, obs["x"], units)) * obs["z"] * units["size"]


def rows(theta, data, units):
    return jax.vmap(row, (None, 0, None))(theta, data, units)


def residual(theta, obs, units):
    return (obs["y"] - predicted(theta, obs["x"], units)) * units["size"][0]


FORMS = {
    "rows": row,
    "vectorized": gj.Vectorized(rows),
    "instrumented": gj.Instrumented(residual, "z"),
    "aggregate": gj.Aggregate(lambda *inputs: rows(*inputs).mean(axis=0)),
}
SOLVERS = {"newton": gj.GaussNewton(), "values": gj.DerivativeFree(), "optax": optax.lbfgs()}


def pair(elements):
    return st.tuples(elements, elements).map(np.array)


@pytest.mark.parametrize("solver", ["newton", *slow("values", "optax")])
@pytest.mark.parametrize("form", ["rows", *slow(*list(FORMS)[1:])])
def test_units_and_origins(form, solver):
    model = gj.GMM(FORMS[form], method="iterated", solver=SOLVERS[solver])

    def fit(scale, origin, size, shift):
        units = {"scale": scale, "origin": origin * scale, "size": size, "shift": np.array(shift)}
        data = {"y": Y, "x": Z + shift, "z": INSTRUMENTS}
        found = model.fit(data, (TRUTH + 0.1 + origin) * scale, args=(units,))
        return found.params / scale - origin, found.std_errors / scale

    params, errors = fit(np.ones(2), np.zeros(2), np.ones(3), 0.0)
    slack = 0.3 if solver == "values" else 1e-4

    @settings(max_examples=8, deadline=None, derandomize=True, database=None)
    @given(pair(st.integers(-8, 8)), pair(st.integers(-2000, 2000)), st.integers(-8, 8))
    def check(powers, origin, power):
        size = 10.0 ** (power + np.array([0, 1, -1]))
        found = fit(10.0**powers, 1.0 * origin, size, 1.0 * origin[0])
        np.testing.assert_allclose((found[0] - params) / errors, 0, atol=slack)
        np.testing.assert_allclose(found[1], errors, rtol=slack)

    check()


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_units_and_origins_of_a_minimum_distance(solver):
    grid = np.array([-1.0, 0.0, 1.0])
    targets = np.exp(0.3 + 0.5 * grid) + 0.02 * NOISE[:3]
    form = gj.MinimumDistance(lambda theta, units: predicted(theta, grid, units) * units["size"])
    model = gj.GMM(form, solver=SOLVERS[solver])

    def fit(scale, origin, size):
        units = {"scale": scale, "origin": origin * scale, "size": size, "shift": np.array(0.0)}
        data = {"targets": targets * size, "covariance": np.diag((0.02 * size) ** 2)}
        found = model.fit(data, (TRUTH + 0.1 + origin) * scale, args=(units,))
        return found.params / scale - origin, found.std_errors / scale

    params, errors = fit(np.ones(2), np.zeros(2), np.ones(3))

    @settings(max_examples=8, deadline=None, derandomize=True, database=None)
    @given(pair(st.integers(-8, 8)), pair(st.integers(-2000, 2000)), st.integers(-8, 8))
    def check(powers, origin, power):
        found = fit(10.0**powers, 1.0 * origin, 10.0 ** (power * grid))
        slack = 0.3 if solver == "values" else 1e-4
        np.testing.assert_allclose((found[0] - params) / errors, 0, atol=slack)
        np.testing.assert_allclose(found[1], errors, rtol=slack)

    check()
