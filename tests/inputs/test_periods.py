"""One reading of time, for lags and for panels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gmmjax as gj
from tests.common import refused

PLACES = np.array([0, 1, 2, 3, 5, 6, 7, 10, 11, 12])
CLOCKS = {
    "whole": 1990 + PLACES,
    "every fifth year": 1950 + 5 * PLACES,
    "quarters as fractions": 2000 + PLACES / 4,
    "rounded months": np.round(2000 + PLACES / 12, 2),
    **{
        f: pd.date_range("2000-01-03", periods=13, freq=f)[PLACES]
        for f in "YS QE ME BME W D B h".split()
    },
    "summer time": pd.date_range("2020-03-25", periods=13, tz="Europe/London")[PLACES],
    "periods": pd.period_range("2000Q3", periods=13, freq="Q")[PLACES],
    "dates": pd.date_range("2000", periods=13, freq="MS")[PLACES].date,
}
LAGGED = [0, 1, 2, np.nan, 5, 6, np.nan, 10, 11]


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_period_without_a_row_is_a_gap(clock):
    table = pd.DataFrame({"x": PLACES, "when": CLOCKS[clock]}).sample(frac=1, random_state=0)
    for given_as in (table, table.set_index("when")):
        lagged = gj.add_lags(given_as, "x", 1, time="when")
        np.testing.assert_array_equal(lagged["x_lag1"].astype(float), LAGGED)


@pytest.mark.parametrize("container", [dict, pd.DataFrame, pl.DataFrame])
@given(st.permutations(range(20)))
def test_any_order_of_a_panels_rows(container, order):
    unit, when = np.repeat([0, 1], 10)[order], np.tile(PLACES, 2)[order]
    table = container({"unit": unit, "when": when, "x": 100.0 * unit + when})
    lagged = gj.add_lags(table, "x", 1, by="unit", time="when")
    np.testing.assert_array_equal(
        np.array(lagged["x_lag1"], float), np.add.outer(LAGGED, [0, 100]).ravel()
    )


@pytest.mark.parametrize(
    ("when", "phrase"),
    [
        ([20013, 20014, 20021, 20022], "codes for a year and a quarter"),
        ([200111, 200112, 200201, 200202], "codes for a year and a month"),
        (["2001Q1", "2001Q2", "2001Q3", "2001Q4"], "holds text"),
        ([1, 2, 2, 3], "2 rows for when 2"),
        ([1, 2, np.nan, 3], "missing in row 2"),
    ],
)
def test_time_that_cannot_be_read(when, phrase):
    with refused(phrase):
        gj.add_lags(pd.DataFrame({"x": range(4), "when": when}), "x", 1, time="when")


def test_irregular_dates_are_consecutive_and_an_unsorted_index_is_noticed():
    waves = pd.to_datetime(["2001-03-04", "2001-11-20", "2003-02-11", "2003-06-30"])
    table = pd.DataFrame({"x": range(4)}, waves)
    with pytest.warns(UserWarning, match="taken as consecutive"):
        assert gj.add_lags(table, "x", 1, time="index")["x_lag1"].tolist() == [0, 1, 2]
    with pytest.warns(UserWarning, match="not in time order"):
        gj.add_lags(table[::-1], "x", 1)
