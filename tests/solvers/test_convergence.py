"""A wrong answer is never called converged."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize_scalar

import gmmjax as gj
from benchmarks import stress
from benchmarks.families import FAMILIES
from tests.common import EULER, START, US, close, numbers, refused, slow, us_fit

NOISE = np.random.default_rng(0).normal(size=(2, 100))
X = 1 + 0.1 * NOISE[0]
LOG = gj.GMM(lambda theta, x: {"log_gap": jnp.log(theta) - x})
EXP = gj.GMM(lambda theta, x: x - jnp.exp(theta))


def test_moments_that_are_not_finite_at_the_start():
    with refused("'log_gap' is not finite at the start", "theta = -1"):
        LOG.fit(X, -1.0)


def test_the_solver_backs_off_from_the_edge_of_the_domain():
    close(LOG.fit(X - 4, 50.0).params, np.exp(X.mean() - 4), 1e-7)


def test_a_slope_that_underflows():
    x = np.linspace(50, 100, 100)
    data = {"x": x, "y": np.exp(0.02 * x) * X}
    fit = gj.GMM(lambda t, obs: obs["y"] - jnp.exp(t * obs["x"])).fit(data, -5.0, throw=False)
    assert fit.status == gj.Status.STALLED
    assert np.exp(50 * fit.last_iterate) < 1e-50


def test_a_parameter_that_runs_off():
    with refused("finite value", error=gj.EstimationError) as caught:
        EXP.fit(-X, 0.0)
    fit = caught.value.fit
    assert not fit.converged
    assert np.isnan([*numbers(fit), fit.criterion, fit.pvalues, *fit.conf_int()]).all()
    assert fit.last_iterate < -5
    assert "NOT CONVERGED" in fit.summary()


def test_a_cue_criterion_that_falls_without_end():
    data = gj.add_lags(gj.datasets.us_consumption(), ["growth", "ret"], lags=2)
    euler = gj.models.crra_euler([name for name in data if "_lag" in name])
    with refused("as S grows", "two-step", error=gj.EstimationError) as caught:
        gj.GMM(euler, method="cue", cov=gj.HAC(lags=4)).fit(data, START)
    assert caught.value.fit.last_iterate["gamma"] > 100


def test_each_start_finds_its_own_minimum_and_multistart_lists_both():
    model = gj.GMM(lambda t, obs: [obs[0] - t**2, 0.1 * (obs[1] - t)], method="one-step")
    data = (1 + 0.1 * NOISE).T
    x, w = data.mean(axis=0)
    minima = [
        minimize_scalar(lambda t: (x - t**2) ** 2 + 0.01 * (w - t) ** 2, bracket, tol=1e-12).x
        for bracket in ((0.9, 1.1), (-1.1, -0.9))
    ]
    close([model.fit(data, start).params for start in (1.0, -1.0)], minima, 1e-7)
    found = gj.multistart(model, data, np.array([-2.0, -1.0, 0.5, 3.0]))
    close(found.minima, minima, 1e-7)
    close(found.best.params, minima[0], 1e-7)
    assert found.basin.tolist() == [1, 1, 0, 0]
    assert "2 distinct minima" in found.summary()


def test_a_start_at_a_maximum():
    with refused("zero at the start"):
        gj.GMM(lambda t, x: x - t**2).fit(X, 0.0)


def test_a_maximum_at_which_the_jacobian_has_full_rank():
    model = gj.GMM(lambda t, obs: [obs[0] - t**2, obs[1] - t], method="one-step")
    data = np.array([[3.0, 1.0], [5.0, -1.0], [4.5, 0.0], [3.5, 0.0]])
    assert model.fit(data, 0.0, throw=False).status == gj.Status.NOT_A_MINIMUM


def test_a_residual_so_large_that_gauss_newton_alone_circles():
    # Gauss-Newton multiplies the distance to the minimum at zero by -20 at each step.
    model = gj.GMM(lambda t, e: e + jnp.array([t + 1, -20 * t**2 + t - 1]), method="one-step")
    fit = model.fit((NOISE - NOISE.mean(axis=1, keepdims=True)).T, 1.0)
    assert abs(fit.params) < 1e-6 * fit.std_errors
    assert fit.steps < 40


def test_iterated_gmm_that_alternates_has_its_own_status():
    class Contrary:
        """Trusts the first moment when θ is nearer the second."""

        def estimate(self, g):
            first, second = g.mean(axis=0) ** 2
            return jnp.diag(jnp.array([second, first]) ** 2 + 1e-3)

    model = gj.GMM(lambda t, x: x - t, method="iterated", cov=Contrary(), weight=np.diag([1, 2]))
    with refused("does not settle", "CYCLING"):
        model.fit(NOISE.T + np.array([0, 2]), 0.0)


@pytest.mark.parametrize(
    "optimiser", [optax.lbfgs(), optax.adam(optax.cosine_decay_schedule(0.05, 500))]
)
def test_optax_reaches_gauss_newtons_answer(optimiser):
    fit = gj.GMM(EULER, cov=gj.HAC(lags=4), solver=optimiser).fit(US, START)
    close(numbers(fit), numbers(us_fit()), 1e-5)


def test_optax_with_too_few_steps():
    with refused("did not converge in 10 steps", "MAX_STEPS"):
        gj.GMM(EULER, solver=gj.Optax(optax.adam(1e-6), max_steps=10)).fit(US, START)


def test_a_discount_factor_on_its_bound():
    data = US | {"ret": US["ret"] / 1.02}
    fit = gj.GMM(EULER, bounds=(None, {"beta": 1.0})).fit(data, {"beta": 0.9, "gamma": 1.0})
    held = gj.GMM(EULER, fixed=["beta"]).fit(data, START)
    assert fit.params["beta"] == 1
    assert (fit.on_bound["beta"], fit.on_bound["gamma"]) == (True, False)
    close(fit.params["gamma"], held.params["gamma"], 1e-5)
    assert "On a bound: 'beta'" in fit.summary()


@pytest.mark.parametrize("name", slow("raw gamma moments", "error correction"))
def test_starts_that_lead_the_first_attempt_astray(name):
    tally = stress.run_family(FAMILIES[name], 10)
    assert (tally["gmmjax"], tally["gmmjax false"]) == (10, 0)


@pytest.mark.parametrize(
    "name",
    ["units from 1e-8 to 1e8", *slow("false model", "logit near separation", "kowalik_osborne")],
)
def test_a_sample_of_the_stress_test(name):
    tally = stress.run_family(FAMILIES[name], 25)
    assert tally["gmmjax false"] == 0
    assert tally["gmmjax"] >= 0.9 * tally["SciPy"] > 0


def test_the_stress_tests_judge_can_fail_a_point():
    judge = stress.Criterion(lambda t, obs: obs - jnp.array([t[0] ** 2, t[0]]))
    data = np.array([[3.0, 1.0], [5.0, -1.0]])
    verdicts = [judge.is_minimum(np.array([t]), data, ()) for t in (3.5**0.5, 1.87, 0.0)]
    assert verdicts == [True, False, False]


def test_a_double_root_that_sinks_into_rounding_has_no_standard_errors():
    family = FAMILIES["powell_singular"]
    model = gj.GMM(family.moments, method="one-step", solver=gj.GaussNewton(max_steps=60))
    noise = np.stack([family.draw(np.random.default_rng(seed))[0]["noise"] for seed in range(200)])
    start = [3.0, -1.0, 0.0, 1.0]
    assert not gj.fit_many(model, {"noise": noise}, start).converged.any()
    # Moved a little, the root is simple.
    assert gj.fit_many(model, {"noise": noise - [0, 0, 1e-8, 1e-8]}, start).converged.all()
