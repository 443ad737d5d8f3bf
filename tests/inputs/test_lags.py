"""Lags and leads, against pandas' own shifts, and periods that units date differently."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gmmjax as gj
from tests.common import close, numbers, refused
from tests.designs import dynamic_panel

RNG = np.random.default_rng(0)
UNIT, WHEN = np.indices((4, 9)).reshape(2, -1)
PANEL = pd.DataFrame({"unit": UNIT, "when": WHEN, "x": RNG.normal(size=36)})
PANEL = PANEL.drop([3, 9, 13, 14, 26]).sort_values(["when", "unit"]).reset_index(drop=True)
CONTAINERS = {
    "pandas": lambda frame: frame,
    "arrays": lambda frame: {name: frame[name].to_numpy() for name in frame},
    "lists": lambda frame: frame.to_dict("list"),
    "series": lambda frame: dict(frame.items()),
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "arrow": lambda frame: pa.table(frame.to_dict("list")),
    "records": lambda frame: frame.to_records(index=False),
}
SHIFTS = {"x": 0, "x_lag1": 1, "x_lead1": -1, "x_lead2": -2}
WAYS = [{}, {"by": "unit"}, {"by": "unit", "time": "when"}, {"time": "when"}]


def case(by=None, time=None):
    """The table to shift, and what pandas makes of it."""
    table = PANEL if by else PANEL[PANEL.unit == 0]
    if time is None:
        grouped = table.groupby("unit").x
        return table, pd.DataFrame({n: grouped.shift(lag) for n, lag in SHIFTS.items()}).dropna()
    grid = table.pivot(index="when", columns="unit", values="x").reindex(range(9))
    dates = table.groupby("unit").when
    inside = table[table.when.between(dates.transform("min") + 1, dates.transform("max") - 2)]
    shifted = {n: grid.shift(lag).to_numpy()[inside.when, inside.unit] for n, lag in SHIFTS.items()}
    return table.sample(frac=1, random_state=0), pd.DataFrame(shifted)


@pytest.mark.parametrize("way", WAYS, ids=str)
@pytest.mark.parametrize("container", CONTAINERS)
def test_leads_follow_the_rules_of_lags(container, way):
    table, expected = case(**way)
    found = gj.add_lags(CONTAINERS[container](table), "x", 1, leads=2, **way)
    for name in SHIFTS:
        np.testing.assert_array_equal(np.array(found[name], float), expected[name])


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_leads_under_jit(way):
    table, expected = case(**way)
    columns = CONTAINERS["arrays"](table)
    found = jax.jit(lambda x: gj.add_lags(columns | {"x": x}, "x", 1, leads=2, **way))(columns["x"])
    for name in SHIFTS:
        np.testing.assert_array_equal(found[name], expected[name])


def test_leads_alone_and_what_cannot_be_done():
    series = {"x": np.arange(5)}
    found = gj.add_lags(series, "x", leads=[3])
    assert {name: list(x) for name, x in found.items()} == {"x": [0, 1], "x_lead3": [3, 4]}
    for options, phrase in [
        ({}, "some lags or leads"),
        ({"lags": 0}, "some lags or leads"),
        ({"leads": -1}, "leads must be"),
        ({"leads": [0]}, "Each lead"),
        ({"leads": 9}, "9 later"),
        ({"lags": 2, "leads": 3}, "2 earlier and 3 later"),
    ]:
        with refused(phrase):
            gj.add_lags(series, "x", **options)


@pytest.mark.parametrize("container", ["pandas", "arrays", "polars", "arrow"])
def test_a_column_of_dates_shows_that_the_newest_row_comes_first(container):
    dates = pd.date_range("2000", periods=6, freq="QE")
    table = pd.DataFrame({"x": range(6), "date": dates, "revised": dates[[3, 1, 2, 0, 5, 4]]})
    for shifts in ({"lags": 1}, {"leads": 1}):
        gj.add_lags(CONTAINERS[container](table), "x", **shifts)
        with pytest.warns(UserWarning, match="'date' are not in time order"):
            gj.add_lags(CONTAINERS[container](table[::-1]), "x", **shifts)


@pytest.mark.parametrize("frequency", ["W", "ME", "BME", "QS", "YE"])
def test_lags_by_row_across_a_missing_period(frequency):
    table = pd.DataFrame(
        {"x": range(30), "date": pd.date_range("2000", periods=30, freq=frequency)}
    )
    gappy = table.drop(17)
    for shifts in ({"lags": 2}, {"leads": [4]}):
        gj.add_lags(table, "x", **shifts)
        for data in (gappy, gappy.set_index("date"), dict(gappy.set_index("date").items())):
            with pytest.warns(UserWarning, match="'date' have gaps"):
                gj.add_lags(data, "x", **shifts)
    gj.add_lags(gappy, "x", 1, time="date")
    gj.add_lags(table.assign(date=pd.bdate_range("2000", periods=30)).drop(17), "x", 1)


def test_a_panel_without_by():
    dated = PANEL.assign(when=pd.to_datetime(PANEL.when, unit="D")).set_index(["when", "unit"])
    gj.add_lags(dated, "x", 1, by="unit")
    with pytest.warns(UserWarning, match="repeat from row to row"):
        gj.add_lags(dated, "x", 1)


def ends(month, periods=6, every=12):
    return pd.date_range(f"2000-{month:02}", periods=periods, freq=f"{every}ME")


YEARS = np.arange(6) * np.timedelta64(31_557_600, "s")
OWN_DATES = {
    "june and december": lambda unit: ends(12 if unit % 5 else 6),
    "every month": lambda unit: ends(1 + unit % 12),
    "one odd firm": lambda unit: ends(12 if unit else 9),
    "first of the month": lambda unit: pd.date_range(
        f"2000-{1 + unit % 9}", periods=6, freq="12MS"
    ),
    "52 or 53 weeks": lambda unit: pd.date_range(
        f"2000-{(12, 5)[unit % 2]}-20", periods=6, freq=f"RE-N-{('DEC', 'MAY')[unit % 2]}-SAT"
    ),
    "winter interviews": lambda unit: (
        np.datetime64("2000-12-30") + YEARS + RNG.integers(-40, 40, 6).astype("timedelta64[D]")
    ),
    "fiscal quarters": lambda unit: ends(1 + unit % 3, every=3),
    "monthly periods": lambda unit: ends(1 + unit % 12).to_period("M"),
    "time zone": lambda unit: ends(12 if unit % 5 else 3).tz_localize("Asia/Tokyo"),
    "days of the week": lambda unit: pd.date_range(f"2024-01-{1 + unit % 5}", periods=6, freq="7D"),
    "closing times": lambda unit: (
        pd.bdate_range("2024-01-03", periods=6) + pd.Timedelta(hours=6 + 5 * (unit % 3))
    ),
}


def own_dates(kind):
    table = pd.DataFrame(dynamic_panel(np.random.default_rng(0), 60, 6))
    dates = [list(OWN_DATES[kind](unit)) for unit in range(60)]
    table["date"] = [dates[unit][t] for unit, t in zip(table.unit, table.time, strict=True)]
    return table.sample(frac=0.9, random_state=0)


@pytest.mark.parametrize("kind", OWN_DATES)
def test_units_with_their_own_dates(kind):
    by_date, by_number = (
        gj.add_lags(own_dates(kind), "y", 1, by="unit", time=time) for time in ("date", "time")
    )
    np.testing.assert_array_equal(by_date.y_lag1, by_number.y_lag1)


def test_a_dynamic_panel_of_fiscal_years():
    table = own_dates("every month")
    by_date, by_number = (
        gj.models.DynamicPanel(table, "y", "x", unit="unit", time=time, time_effects=True)
        for time in ("date", "time")
    )
    fit = by_date.fit()
    close(numbers(fit), numbers(by_number.fit()))
    assert fit.names[-1] == "period_2005"
    assert "2000-01-31 to 2000-12-31 count as the period 2000" in " ".join(fit.summary().split())
    residuals = by_date.residuals(fit)
    assert len(residuals.merge(table, on=["unit", "date"])) == len(residuals)


def test_a_change_of_fiscal_year():
    table = own_dates("june and december")
    moved = table.date.where(
        (table.unit != 5) | (table.time < 3), table.date + pd.DateOffset(months=6)
    )
    with pytest.warns(UserWarning, match="in 1 case, as after a change of fiscal year"):
        gj.add_lags(table.assign(date=moved), "y", 1, by="unit", time="date")
    stub = table.query("unit == 5 and time == 2").assign(date=pd.Timestamp("2002-12-31"))
    with refused("unit 5 has 2 rows for date 2002"):
        gj.add_lags(pd.concat([table, stub]), "y", 1, by="unit", time="date")


def test_dates_that_share_no_periods_stay_as_they_are():
    unit, day = np.nonzero(RNG.random((30, 200)) < 0.15)
    trades = {"unit": unit, "day": day, "date": np.datetime64("2020-01-01") + day, "x": 1.0 * day}
    found = [gj.add_lags(trades, "x", 1, by="unit", time=time) for time in ("date", "day")]
    np.testing.assert_array_equal(found[0]["x_lag1"], found[1]["x_lag1"])
    waves = pd.to_datetime([f"{year}-03-01" for year in range(2000, 2020)] + ["2019-07-19"])
    survey = {"unit": np.repeat([0, 1], 21), "date": np.tile(waves, 2), "x": np.arange(42.0)}
    with pytest.warns(UserWarning, match="taken as consecutive"):
        assert np.isfinite(gj.add_lags(survey, "x", 1, by="unit", time="date")["x_lag1"]).all()


def test_serial_numbers_that_pandas_took_for_nanoseconds():
    table = PANEL.assign(when=pd.to_datetime(36_000 + 365 * PANEL.when + PANEL.unit % 2))
    with pytest.warns(UserWarning, match="not evenly spaced|missing in every row"):
        gj.add_lags(table, "x", 1, by="unit", time="when")


def test_numbers_that_leave_no_unit_two_periods_in_a_row():
    table = pd.DataFrame(dynamic_panel(np.random.default_rng(0), 20, 6))
    table["time"] = 2 * table.time + table.unit % 2
    with pytest.warns(UserWarning, match="'y_lag1' is missing in every row"):
        gj.add_lags(table, "y", 1, by="unit", time="time")
    assert gj.add_lags(table, "y", [2], by="unit", time="time").y_lag2.notna().all()
    with refused("gaps between them", "fiscal year"):
        gj.models.DynamicPanel(table, "y", unit="unit", time="time")


@pytest.mark.parametrize(
    "column",
    [{"date": np.array([f"{2000 + i}-03-31" for i in range(9)])}, {"year": np.arange(2000, 2009)}],
)
@pytest.mark.parametrize("table", [dict, pd.DataFrame, pl.DataFrame])
def test_newest_first_by_text_dates_or_years(column, table):
    data = column | {"x": np.arange(9.0)}
    gj.add_lags(table(data), ["x"], 1)
    with pytest.warns(UserWarning, match="not in time order"):
        gj.add_lags(table({name: values[::-1] for name, values in data.items()}), ["x"], 1)
