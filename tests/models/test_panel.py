"""Dynamic panels."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from tests.common import close, numbers, refused
from tests.designs import dynamic_panel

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


def simulate(key):
    """A stationary AR(1) of 0.5 with unit effects: 500 units and 6 periods."""
    effect, first, *shocks = jax.random.normal(key, (7, 500))
    y = [2 * effect + first / 0.75**0.5]
    for shock in shocks:
        y.append(0.5 * y[-1] + effect + shock)
    time, unit = np.indices((6, 500)).reshape(2, -1)
    return {"y": jnp.concatenate(y), "unit": unit, "time": time}


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_study_of_long_tables_covers_and_each_replication_is_its_own_panel():
    def build(i):
        return panel(
            simulate(jax.random.fold_in(jax.random.key(0), i)), (), system=True, collapse=True
        )

    first = build(0)
    study = gj.monte_carlo(first.model, simulate, first.start, reps=2000, seed=0)
    close(numbers(study)[3], numbers(build(3).fit()), 1e-6)
    missed = np.abs(study.params["y_lag1"] - 0.5) > 1.96 * study.std_errors["y_lag1"]
    assert 0.035 < missed.mean() < 0.075
    assert 0.035 < np.mean(study.j_test.pvalue < 0.05) < 0.07


@pytest.mark.slow
def test_the_ar_tests_have_their_size_and_sign():
    rng = np.random.default_rng(0)
    tables = [dynamic_panel(rng, 300, 6) for _ in range(400)]
    panels = [panel(table, collapse=True) for table in tables]
    fits = [panels[0].model.fit(table, panels[0].start) for table in tables]
    first, second = (
        np.array([one.ar_test(fit, order).z for one, fit in zip(panels, fits, strict=True)])
        for order in (1, 2)
    )
    assert (first < -2).all()
    assert 0.025 < np.mean(np.abs(second) > 1.96) < 0.08


@pytest.mark.parametrize("method", ["one-step", "two-step"])
def test_deviations_and_differences_agree_on_a_balanced_panel(method):
    options = {"instruments": {"x": (1, None)}, "method": method}
    close(*(numbers(panel(transform=t, **options).fit()) for t in ("fod", "difference")), 1e-7)


def test_deviations_with_gaps_by_hand():
    gappy = TABLE.sample(frac=0.9, random_state=1)
    found = panel(gappy, instruments={"y": (2, 2)}, collapse=True, transform="fod")
    y, x = (gappy.pivot(index="unit", columns="time", values=name).to_numpy() for name in "yx")
    rows = []
    for unit in np.stack([y[:, 1:], y[:, :-1], x[:, 1:]], axis=-1):
        complete = unit[np.isfinite(unit).all(axis=1)]
        for t in range(len(complete) - 1):
            later = complete[t + 1 :]
            deviation = (len(later) / (len(later) + 1)) ** 0.5 * (complete[t] - later.mean(axis=0))
            rows.append([*deviation, complete[t, 1]])
    rows, fit = np.array(rows), found.fit()
    z = rows[:, [3, 2]]
    theta = np.linalg.solve(z.T @ rows[:, 1:3], z.T @ rows[:, 0])
    close(numbers(fit)[:2], theta)
    close(found.residuals(fit)["residual"], rows[:, 0] - rows[:, 1:3] @ theta)
    assert f"{len(rows)} unit-periods" in fit.summary()


def test_a_static_model_in_deviations_is_the_within_estimator():
    within = TABLE[["y", "x"]] - TABLE.groupby("unit")[["y", "x"]].transform("mean")
    close(
        panel(lags=0, transform="fod").fit().params["x"],
        within.y @ within.x / (within.x @ within.x),
    )


def test_dates_leave_the_gaps_that_whole_years_do():
    table = pd.DataFrame(dynamic_panel(np.random.default_rng(0), 80, 9)).query("time != 4")
    dated = table.assign(time=pd.to_datetime((2000 + table.time).astype(str)))
    close(numbers(panel(dated.set_index(["unit", "time"])).fit()), numbers(panel(table).fit()))


def test_one_unit_that_starts_early():
    with pytest.warns(UserWarning, match="left out"):
        fit = panel(TABLE[(TABLE.time > 0) | (TABLE.unit == 0)]).fit()
    without = panel(TABLE[TABLE.time > 0]).fit()
    assert abs(fit.params["y_lag1"] - without.params["y_lag1"]) < 0.3 * without.std_errors["y_lag1"]
    assert "left out" in " ".join(fit.summary().split())


def test_an_outside_instrument_and_the_test_of_its_group():
    table = TABLE.assign(d=TABLE.x + np.random.default_rng(1).normal(size=len(TABLE)))
    found = panel(table, instruments={"x": (2, 2), "d": {"style": "standard"}})
    fit = found.fit()
    assert fit.moment_names.count("standard d") == 1
    test = found.difference_in_hansen(fit)["x, GMM-style, lag 2"]
    assert test.df == 3
    assert 0 < test.statistic < fit.j_test.statistic
    for bad in (["d"], {"d": 1}, {"x": None}, {"d": {"stile": "standard"}}):
        with refused("instruments", error=gj.InputError):
            panel(table, instruments=bad)


def test_system_gmm_says_what_it_assumes_and_offers_the_choice():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(dynamic_panel(rng, 2000, 5))
    # Adding a unit's constant to x moves it into the effect, with which x is then correlated.
    table["x"] += rng.normal(size=2000)[table.unit]
    assumed, careful = (
        panel(table, system=True, exogenous_in=e).fit() for e in ("both", "difference")
    )
    assert abs(careful.params["x"] - 1) < 0.05 < abs(assumed.params["x"] - 1)
    assert "'x' must be uncorrelated with the unit effect" in " ".join(assumed.summary().split())
    for label in ("Units", "Instruments", "AR(2) test", "Hansen J test", "clustered by unit"):
        assert label in careful.summary()
    with refused("misspecified", "estimated first weight"):
        panel(vcov="misspecified")


@pytest.mark.slow
def test_the_bootstrap_with_many_instruments():
    crowded = panel(dynamic_panel(np.random.default_rng(0), 36, 9))
    with pytest.warns(UserWarning, match="36 independent terms"):
        fit = crowded.fit()
    draws = gj.bootstrap(crowded.model, crowded.data, fit, draws=19, seed=0)
    assert draws.converged.all()
    assert "multipliers" in draws.scheme
    roomy = panel()
    assert gj.bootstrap(roomy.model, roomy.data, roomy.fit(), draws=3, seed=0).scheme == "rows"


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
