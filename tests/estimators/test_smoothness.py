"""A jump is caught however it is written, and a smooth function is never called rough."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from tests.common import close, refused, slow
from tests.structural_designs import endogenous

X = np.random.default_rng(0).normal(size=400)
NEGATIVE = {
    "signbit": jnp.signbit,
    "argsort": lambda u: jnp.argsort(jnp.array([u, 0.0]))[1],
    "equal": lambda u: jnp.minimum(u, 0) == u,
    "cast": lambda u: jnp.exp(-jnp.tanh(u)).astype(int) > 0,
    "root": lambda u: (1 - u / jnp.sqrt(u * u)) / 2,
}


@pytest.mark.parametrize("name", ["signbit", *slow(*list(NEGATIVE)[1:])])
@pytest.mark.parametrize("method", ["two-step", *slow("one-step", "cue")])
def test_a_jump_is_caught(name, method):
    model = gj.GMM(lambda m, x: x - m + 1 - 2.0 * NEGATIVE[name](x - m), method=method)
    assert model.fit(X, 0.3, throw=False).status == gj.Status.NOT_SMOOTH


@pytest.mark.slow
def test_a_smoothed_quantile_is_not_rough():
    def error(theta, obs):
        return 0.25 - jax.scipy.stats.norm.cdf((theta[0] + theta[1] * obs["x"] - obs["y"]) / 0.05)

    model = gj.GMM(gj.Instrumented(error, "z", constant=True))
    study = gj.monte_carlo(model, lambda key: endogenous(key, 500), [1.0, 2.0], reps=100, seed=0)
    assert gj.Status.NOT_SMOOTH not in study.status
    assert study.converged.mean() > 0.95


def test_a_kink_that_misses_zero_has_no_root():
    with refused("no root near theta = 1"):
        gj.GMM(lambda t, x: jnp.abs(t - 1) + x**2 + 1).fit(X, 3.0)


def bisect(function, guess):
    def halve(_, ends):
        low = function(ends.mean()) < 0
        return jnp.where(low, ends.at[0].set(ends.mean()), ends.at[1].set(ends.mean()))

    return jax.lax.fori_loop(0, 60, halve, jnp.array([0.0, 10.0]))[0]


@pytest.mark.slow
def test_a_bisection_is_pointed_to_custom_root_which_works():
    def by_rule(function, guess):
        return jax.lax.custom_root(function, guess, bisect, lambda linear, y: y / linear(1.0))

    def model(solve):
        return gj.GMM(lambda theta, x: x - solve(lambda q: q**3 - theta, 1.0))

    with refused("jax.lax.custom_root"):
        model(bisect).fit(X + 2, 1.0)
    close(model(by_rule).fit(X + 2, 1.0).params, (X.mean() + 2) ** 3, 1e-6)


def test_minima_on_one_rows_kink_converge_in_a_study():
    s, noise = np.random.default_rng(0).normal(size=(2, 200, 40))
    y = np.maximum(s - 0.3, 0) + 0.5 * noise
    threshold = gj.Instrumented(lambda a, obs: obs["y"] - jnp.maximum(obs["s"] - a, 0), "z")
    z = np.stack([1 + 0 * s, s, s**2], axis=-1)
    model = gj.GMM(threshold, method="one-step", weight="identity")
    study = gj.fit_many(model, {"s": s, "y": y, "z": z}, 0.0)
    # In two samples the criterion falls until the threshold is above every row.
    kept = study.converged
    assert study.status[~kept].tolist() == [gj.Status.RANK_DEFICIENT] * 2
    found, s, y, z = np.asarray(study.params)[kept, None], s[kept], y[kept], z[kept]
    assert (np.abs(s - found).min(axis=1) < 1e-7).sum() >= 3

    def criterion(a):
        return (np.einsum("rn,rnl->rl", y - np.maximum(s - a, 0), z) ** 2).sum(axis=1)

    assert (criterion(found) < np.minimum(criterion(found - 1e-5), criterion(found + 1e-5))).all()
