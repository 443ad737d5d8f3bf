"""weight="diagonal" is 1/diag(S) where the centred S does not move with θ, or else refused."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import gmmjax as gj
from tests import options
from tests.combining import label, on_distinct_axes
from tests.common import IV, ZERO, bartlett, close, clustered, iv_data, refused, robust
from tests.refusals import INFLUENCE, MISSPECIFIED, is_refused

ROWS, START = 200, np.array([0.3, 1.4])
SERIES = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=ROWS + 3))
PRODUCTS = np.column_stack([SERIES[3:] * SERIES[3 - j : ROWS + 3 - j] for j in range(4)])
PRODUCTS = PRODUCTS * (SCALES := np.array([1, 10, 0.1, 3]))
DATA = {"p": PRODUCTS, "group": np.arange(ROWS) // 5, "one": np.ones(ROWS)}


def implied(theta):
    return SCALES * theta[1] ** 2 / (1 - theta[0] ** 2) * theta[0] ** np.arange(4)


def gap(theta, obs):
    return obs["p"] - implied(theta)


def simulate(theta, key):
    return {"p": implied(theta) + theta[1] * jax.random.normal(key, (ROWS, 4))}


def model(moments=gap, weight="diagonal", method="one-step", **settings):
    return gj.GMM(moments, weight=weight, method=method, **settings)


def inverse_variances(cov):
    return np.diag(1 / np.diag(cov))


class Uncentred:
    def estimate(self, g):
        return g.T @ g / len(g)


@pytest.mark.parametrize(
    ("cov", "by_hand"),
    [
        (gj.Robust(), robust),
        (gj.Robust(center=False), robust),
        (Uncentred(), robust),
        (gj.HAC(lags=5), bartlett(6)),
        (gj.HAC(prewhite=True), gj.HAC(prewhite=True).estimate),
        (gj.EWC(20), gj.EWC(20).estimate),
        (gj.Cluster("group"), clustered(DATA["group"])),
        (gj.HAC(0, time="group"), clustered(DATA["group"])),
    ],
)
def test_it_is_the_fit_under_that_matrix(cov, by_hand):
    weight = inverse_variances(by_hand(PRODUCTS))
    fit, expected = (model(weight=w, cov=cov).fit(DATA, START) for w in ("diagonal", weight))
    close(fit.weight, weight)
    close([fit.params, fit.std_errors], [expected.params, expected.std_errors], 1e-6)
    assert "inverse variances of the moments" in fit.summary()


@pytest.mark.parametrize(
    "moments",
    [
        gj.Vectorized(gap),
        gj.Instrumented(gap, ["one"]),
        gj.Aggregate(lambda theta, data: jnp.median(data["p"], axis=0) - implied(theta)),
        gj.Simulated(lambda obs: obs["p"], simulate, simulations=3),
        gj.Simulated(lambda data: data["p"].mean(axis=0), simulate, simulations=3, aggregate=True),
    ],
    ids=["vectorized", "a constant instrument", "aggregate", "simulated", "both"],
)
def test_every_form(moments):
    fit = model(moments).fit(DATA, START)
    close(fit.weight, inverse_variances(fit.moment_cov), 1e-6)


def test_simulations_under_hac_are_weighted_by_the_datas_variances():
    moments = gj.Simulated(lambda obs: obs["p"], simulate, simulations=4)
    fit = model(moments, cov=gj.HAC(lags=5)).fit(DATA, START)
    close(fit.weight, inverse_variances(1.25 * bartlett(6)(PRODUCTS)))


def test_as_the_first_weight_with_a_fixed_parameter_and_dropped_rows():
    holes = DATA | {"p": np.where(np.arange(ROWS)[:, None] % 9 == 0, np.nan, PRODUCTS)}
    weight = inverse_variances(robust(PRODUCTS[np.arange(ROWS) % 9 > 0]))
    settings = {"method": "two-step", "missing": "drop", "fixed": ["theta[0]"]}
    fit, expected = (model(weight=w, **settings).fit(holes, START) for w in ("diagonal", weight))
    close([fit.first_step, fit.params], [expected.first_step, expected.params], 1e-6)


def test_each_draw_and_replication_has_its_own_weight():
    def refit(products):
        return model(weight=inverse_variances(robust(products))).fit({"p": products}, START).params

    chosen = model()
    settings = {"draws": 16, "seed": 0, "recenter": False, "statistic": lambda _, data: data["p"]}
    draws = gj.bootstrap(chosen, DATA, chosen.fit(DATA, START), **settings)
    close(draws.params[15], refit(draws.statistics[15]), 1e-6)
    study = gj.monte_carlo(
        chosen, lambda key: simulate(START, key), START, reps=3, seed=0, statistic=lambda _, d: d
    )
    close(study.params[2], refit(study.statistics["p"][2]), 1e-6)


@pytest.mark.slow
def test_derivatives_follow_the_weight():
    def estimate(products):
        return model().fit({"p": products}, START).params[0]

    move = np.random.default_rng(1).normal(size=PRODUCTS.shape) * PRODUCTS
    expected = (estimate(PRODUCTS + 1e-3 * move) - estimate(PRODUCTS - 1e-3 * move)) / 2e-3
    close(np.sum(jax.grad(estimate)(PRODUCTS) * move), expected, 1e-4)

    fit = model(vcov="misspecified").fit(DATA, START)
    influences = np.asarray(gj.influence(model(), DATA, fit))
    close(fit.std_errors, np.linalg.norm(influences, axis=0), 1e-6)
    # In many copies of the sample, one row's influence is the change when it is left out.
    copies = np.tile(PRODUCTS, (200, 1))
    close(200 * (estimate(copies) - estimate(copies[1:])), influences[0, 0], 0.01)


def _keeps_the_weight(choice):
    """Draws and influences follow the weight as it changes, and have their own tests."""
    others = {"form", "weight", "obs_weights"}.isdisjoint(choice)
    follows = {*options.SCHEMES, MISSPECIFIED, INFLUENCE} & set(choice.values())
    plain = {"form": "a plain moment function"}
    return others and not follows and not is_refused(choice | plain)


@pytest.mark.slow
@pytest.mark.parametrize("choice", list(filter(_keeps_the_weight, on_distinct_axes(1))), ids=label)
def test_with_each_other_option(choice):
    """The model of the tests of pairs has an S that moves, so here it is one that does not."""
    data, case = options.DATA, options.DEFAULTS | choice | {"form": "a plain moment function"}
    z, start = np.asarray(options.instruments(data)), options.start_of(case)

    def matched(theta, obs):
        return obs["y"] * options.instruments(obs) - options.fitted(theta, data) @ z / len(z)

    def outcome(weight):
        chosen = replace(options.model_of(case, data), moments=matched, weight=weight)
        fit = chosen.fit(data, start)
        test = options.CALLS[case["call"]](chosen, data, fit)
        return np.hstack(jax.tree.leaves([fit.first_step, fit.params, fit.std_errors, test.pvalue]))

    g = z * data["y"][:, None]
    cov = options.COVARIANCES[case["cov"]][1](g - g.mean(axis=0), data)
    np.testing.assert_allclose(outcome("diagonal"), outcome(inverse_variances(cov)), 1e-4, 1e-7)


PHRASES = 'weight="diagonal" cannot be combined with', "moves with the parameters"


@pytest.mark.parametrize(
    ("moments", "data", "start", "settings"),
    [
        (IV, iv_data(), ZERO, {}),
        (IV, iv_data(), ZERO, {"cov": gj.Homoskedastic(), "method": "cue"}),
        (lambda b, x: jnp.array([x - b[0], (x - b[0]) ** 2 - b[1]]), SERIES, START, {}),
        (lambda b, obs: obs["p"] / implied(b) - 1, DATA, START, {}),
        (gap, DATA | {"w": 1 + DATA["group"] % 2}, START, {"obs_weights": "w"}),
    ],
    ids=["iv", "homoskedastic", "a central moment", "a ratio", "sampling weights"],
)
def test_an_s_that_moves_is_refused(moments, data, start, settings):
    with refused(*PHRASES, error=gj.InputError):
        model(moments, **settings).fit(data, start, throw=False)


def test_a_study_of_such_moments_is_refused_and_the_advice_works():
    data = iv_data()
    with refused(*PHRASES, error=gj.InputError):
        gj.fit_many(model(IV), {name: np.stack([c, c]) for name, c in data.items()}, ZERO)
    first = gj.GMM(IV).fit(data, ZERO)
    assert model(IV, np.diag(1 / np.diag(first.moment_cov))).fit(data, ZERO).converged


def test_variances_that_cannot_be_inverted():
    with refused("'g[1]' has no positive variance"):
        model(lambda b, x: jnp.array([x - b[0], 1 - b[1], x**2 - b[1]])).fit(SERIES, START)
    with refused("start nearer"):
        model().fit(DATA, [0.3, 1e6])
