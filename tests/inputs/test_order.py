"""An index, or a column of lags, can show that the rows are not one series in time order."""

import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.inputs.order import series_caution
from gmmjax.inputs.table import Table

ROWS, RANDOM = 120, np.random.default_rng(0)
X, SHUFFLED = RANDOM.normal(size=ROWS), RANDOM.permutation(ROWS)
DATES, YEARS = pd.date_range("1990", periods=ROWS, freq="MS"), np.arange(1990, 2020)
product = pd.MultiIndex.from_product
PANEL = pd.DataFrame({"x": X}, product([list("abcd"), DATES[:30]], names=["country", "date"]))
SERIES = pd.DataFrame({"x": X}, DATES)


def indexed(index):
    return pd.DataFrame({"x": X}, index)


def caution(data):
    table = Table(data)
    return series_caution(table, [table.schema.index("x")], "HAC", "Sort them.")


DISORDERED = {
    "units and dates": (PANEL, "2 levels ('country', 'date')"),
    "dates and units": (PANEL.swaplevel().sort_index(), "2 levels"),
    "years and firms": (indexed(product([YEARS, range(1, 5)], names=["year", "id"])), "2 levels"),
    "unnamed levels": (indexed(product([range(4), range(30)])), "2 levels"),
    "dates that repeat": (PANEL.droplevel("country"), "30 distinct values"),
    "sorted dates that repeat": (PANEL.droplevel("country").sort_index(), "30 distinct values"),
    "units alone": (PANEL.droplevel("date"), "'country' has only 4"),
    "years that repeat": (indexed(np.tile(YEARS, 4)), "30 distinct values"),
    "shuffled dates": (SERIES.iloc[SHUFFLED], "not sorted"),
    "shuffled periods": (SERIES.to_period().iloc[SHUFFLED], "not sorted"),
    "shuffled years": (indexed(pd.Index(1900 + SHUFFLED, name="Year")), "'Year' is not sorted"),
    "lags by unit": (
        gj.add_lags(PANEL.reset_index(), "x", 1, by="country", time="date"),
        "'x_lag1' comes from other rows",
    ),
    "lags by unit, in a dict": (
        gj.add_lags({"x": X, "firm": np.arange(ROWS) % 4}, "x", 1, by="firm"),
        "'x_lag1' comes from other rows",
    ),
}
ORDERED = {
    "dates": SERIES,
    "the latest first": gj.add_lags(SERIES, "x", 1).iloc[::-1],
    "periods with gaps": SERIES.to_period()[X > -1],
    "trading days": indexed(pd.bdate_range("2020", periods=ROWS, tz="America/New_York")),
    "years and quarters": indexed(product([YEARS, range(1, 5)], names=["year", "quarter"])),
    "the same, unnamed": indexed(product([YEARS, range(1, 5)])),
    "days and hours": indexed(product([DATES[:5], range(24)], names=["date", "hour"])),
    "one unit of a panel": PANEL.loc[["b"]],
    "dates with a regime": indexed([np.where(X > 0, "boom", "bust"), DATES]),
    "two trades at one instant": indexed(DATES[:-1].insert(5, DATES[5])),
    "positions after a sort": indexed(SHUFFLED),
    "positions after a concatenation": indexed(np.arange(ROWS) % 60),
    "dates as text": indexed(DATES.strftime("%b %Y")),
    "lags": gj.add_lags(SERIES, "x", 2),
    "lags around gaps": gj.add_lags(SERIES[X > -1], "x", 1, time="index").dropna(),
    "every fourth row": gj.add_lags(SERIES, "x", 1).iloc[::4],
    "the same of rounded values": gj.add_lags(SERIES.round(), "x", 1).iloc[::4],
    "a plain array": {"x": X},
}


@pytest.mark.parametrize("name", DISORDERED)
def test_what_shows_a_panel_or_a_shuffle(name):
    data, sign = DISORDERED[name]
    assert sign in caution(data)


@pytest.mark.parametrize("name", ORDERED)
def test_a_series_draws_no_caution(name):
    assert caution(ORDERED[name]) is None


def test_blocks_speak_up():
    model = gj.GMM(lambda mean, obs: obs["x"] - mean)
    fit, settings = model.fit(PANEL, 0.0), {"draws": 3, "seed": 0, "scheme": gj.Blocks(4)}
    with pytest.warns(UserWarning, match="gj.Blocks reads the rows as one series"):
        assert "one series" in gj.bootstrap(model, PANEL, fit, **settings).notes[0]
    assert not gj.bootstrap(model, SERIES, fit, **settings).notes
