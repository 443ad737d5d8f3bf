"""Other JAX libraries, and JAX's own flags."""

import contextlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gmmjax as gj
from tests.common import close, numbers, refused

X, E = np.random.default_rng(0).normal(size=(2, 60))


@pytest.mark.slow
def test_diffrax_with_its_default_adjoint():
    import diffrax

    def solved(rate, obs):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, obs["t"], 0.1, 1.0, args=rate).ys[0]

    def fit(level):
        moments = gj.Instrumented(lambda rate, obs: obs["y"] - level(rate, obs), "t", constant=True)
        return gj.GMM(moments).fit({"t": np.abs(X), "y": np.exp(-np.abs(X)) + 0.01 * E}, 0.5)

    close(numbers(fit(solved)), numbers(fit(lambda rate, obs: jnp.exp(-rate * obs["t"]))), 1e-5)


def test_an_equinox_module_keeps_its_other_fields(tmp_path):
    import equinox

    class Curve(equinox.Module):
        weights: jax.Array
        power: int
        link: object
        shift: float

        def __call__(self, x):
            return self.weights @ jnp.array([1, self.link(x) ** self.power]) + self.shift

    start, data = Curve(jnp.zeros(2), 2, jnp.sin, 0.5), {"x": X, "y": 1 + np.sin(X) ** 2 + E}
    moments = gj.Instrumented(lambda f, o: o["y"] - f(o["x"]), lambda o: jnp.sin(o["x"]) ** 2, True)
    model = gj.GMM(moments)
    fit = model.fit(data, start)
    close(fit.params.weights, np.polyfit(np.sin(X) ** 2, data["y"] - 0.5, 1)[::-1])
    assert (fit.names, fit.params.power, fit.params.link) == (
        ["weights[0]", "weights[1]"],
        2,
        jnp.sin,
    )
    close(fit.delta(lambda f: f(0.0)).std_errors, fit.std_errors.weights[0])
    draws = gj.bootstrap(model, data, fit, draws=20, seed=0)
    assert draws.conf_int()[0].weights[1] < fit.params.weights[1]
    assert "weights[1]" in draws.summary()
    fit.save(tmp_path / "fit")
    close(gj.load(tmp_path / "fit", like=start).params(1.0), fit.params(1.0))


def test_the_debugging_flags_pass_a_sound_model():
    with contextlib.ExitStack() as flags:
        flags.enter_context(jax.debug_nans(True))
        flags.enter_context(jax.numpy_rank_promotion("raise"))
        flags.enter_context(jax.numpy_dtype_promotion("strict"))
        flags.enter_context(jax.checking_leaks())
        model = gj.GMM(lambda mean, x: x - mean)
        fit = model.fit(X, 0.0)
        assert "theta" in gj.bootstrap(model, X, fit, draws=5, seed=0).summary() + fit.summary()
    close(fit.params, X.mean())


def test_a_jitted_method_keeps_its_self():
    class Model:
        scale = 2

        @partial(jax.jit, static_argnums=0)
        def moments(self, theta, x):
            return x - self.scale * theta

    close(gj.GMM(Model().moments).fit(X, 0.0).params, X.mean() / 2)


@pytest.mark.parametrize(
    "optimiser", [optax.contrib.sophia(0.1), optax.lookahead(optax.adam(0.1), 5, 0.5)]
)
def test_an_optimiser_that_needs_more_is_refused(optimiser):
    with refused("optimiser cannot be used", "optax.lbfgs()"):
        gj.Optax(optimiser)
