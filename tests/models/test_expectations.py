"""A ready-made model says when a column is not the quantity that it needs."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.inputs.expectations import Expectation, Quantity, Rescaled
from tests.common import close, numbers, refused

RNG = np.random.default_rng(0)
TRUTH, START = {"beta": 0.97, "gamma": 2.0}, {"beta": 1.0, "gamma": 1.0}
ECONOMY = jax.tree.map(np.asarray, gj.models.lognormal_economy(jax.random.key(0), TRUTH, 400))
GROSS = gj.add_lags(ECONOMY, ["growth", "ret"], 1)
PERCENT = GROSS | {"ret": 100 * (GROSS["ret"] - 1)}
LAGS = ["growth_lag1", "ret_lag1"]
EULER = gj.models.crra_euler(LAGS)

NET = RNG.normal(0.01, 0.05, 600)
BILL = np.abs(np.sin(np.arange(600) / 40) + 0.03 * RNG.normal(size=600))
COLUMNS = [
    (Quantity.GROSS_RETURN, True, 1 + NET),
    (Quantity.GROSS_RETURN, True, np.where(RNG.random(600) < 0.1, 0, 1.1 + NET)),  # defaults
    (Quantity.GROSS_RETURN, True, np.maximum(RNG.normal(-8, 8, 600), 0)),  # an option
    (Quantity.GROSS_RETURN, True, np.sort(RNG.lognormal(-0.5, 1, 600))),
    (Quantity.GROSS_RETURN, True, 1 + 8 * NET),  # levered, and below zero in a few rows
    (Quantity.GROSS_RETURN, True, 1 + BILL / 100),
    (Quantity.GROSS_RETURN, True, np.append(np.nan, 1 + NET)),
    *((Quantity.GROSS_RETURN, False, x) for x in (NET, 100 * NET, 100 + 100 * NET, np.log1p(NET))),
    *((Quantity.GROSS_RETURN, False, BILL * scale) for scale in (0.01, 0.5, 2, 8)),
    (Quantity.GROSS_GROWTH, True, 1 + NET),
    *((Quantity.GROSS_GROWTH, False, x) for x in (NET, 0.02 + NET / 20, 2 + 20 * NET, 500 + BILL)),
    *((Quantity.EXCESS_RETURN, True, x) for x in (NET, 100 * NET, 2 * BILL)),
    (Quantity.EXCESS_RETURN, False, 1 + NET),
    (Quantity.EXCESS_FRACTION, True, 5 * NET),
    (Quantity.EXCESS_FRACTION, False, 100 * NET),
    (Quantity.PORTFOLIO_SHARE, True, 1.5 * BILL),
    (Quantity.PORTFOLIO_SHARE, False, 100 * BILL * (NET > 0.05)),
    (Quantity.PROBABILITY, True, 1.0 * (NET > 0)),
    (Quantity.PROBABILITY, False, 1.0 + (NET > 0)),
]


@pytest.mark.parametrize(("quantity", "plausible", "column"), COLUMNS)
def test_what_a_column_can_be(quantity, plausible, column):
    caution = Expectation(quantity, Rescaled(0)).caution("x", column, stacked=False)
    assert (caution is None) == plausible


@pytest.mark.parametrize(
    ("moments", "start"),
    [
        (EULER, START),
        (gj.models.habit_euler(LAGS), START | {"habit": 0.1}),
        (
            gj.models.epstein_zin_euler(LAGS, market="ret"),
            {"beta": 1, "inverse_eis": 1, "lambda": 1},
        ),
        (gj.models.linear_sdf(["ret", "ret_lag1"], "growth"), {"a": 1.0, "b": 0.0}),
    ],
)
def test_each_model_names_the_column_whether_or_not_the_fit_fails(moments, start):
    model = gj.GMM(moments, solver=gj.GaussNewton(max_steps=2))
    with pytest.warns(UserWarning, match="'ret' runs from -.*needs gross returns"):
        model.fit(PERCENT, start, throw=False)


def test_the_summary_says_it_once_for_all_columns():
    percent = PERCENT | {"ret_lag1": 100 * (GROSS["ret_lag1"] - 1)}
    model = gj.GMM(gj.models.linear_sdf(["ret", "ret_lag1"], "growth"))
    with pytest.warns(UserWarning, match="gross returns") as caught:
        fit = model.fit(percent, {"a": 1.0, "b": 0.0})
    assert len(caught) == 1
    assert "The same goes for 'ret_lag1'" in " ".join(fit.summary().split())


def test_the_error_of_a_failed_fit_begins_with_the_cause():
    with (
        pytest.warns(UserWarning, match="gross growth"),
        refused("Column 'growth'", "gross growth"),
    ):
        gj.GMM(EULER).fit(GROSS | {"growth": np.log(GROSS["growth"])}, START | {"gamma": 1.5})


def test_the_other_models():
    held = {"share": 40 + 100 * NET, "excess": NET[::-1], "y": 1.0 + (NET > 0)}
    start = {"mean": 0.0, "variance": 0.01, "risk_aversion": 1.0}
    with pytest.warns(UserWarning, match="'share' runs from.*share of wealth"):
        gj.GMM(gj.models.portfolio_choice("share", "excess")).fit(held, start, throw=False)
    with pytest.warns(UserWarning, match="'y' runs from 1 to 2"):
        gj.GMM(gj.models.logit("y", "excess")).fit(held, [0.0, 0.0], throw=False)
    priced = gj.models.linear_sdf(["ret", "ret_lag1"], "growth", excess=True)
    with pytest.warns(UserWarning, match="needs excess returns"):
        gj.models.hansen_jagannathan(priced, ["ret", "ret_lag1"]).fit(GROSS, {"b": 0.0})


def converting(convert):
    def residual(theta, obs):
        return jax.jit(EULER.residual)(theta, obs | {"ret": convert(obs["r"])})

    return gj.GMM(replace(EULER, residual=residual))


def test_a_wrapped_model_is_judged_by_what_it_gets():
    data = GROSS | {"r": PERCENT["ret"]}
    right = gj.GMM(EULER).fit(GROSS, START)
    for convert in (lambda r: 1 + r / 100, lambda r: jnp.exp(jnp.log1p(r / 100))):
        close(numbers(converting(convert).fit(data, START)), numbers(right), 1e-6)
    for convert in (lambda r: r, lambda r: r / 100, lambda r: 1 + r):
        with pytest.warns(UserWarning, match="Column 'r'.*gross returns"):
            converting(convert).fit(data, START, throw=False)
    whole = gj.Vectorized(lambda theta, data: jax.vmap(EULER.residual, (None, 0))(theta, data))
    with pytest.warns(UserWarning, match="gross returns"):
        gj.GMM(whole, fixed="gamma").fit(PERCENT, START, throw=False)


def test_one_data_set_of_a_stack():
    def stack(*samples):
        return {name: np.stack([sample[name] for sample in samples]) for name in GROSS}

    gj.fit_many(gj.GMM(EULER), stack(GROSS, GROSS, GROSS), START)
    with pytest.warns(UserWarning, match="'ret' of data set 1 runs from"):
        gj.fit_many(gj.GMM(EULER), stack(GROSS, PERCENT, GROSS), START)


def test_leads_date_an_euler_equation_as_lags_do():
    ahead = gj.add_lags(ECONOMY, ["growth", "ret"], leads=1)
    names, start = {"growth": "growth_lead1", "returns": "ret_lead1"}, START | {"habit": 0.1}
    by_leads = gj.GMM(gj.models.habit_euler(["growth", "ret"], **names), fixed="habit")
    by_lags = gj.GMM(gj.models.habit_euler(LAGS), fixed="habit")
    close(numbers(by_leads.fit(ahead, start))[:2], numbers(by_lags.fit(GROSS, start))[:2])
    with refused("'ret_lead1' is not known"):
        gj.models.crra_euler(["growth_lag1", "ret_lead1"])
    with refused("not finite"):
        by_lags.fit(GROSS, {"beta": 1.0, "gamma": 1.5, "habit": 2.0})
