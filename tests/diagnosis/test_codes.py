"""A code for missing values that repeats is named, and ordinary columns are left in peace."""

import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from tests.common import MEAN, close

RNG = np.random.default_rng(0)
RETURNS, INCOME = RNG.normal(1, 8, 400).round(2), RNG.lognormal(10, 1, 400).round()
AGE = RNG.integers(18, 91, 400).astype(float)


def coded(column, *codes, rows=40):
    column = column.copy()
    column[5 : 5 + rows] = np.resize(codes, rows)
    return column


@pytest.mark.parametrize(
    ("column", "codes", "rows"),
    [
        (RETURNS, [-99.99], 72),
        (RETURNS, [-99.99], 300),
        (RETURNS, [-999, -99.99], 10),
        (RETURNS, [-999], 2),
        (AGE, [9999], 3),
        (AGE, [999, 998], 8),
        (INCOME, [9999999], 20),
        (INCOME, [-9], 20),
        (AGE % 2, [9], 20),
        (RETURNS.astype(np.float32), [-99.99], 20),
    ],
    ids=range(10),
)
def test_a_repeated_code_is_named_and_dropping_it_works(column, codes, rows):
    data = coded(column, *codes, rows=rows)
    with pytest.warns(UserWarning, match=f"{codes[0]}.* in {rows} of 400 rows, first in row 5"):
        assert "a code for a missing value" in " ".join(MEAN.fit(data, 0.0).summary().split())
    cleaned = coded(column, np.nan, rows=rows)
    fit = gj.GMM(MEAN.moments, missing="drop").fit(cleaned, 0.0)
    close(fit.params, np.nanmean(cleaned.astype(float)))


def test_a_code_in_an_instrument_and_in_a_failed_fit():
    data = {"y": RETURNS, "z": np.c_[RETURNS, coded(AGE, -999)]}
    model = gj.GMM(gj.Instrumented(lambda t, obs: obs["y"] - t, "z"))
    with pytest.warns(UserWarning, match=r"'z' \(entry 1\) holds -999"):
        model.fit(data, 0.0)
    with pytest.raises(gj.EstimationError, match=r"logarithm of the negative.*holds -999"):
        gj.GMM(lambda t, x: jnp.log(x) - t).fit(coded(AGE, -999), 0.0)


def test_ordinary_columns_draw_no_warning():
    columns = [
        *(np.minimum(INCOME, cap) for cap in (9999, 99999)),
        np.clip(RETURNS * 500, -9999, 9999),
        np.minimum(AGE + 20, 99),
        np.minimum(RNG.poisson(5, 400), 9),
        np.where(AGE > 80, INCOME, 0),
        AGE > 85,
        99.0 * (AGE > 85),
        RNG.integers(-9, 10, 400),
        RNG.integers(1, 100, 400),
        RNG.choice([0.99, 1.99, 2.99, 9.99], 400),
        *np.minimum(100 * RNG.pareto(1.5, (100, 400)), 999),
    ]
    assert not any(MEAN.fit(1.0 * column, 0.0).conventions.notes for column in columns)


@pytest.mark.parametrize(
    "seen", [lambda o: o["x"] != -999, lambda o: o["x"] > 0, lambda o: o["ok"]]
)
def test_a_code_that_the_function_masks_draws_no_warning(seen):
    data = {"x": coded(AGE, -999), "ok": coded(AGE, -999) > 0}
    fit = gj.GMM(lambda t, obs: jnp.where(seen(obs), obs["x"] - t, 0)).fit(data, 0.0)
    close(fit.params, data["x"][data["ok"]].mean())
    assert not gj.GMM(lambda t, o: o["x"] - t, obs_weights="ok").fit(data, 0.0).conventions.notes
