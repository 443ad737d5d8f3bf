"""What the moments close over has one meaning for a model, whatever the shape of the data."""

from concurrent.futures import Executor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.calls.binding import bind_model
from tests.common import close

X = np.random.default_rng(0).normal(1, size=60)


def test_a_change_is_announced_and_then_holds_for_every_shape():
    scale = 1.0
    model = gj.GMM(lambda mean, x: x - scale * mean)
    model.fit(X, 0.0)
    scale = 2.0
    close(model.fit(X, 0.0).params, X.mean())
    with pytest.warns(UserWarning, match="changed since this model was first used.*args="):
        close(model.fit(X[:50], 0.0).params, X[:50].mean() / 2)
    close(model.fit(X, 0.0).params, X.mean() / 2)


def looped(settings):
    return lambda t, x: x - jax.lax.fori_loop(0, 3, lambda _, s: s * settings["scale"], t)


@pytest.mark.parametrize(
    ("moments", "change"),
    [
        (lambda s: lambda t, x: x - t * s["array"].sum() * s["array"][0], {"array": np.ones(99)}),
        (lambda s: lambda t, x: x - t ** s["power"], {"power": 3}),
        (lambda s: lambda t, x: x - s["link"](t), {"link": jnp.sin}),
        (looped, {"scale": 0.9}),
        (lambda s: gj.Instrumented(lambda t, x: x - t, lambda x: x * s["scale"]), {"scale": 2.0}),
        (lambda s: gj.Vectorized(lambda t, x: x - t * s["rows"]), {"rows": X[:50]}),
    ],
)
def test_each_kind_of_change_is_seen(moments, change):
    settings = {"array": np.arange(99.0), "power": 2, "link": jnp.exp, "scale": 1.1, "rows": X}
    model = gj.GMM(moments(settings))
    bind_model(model, X, 1.0, ())
    settings |= change
    with pytest.warns(UserWarning, match="changed since"):
        bind_model(model, X[:50], 1.0, ())


def test_a_function_that_has_not_changed_is_quiet():
    @jax.custom_vjp
    def double(t):
        return 2 * t

    double.defvjp(lambda t: (2 * t, None), lambda _, g: (2 * g,))
    key, table = jax.random.key(0), np.array([1.0, np.nan])

    def moments(t, x):
        jax.debug.callback(lambda _: None, t)
        return x - double(t) * jnp.nansum(t * table) + jax.random.normal(key) + jax.nn.relu(t)

    model = gj.GMM(moments)
    for rows in (60, 50, 40):
        bind_model(model, X[:rows], 1.0, ())


def test_a_change_is_announced_before_workers_read_the_moments():
    class Workers(Executor):
        submit = ThreadPoolExecutor(1).submit

    scale = [1.0]
    model, stack = gj.GMM(lambda mean, x: x - scale[0] * mean), X.reshape(2, -1)
    close(gj.fit_many(model, stack, 0.0, executor=Workers()).params, stack.mean(axis=1))
    scale[0] = 2.0
    with pytest.warns(UserWarning, match="changed since"):
        gj.fit_many(model, stack, 0.0, executor=Workers())
    close(model.fit(stack[0], 0.0).params, stack[0].mean() / 2)
