"""A solver that stops short is told why only if that is so, and the advice that it gets works."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize_scalar

import gmmjax as gj
from benchmarks.families import FAMILIES
from tests.common import EULER, IV, START, US, close, iv_data, refused

NOISE = np.random.default_rng(0).normal(size=(100, 3))
X = 1 + 0.1 * NOISE[:, 0]
ONES = np.ones(2)
CAUSES = ("ran off", "no root", "turn back in", "edge of", "no longer depend", "exactly")


def failure(model, data, start, cause, *phrases):
    """The failed fit, whose message names this cause, or with None no cause, and no other."""
    with refused(*phrases, error=gj.EstimationError) as caught:
        model.fit(data, start)
    assert [name for name in CAUSES if name in str(caught.value)] == [cause] * bool(cause)
    return caught.value.fit


def logit(theta, x, y):
    return (y - jax.nn.sigmoid(theta[0] + theta[1] * x)) * jnp.array([1, x])


@pytest.mark.parametrize(
    ("moments", "start", "which"),
    [
        (lambda t, e: 1 + e[0] / 9 + jnp.exp(t), 20.0, "Parameter 'theta' "),
        (lambda t, e: (4 + e[0]) / t, 1.0, "Parameter 'theta' "),
        (
            lambda t, e: [jnp.exp(-(4 + e[0]) / t[0]) - 1, e[1] - t[1]],
            ONES,
            "Parameter 'theta[0]' ",
        ),
        (lambda t, e: logit(t, e[0], e[0] > 0.3), 0 * ONES, "'theta[0]', 'theta[1]' "),
        (lambda t, e: logit(t, e[0] > 1, (e[0] > 1) | (e[1] > 0)), 0 * ONES, "ter 'theta[1]' "),
        # Along a curved valley, in which the other parameter goes to zero.
        (lambda t, e: [1 + e[0] / 9 - t.prod(), 1 + e[1] + t[0] ** -2], ONES, "ter 'theta[0]' "),
    ],
    ids=range(6),
)
def test_a_parameter_that_ran_off_is_named(moments, start, which):
    failure(gj.GMM(moments), NOISE, start, "ran off", which + "ran off")


def test_bounds_stop_a_parameter_that_runs_off():
    def moment(theta, x):
        return x + jnp.exp(theta)

    failure(gj.GMM(moment), X, 0.0, "ran off", "or bounds")
    assert gj.GMM(moment, bounds=(-3.0, None)).fit(X, 0.0).on_bound


def test_a_turning_point_is_no_root_and_its_confidence_set_needs_none():
    growth = np.exp(0.005 + 0.007 * NOISE[:, 0])
    data = {"growth": growth, "excess": 0.03 + 0.08 * (0.15 * NOISE[:, 0] + NOISE[:, 1])}
    model = gj.GMM(lambda gamma, obs: obs["growth"] ** -gamma * obs["excess"])
    best = minimize_scalar(lambda g: np.mean(growth**-g * data["excess"]), (0, 100))
    fit = failure(model, data, 3.0, "no root", f"'g[0]' is {best.fun:.3g}", "gj.confidence_set")
    close(fit.last_iterate, best.x, 1e-2)
    found = gj.confidence_set(model, data, fit, {"theta": [0.0, 300.0]})
    close(found.statistics, [gj.s_test(model, data, g).statistic for g in (0.0, 300.0)])
    assert len(gj.plot.confidence_set(found, fit).lines) == len(gj.plot.confidence_set(found).lines)
    with refused("other data"):
        gj.confidence_set(model, {k: v[1:] for k, v in data.items()}, fit, {"theta": [0.0]})
    grid = np.array([0.0, best.x, 500.0])
    curve, mark = gj.plot.criterion(model, data, fit, {"theta": grid}).lines
    heights = np.mean(growth ** -grid[:, None] * data["excess"], axis=1) ** 2
    close(curve.get_ydata() / mark.get_ydata(), heights / heights[1], 1e-3)


def test_other_starts_find_the_root_beyond_a_turning_point():
    model = gj.GMM(lambda t, x: t**3 - 3 * t + 3 * x, solver=gj.GaussNewton(max_steps=60))
    failure(model, X, 1.2, "no root", "gj.multistart")
    assert gj.multistart(model, X, np.array([1.2, -3.0])).best.params < -2


@pytest.mark.parametrize("solver", [gj.GaussNewton(), gj.DerivativeFree()])
def test_a_parameter_that_stopped_at_zero_did_not_run_off(solver):
    failure(gj.GMM(lambda t, x: x + t**2, solver=solver), X, 1.0, "no root")


def test_a_parameter_that_creeps_towards_zero_did_not_run_off():
    with refused(error=gj.EstimationError) as caught:
        gj.GMM(lambda t, x: x + jnp.exp(-1 / t)).fit(X, 0.5)
    assert 0 < caught.value.fit.last_iterate < 0.1
    assert not any(cause in str(caught.value) for cause in ("ran off", "no root", "edge of"))


def test_a_standard_deviation_at_zero_can_be_held_there():
    def moments(theta, e):
        return [e[0] - theta[0], e[1] - theta[0], (e[0] - theta[0]) ** 2 - 2 - theta[1] ** 2]

    failure(gj.GMM(moments), NOISE, ONES, "turn back in", "'theta[1]'", "fixed=")
    assert gj.GMM(moments, fixed=["theta[1]"]).fit(NOISE, np.array([1.0, 0])).converged


@pytest.mark.parametrize(
    ("moment", "cause", "phrase", "bounds"),
    [
        (lambda t, x: x + t**1.5, "edge of", "raised to the power 1.5", (0.01, None)),
        (lambda t, x: jnp.sqrt(x - t) + 1, "edge of", f"in row {X.argmin()}", (None, 0.7)),
        (lambda t, x: x + jnp.maximum(t, 0), "no longer depend", "bounds", (0.01, None)),
    ],
    ids=range(3),
)
def test_bounds_keep_a_fit_from_an_edge_or_a_flat_region(moment, cause, phrase, bounds):
    failure(gj.GMM(moment), X, 0.5, cause, phrase)
    assert gj.GMM(moment, bounds=bounds).fit(X, 0.5).on_bound


@pytest.mark.parametrize("sign", [1, -1])
def test_a_fit_that_was_cut_short_goes_on_from_its_last_iterate(sign):
    def moment(theta, x):
        return x - jnp.exp(sign * (theta - 50))

    short = gj.GMM(moment, solver=gj.GaussNewton(max_steps=5))
    fit = failure(short, X, 50 + sign * 30.0, None, ".fit.last_iterate with a larger max_steps")
    close(gj.GMM(moment).fit(X, fit.last_iterate).params, 50 + sign * np.log(X.mean()))


@pytest.mark.parametrize("steps", [2, 20])
def test_a_small_factor_that_others_make_up_for_did_not_run_off(steps):
    family = FAMILIES["error correction"]
    data, _, start = family.draw(np.random.default_rng(2))
    short = gj.GMM(family.moments, method="one-step", solver=gj.GaussNewton(max_steps=steps))
    failure(short, data, start, None)


def test_a_kink_that_all_rows_share_is_left_to_the_solver_without_derivatives():
    def moments(theta, e):
        return [e[0] + 1.2 - theta, 0.1 * e[1] + 0.3 + jnp.abs(theta - 1)]

    failure(gj.GMM(moments, method="one-step"), NOISE, 3.0, None, "on a kink", "DerivativeFree")
    fit = gj.GMM(moments, method="one-step", solver=gj.DerivativeFree()).fit(NOISE, 3.0)
    assert abs(fit.params - 1) < 2 * fit.std_errors


def test_small_steps_of_optax_are_no_running_off():
    model = gj.GMM(EULER, solver=gj.Optax(optax.adam(1e-6), max_steps=10))
    failure(model, US, START, None, "gj.GaussNewton()")


def test_parameters_that_enter_as_a_product_did_not_run_off():
    def moments(theta, e):
        return e + 3 - theta.prod()

    model = gj.GMM(moments)
    fit = failure(model, NOISE, ONES, None, "not separately identified", "such as 'theta[1]'")
    close(gj.identification(model, NOISE, fit).singular_values, [2**0.5, 0])
    assert gj.GMM(moments, fixed=["theta[1]"]).fit(NOISE, ONES).converged


def test_the_first_stage_needs_no_estimate():
    data, short = iv_data(), gj.GMM(IV, method="cue", solver=gj.GaussNewton(max_steps=2))
    failed, model = short.fit(data, ONES, throw=False), gj.GMM(IV)
    assert not failed.converged
    expected = gj.identification(model, data, model.fit(data, ONES)).kleibergen_paap_f
    close(gj.identification(short, data, failed).kleibergen_paap_f, expected)


def test_each_remedy_for_a_step_works():
    with refused("Smooth it", 'gj.DerivativeFree() with method="two-step"'):
        gj.GMM(lambda t, x: (x < t) - 0.5, method="cue").fit(X, 1.0)
    fits = [
        gj.GMM(lambda t, x: (x < t) - 0.5, solver=gj.DerivativeFree()).fit(X, 1.0),
        gj.GMM(lambda t, x: jax.nn.sigmoid((t - x) / 0.01) - 0.5).fit(X, 1.0),
    ]
    assert all(abs(fit.params - np.median(X)) < 0.5 * fit.std_errors for fit in fits)


@pytest.mark.slow
def test_each_remedy_for_a_cue_that_leaves_works():
    data = gj.add_lags(gj.datasets.us_consumption(), ["growth", "ret"], lags=2)
    euler, cov = gj.models.crra_euler([name for name in data if "_lag" in name]), gj.HAC(lags=4)
    model = gj.GMM(euler, method="cue", cov=cov)
    with refused("Set bounds", "two-step", "gj.confidence_set") as caught:
        model.fit(data, START)
    assert gj.GMM(euler, cov=cov).fit(data, START).converged
    bounded = gj.GMM(euler, method="cue", cov=cov, bounds=(None, {"gamma": 10.0}))
    assert bounded.fit(data, START).converged
    # The discount factor is concentrated out from the first step, not from where CUE ended.
    found = gj.confidence_set(model, data, caught.value.fit, {"gamma": [1.0]})
    held = gj.GMM(euler, method="cue", cov=cov, fixed=["gamma"]).fit(data, START)
    close(found.statistics, held.j_test.statistic, 1e-6)


def test_a_ridge_is_neither_a_turning_point_nor_a_run_off():
    def covariances(t):
        ma, shock, error = t
        return jnp.array([shock * (1 + ma**2) + error, shock * ma, 2 * shock * ma])

    rows = np.random.default_rng(0).normal([0.3, 0.05, 0.1], 0.1, (200, 3))
    model = gj.GMM(lambda t, row: row - covariances(t), method="one-step")
    for start in ([0.0, 0.01, 0.01], [0.2, 0.3, 0.1]):
        with refused("not separately identified"):
            model.fit(rows, start)


def test_a_dummy_whose_rows_have_no_events():
    dummy = 1.0 * (np.arange(100) < 9)
    data = {"d": dummy, "y": np.random.default_rng(0).poisson(2, 100) * (1 - dummy)}
    errors = gj.Instrumented(
        lambda t, obs: obs["y"] * jnp.exp(-t[0] - t[1] * obs["d"]) - 1, "d", constant=True
    )
    with refused("do not depend on parameter 'theta[1]'", "this sample cannot identify it"):
        gj.GMM(errors).fit(data, np.zeros(2))
