"""The distance, LM and C tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import gmmjax as gj
from tests.common import (
    HAC_EULER,
    US,
    ZERO,
    close,
    contributions,
    iv_data,
    iv_model,
    linear_gmm,
    refused,
    us_fit,
)

DATA, MODEL = iv_data(), iv_model(vcov="weight")


def test_the_three_tests_agree_on_a_linear_restriction():
    def restriction(theta):
        return theta[0] + theta[1] - 1

    fit = MODEL.fit(DATA, ZERO)
    wald = fit.wald(restriction)
    for test in (gj.distance_test, gj.lm_test):
        found = test(MODEL, DATA, fit, restriction)
        close([found.statistic, found.pvalue, found.df], [wald.statistic, wald.pvalue, 1], 1e-7)


def test_small_sample_scales_every_test_as_it_does_walds():
    model = iv_model(vcov="weight", small_sample=True, cov=gj.Cluster("group"))
    fit = model.fit(DATA, ZERO)
    wald = fit.wald(lambda theta: theta[1] - 0.3)
    found = gj.distance_test(model, DATA, fit, lambda theta: theta[1] - 0.3)
    close([found.pvalue, found.df_denominator], [wald.pvalue, fit.clusters - 1], 1e-7)
    assert gj.c_test(model, DATA, fit, 3).df_denominator == fit.clusters - 1


def test_a_nonlinear_restriction_on_nonlinear_moments():
    fit = us_fit()
    z = np.column_stack([np.ones(201), US["growth_lag1"], US["ret_lag1"]])

    def criterion(beta):
        mean = (beta * US["growth"] ** (-1 / beta**2) * US["ret"] - 1) @ z / 201
        return 201 * mean @ np.asarray(fit.weight) @ mean

    found = gj.distance_test(HAC_EULER, US, fit, lambda t: t["gamma"] * t["beta"] ** 2 - 1)
    close(found.statistic, minimize_scalar(criterion, (0.99, 1.01)).fun - fit.criterion, 1e-6)


@pytest.mark.slow
def test_c_by_hand_and_never_negative():
    for seed in range(300):
        data = iv_data(seed, n=25)
        fit = MODEL.fit(data, ZERO)
        weight = np.linalg.inv(np.linalg.inv(fit.weight)[:3, :3])
        trusted = data | {"z": data["z"][:, :3]}
        mean = contributions(trusted, linear_gmm(trusted, weight)).mean(axis=0)
        found = gj.c_test(MODEL, data, fit, "z[3]" if seed % 2 else [-1])
        assert found.statistic >= 0
        close(found.statistic + 1, float(fit.criterion) - 25 * mean @ weight @ mean + 1, 1e-7)


def test_bad_restrictions():
    fit = MODEL.fit(DATA, ZERO)
    with refused("redundant"):
        gj.lm_test(MODEL, DATA, fit, lambda t: [t[0], 2 * t[0]])
    with refused("cannot be met"):
        gj.lm_test(MODEL, DATA, fit, lambda t: jnp.exp(t) + 1)
    with refused("3 restrictions on 2"):
        gj.distance_test(MODEL, DATA, fit, lambda t: [t, t[0]])
    with refused("return a - b"):
        gj.distance_test(MODEL, DATA, fit, lambda t: t[0] == 1)
    with refused("Did you mean 'gamma'"):
        gj.distance_test(HAC_EULER, US, us_fit(), lambda t: t["gama"])


def test_bad_suspects():
    fit = MODEL.fit(DATA, ZERO)
    with refused("no moment 'w'"):
        gj.c_test(MODEL, DATA, fit, ["w"])
    with refused("do not identify"):
        gj.c_test(MODEL, DATA, fit, [1, 2, 3])


def test_a_fit_that_failed_or_is_from_elsewhere():
    fit = MODEL.fit(DATA, ZERO)
    with refused("other data"):
        gj.c_test(MODEL, iv_data(1), fit, [3])
    with refused("another model"):
        gj.influence(iv_model(method="cue"), DATA, fit)
    with refused("converged fit"):
        gj.c_test(MODEL, DATA, MODEL.fit(DATA | {"x": 0 * DATA["x"]}, ZERO, throw=False), [3])
    with refused("one fit"):
        gj.c_test(MODEL, DATA, jax.tree.map(lambda leaf: np.stack([leaf] * 2), fit), [3])
