"""Dynamic panels."""

import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from benchmarks.designs import dynamic_panel
from tests.common import close, numbers, refused

TABLE = pd.DataFrame(dynamic_panel(np.random.default_rng(0), 80, 5))


def panel(table=TABLE, x="x", **options):
    return gj.models.DynamicPanel(table, "y", x, unit="unit", time="time", **options)


def test_one_collapsed_lag_is_anderson_and_hsiao_with_gaps_in_any_order():
    gappy = TABLE.sample(frac=0.9, random_state=0)
    fit = panel(gappy, instruments={"y": (2, 2)}, collapse=True).fit()
    y, x = (gappy.pivot(index="unit", columns="time", values=name).to_numpy() for name in "yx")
    columns = [np.diff(y)[:, 1:], np.diff(y)[:, :-1], np.diff(x)[:, 1:], y[:, :-2]]
    rows = pd.DataFrame(np.reshape(columns, (4, -1)).T).dropna().to_numpy()
    z = rows[:, [3, 2]]
    close(numbers(fit)[:2], np.linalg.solve(z.T @ rows[:, 1:3], z.T @ rows[:, 0]))


def test_time_effects_absorb_a_shock_common_to_a_period():
    tables = (TABLE, TABLE.assign(x=TABLE.x + TABLE.time**2))
    fits = [panel(table, time_effects=True, method="one-step").fit() for table in tables]
    close(numbers(fits[0])[:2], numbers(fits[1])[:2])
    names = list(panel(system=True, time_effects=True).start)
    assert names == ["y_lag1", "x", "const", "period_2", "period_3", "period_4"]


@pytest.mark.slow
def test_system_gmm_covers_and_its_tests_have_their_size():
    rng, outcomes = np.random.default_rng(0), []
    panels = [panel(dynamic_panel(rng, 500, 6), system=True, collapse=True) for _ in range(600)]
    for one in panels:
        # One model serves all: any first weight is valid, and this compiles once.
        fit = panels[0].model.fit(one.data, one.start)
        rho, error = float(fit.params["y_lag1"]), float(fit.std_errors["y_lag1"])
        tests = (fit.j_test, one.ar_test(fit, 2), one.ar_test(fit, 1))
        outcomes.append([abs(rho - 0.5) > 1.96 * error, *(test.pvalue < 0.05 for test in tests)])
    *sizes, power = np.mean(outcomes, axis=0)
    assert all(0.025 < size < 0.08 for size in sizes), sizes
    assert power == 1


def test_more_instruments_than_units():
    with pytest.warns(UserWarning, match="repeat|outnumber") as caught:
        panel(dynamic_panel(np.random.default_rng(0), 20, 10))
    assert "37 instruments outnumber the 20 units" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("table", "phrase"),
    [
        (pd.concat([TABLE, TABLE[3:4]]), "unit 3 has 2 rows for time 0"),
        (TABLE[TABLE.time < 2], "too few periods"),
        (TABLE.assign(x=TABLE.unit), "'x' does not change"),
        (TABLE.astype({"time": str}), "holds text"),
    ],
)
def test_bad_panels(table, phrase):
    with refused(phrase):
        panel(table)
