"""Mistakes in a moment function."""

import traceback

import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from tests.common import ZERO, close, iv_data, linear_error, refused

DATA = iv_data()


def rows(theta, data):
    return linear_error(theta, data)[:, None] * data["z"]


@pytest.mark.parametrize(
    ("spoil", "received"),
    [
        (lambda g: g.sum(axis=0), "(4,)"),
        (lambda g: g.mean(axis=0, keepdims=True), "(1, 4)"),
        (lambda g: g.T, "(4, 120)"),
    ],
)
def test_vectorized_moments_of_the_wrong_shape(spoil, received):
    with refused("(120, l)", received):
        gj.GMM(gj.Vectorized(lambda *inputs: spoil(rows(*inputs)))).fit(DATA, ZERO)


@pytest.mark.parametrize(
    ("moments", "phrase"),
    [
        (lambda theta, obs: obs["x"][:, 0] - theta, "gj.Vectorized"),
        (lambda theta, obs: obs["x"] - np.exp(theta), "jax.numpy"),
        (lambda theta, obs: theta if obs["y"] > 0 else -theta, "jnp.where"),
        (lambda theta, obs: obs["grup"] - theta, "Did you mean 'group'"),
    ],
)
def test_code_that_cannot_be_traced(moments, phrase):
    with refused(phrase, error=gj.InputError) as caught:
        gj.GMM(moments).fit(DATA, ZERO)
    assert "(lambda theta, obs:" in "".join(traceback.format_exception(caught.value))


def test_moments_that_return_nothing_or_read_nothing():
    with refused("return statement"):
        gj.GMM(lambda theta, obs: None).fit(DATA, ZERO)
    with refused("read nothing"):
        gj.GMM(lambda theta, obs: theta).fit(DATA, ZERO)


def test_a_derivative_that_is_not_finite():
    data = {"x": np.arange(10.0) % 7 + (np.arange(10) < 1), "y": np.arange(10.0)}
    with refused("its derivative is not", "row 7"):
        gj.GMM(lambda theta, obs: jnp.sqrt(theta * obs["x"]) - obs["y"]).fit(data, 1.0)


def test_a_float32_constant_warns():
    early = jnp.array([0.1, 0.2], jnp.float32)
    with pytest.warns(UserWarning, match="float32"):
        gj.GMM(lambda theta, obs: obs["z"][1:3] - early * theta).fit(DATA, ZERO)


def test_vectorized_moments_may_look_back_and_return_fewer_rows():
    y = DATA["y"].copy()
    y[40] = np.nan
    model = gj.GMM(gj.Vectorized(lambda r, y: (y[1:] - r * y[:-1]) * y[:-1]), missing="drop")
    fit, pairs = model.fit(y, 0.0), np.isfinite(y[1:] * y[:-1])
    close(fit.params, np.sum((y[1:] * y[:-1])[pairs]) / np.sum(y[:-1][pairs] ** 2))
    assert fit.nobs == 117


def test_an_integer_column_can_index():
    data = {"y": DATA["y"], "kind": np.arange(120) % 2}
    model = gj.GMM(lambda t, obs: (obs["y"] - t[obs["kind"]]) * (jnp.arange(2) == obs["kind"]))
    close(model.fit(data, ZERO).params, DATA["y"].reshape(-1, 2).mean(axis=0))
