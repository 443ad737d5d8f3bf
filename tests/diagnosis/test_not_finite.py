"""What is not finite is traced to its operation and rows, and the remedy that is named works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from tests.common import close, refused

NOISE = np.random.default_rng(0).normal(size=(100, 3))
X = 1 + 0.1 * NOISE[:, 0]
WITH_A_ZERO = np.where(np.arange(100) == 7, 0, X)
ROW_7 = "in 1 of 100 rows, first in row 7"


def guarded(f, u):
    """As the messages advise."""
    return jnp.where(u > 0, f(jnp.where(u > 0, u, 1)), 0)


@pytest.mark.parametrize(
    ("moment", "bad", "phrase"),
    [
        (lambda t, x: jnp.log(t) - x, -1.0, "a logarithm of the negative number -1"),
        (lambda t, x: x / t - 1, 0.0, "a division by zero"),
        (lambda t, x: jnp.exp(t * x) - 3, 1000.0, "an exponential of 1013"),
        (lambda t, x: jnp.exp(t * x) - 3, 400.0, "too large to square"),
        (lambda t, x: jnp.sqrt(t) - x, 0.0, "a square root of zero, where it has no finite slope"),
        (lambda t, x: jnp.arcsin(t / 2) - x, 3.0, "asin of 1.5"),
        # The first NaN is masked, and so is not the cause.
        (lambda t, x: jnp.where(x < 0, jnp.log(-x), t**0.5) - x, -4.0, "-4 raised to the power"),
        (
            lambda t, x: jax.lax.scan(lambda c, _: (jnp.sqrt(c), None), t, length=2)[0] - x,
            -1.0,
            "a loop that holds a square root",
        ),
    ],
    ids=range(8),
)
def test_another_start_cures_what_the_parameters_cause(moment, bad, phrase):
    model = gj.GMM(moment)
    with refused(phrase, "hoose"):
        model.fit(X, bad)
    assert model.fit(X, 1.0).converged


@pytest.mark.parametrize("start", [1.0, 1.5])
def test_a_negative_base_wants_other_data(start):
    model, net = gj.GMM(lambda t, x: x**-t - 1.1), X - 0.9
    rows = f"in {(net < 0).sum()} of 100 rows, first in row {(net < 0).argmax()}"
    with refused(rows, "the negative number", "no other start helps", "gross rates"):
        model.fit(net, start)
    assert model.fit(1 + net, start).converged


@pytest.mark.parametrize(
    ("form", "rows"),
    [
        (lambda t, x: jnp.log(x) - t, ROW_7),
        (gj.Vectorized(lambda t, x: jnp.log(x) - t), ROW_7),
        (gj.Aggregate(lambda t, x: jnp.log(x).mean() - t), "(entry 7)"),
        (gj.Instrumented(lambda t, x: x - t, jnp.log, constant=True), ROW_7),
    ],
    ids=range(4),
)
def test_a_logarithm_of_a_zero_in_the_data(form, rows):
    with refused(rows, "a logarithm of zero", "leave those rows out"):
        gj.GMM(form).fit(WITH_A_ZERO, 0.0)
    assert gj.GMM(form).fit(np.delete(WITH_A_ZERO, 7), 0.0).converged


def test_a_row_that_does_not_count_is_not_blamed():
    data = {"x": WITH_A_ZERO * np.where(np.arange(100) == 20, -1, 1), "w": WITH_A_ZERO}
    with refused("in 1 of 100 rows, first in row 20", "logarithm of the negative"):
        gj.GMM(lambda t, obs: jnp.log(obs["x"]) - t, obs_weights="w").fit(
            data | {"w": np.abs(data["w"])}, 0.0
        )


@pytest.mark.parametrize("inner", [lambda u: u, lambda u: 2 * jax.nn.relu(u)])
def test_a_root_of_a_zero_that_stays_is_cured_by_the_guard(inner):
    with refused(ROW_7, "its derivative is not", "a square root of zero", "ok = u > 0"):
        gj.GMM(lambda t, x: jnp.sqrt(inner(t * x)) - 1).fit(WITH_A_ZERO, 1.0)
    fit = gj.GMM(lambda t, x: guarded(jnp.sqrt, inner(t * x)) - 1).fit(WITH_A_ZERO, 1.0)
    close(inner(fit.params), np.mean(WITH_A_ZERO**0.5) ** -2, 1e-6)


def test_a_parameter_held_at_zero_is_not_blamed():
    model = gj.GMM(lambda t, x: jnp.sqrt(t[0]) + (t[1] * x) ** 0.4 - 1, fixed=["theta[0]"])
    with refused(ROW_7, "zero raised to the power 0.4"):
        model.fit(WITH_A_ZERO, np.array([0.0, 1.0]))


def test_nan_in_args_and_at_a_tested_value():
    model = gj.GMM(lambda t, x, scale: x - jnp.log(t) * scale)
    with refused("NaN or inf from args"):
        model.fit(X, 1.0, args=(np.nan,))
    with refused("not finite at theta (theta = -2)", "logarithm of the negative number -2"):
        gj.s_test(model, X, -2.0, args=(1.0,))


@pytest.mark.parametrize("seen", [lambda x: ~jnp.isnan(x), jnp.isfinite])
def test_moments_that_mask_missing_values_are_sent_to_an_indicator(seen):
    def moments(mean, obs, seen):
        return [obs["x"] - mean[0], jnp.where(seen, obs["y"] - mean[1], 0)]

    data = {"x": X, "y": np.where(X > 1, NOISE[:, 1], np.nan)}
    with refused("mask by that indicator", error=gj.InputError):
        gj.GMM(lambda mean, obs: moments(mean, obs, seen(obs["y"]))).fit(data, np.zeros(2))
    filled = {"x": X, "y": np.nan_to_num(data["y"]), "seen": X > 1}
    fit = gj.GMM(lambda mean, obs: moments(mean, obs, obs["seen"] > 0)).fit(filled, np.zeros(2))
    close(fit.params, [X.mean(), np.nanmean(data["y"])])
    with refused("Fill these values"):
        gj.GMM(lambda mean, obs: moments(mean, obs, obs["x"] > 1)).fit(data, np.zeros(2))
