"""A panel gives the right number, or says why it cannot."""

import pickle
import shutil

import jax
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from tests.common import ROOT, close, numbers, refused
from tests.designs import dynamic_panel

RNG = np.random.default_rng(5)
TABLE = pd.DataFrame(dynamic_panel(np.random.default_rng(0), 80, 6))
TABLE["d"] = TABLE.x + RNG.normal(size=len(TABLE))
TABLE["size"], TABLE["region"] = RNG.lognormal(size=(2, 80))[:, TABLE.unit]
OTHER = pd.DataFrame(dynamic_panel(np.random.default_rng(1), 50, 6))
STANDARD, IN_LEVELS = {"style": "standard"}, {"style": "standard", "equations": "levels"}


def panel(table=TABLE, x="x", **options):
    return gj.models.DynamicPanel(table, "y", x, unit="unit", time="time", **options)


def said(fit):
    return " ".join(fit.summary().split())


def test_an_empty_list_keeps_a_regressor_from_instrumenting_itself():
    y, x, d = (np.diff(TABLE.pivot(index="unit", columns="time", values=name)) for name in "yxd")
    fit = panel(lags=0, instruments={"x": [], "d": STANDARD}).fit()
    close(fit.params["x"], (d * y).sum() / (d * x).sum())
    lagged = panel(instruments={"y": (), "d": STANDARD | {"lags": (1, 1)}}).fit()
    assert lagged.moment_names == ["x", "standard d_lag1"]
    with refused("empty list for 'X'", "'x'"):
        panel(instruments={"X": []})
    with refused("0 instruments for the 1 parameters"):
        panel(lags=0, instruments={"x": []})


@pytest.mark.parametrize("transform", ["difference", "fod"])
@pytest.mark.parametrize("noise", [0, 1])
def test_a_column_that_never_changes_gives_no_instrument(transform, noise):
    divisor = 3.0 + noise * TABLE.time
    table = TABLE.assign(size=TABLE["size"] / divisor * divisor).sample(frac=0.95, random_state=0)
    with pytest.warns(UserWarning, match="give no instrument.*size, standard"):
        found = panel(table, instruments={"size": STANDARD}, transform=transform)
    close(numbers(found.fit()), numbers(panel(table, transform=transform).fit()))
    with refused("0 instruments", "never changes"):
        panel(table, lags=0, instruments={"x": [], "size": STANDARD}, transform=transform)
    with refused("'size' does not change"):
        panel(table, ["x", "size"], transform=transform)


@pytest.mark.parametrize("options", [{"exogenous_in": "difference"}, {"instruments": {"size": []}}])
def test_a_regressor_that_never_changes_needs_an_instrument_in_levels(options):
    with pytest.warns(UserWarning, match="'size' never changes within a unit"):
        found = panel(x=["x", "size"], system=True, **options)
    assert "'size' never changes" in said(found.fit())
    for column in ("size", "region"):
        advised = options | {"instruments": {"size": [], column: IN_LEVELS}}
        panel(x=["x", "size"], system=True, **advised)
    assert "('size') needs it" in said(panel(x=["x", "size"], system=True).fit())


def test_units_have_no_order_in_which_to_look_for_a_break():
    found = panel()
    for data in (TABLE, found.data):
        with refused("gj.stability_test", "DynamicPanel", "rows are units"):
            gj.stability_test(found.model, data, found.fit())


def test_a_table_of_other_units_gets_the_fit_of_its_own_panel():
    first, own = panel(), panel(OTHER)
    close(numbers(first.model.fit(OTHER, first.start)), numbers(own.fit()))
    close(numbers(first.model.fit(TABLE[::-1], first.start)), numbers(first.fit()))
    with pytest.warns(UserWarning, match="first weight is still that panel's"):
        first.model.fit(own.data, first.start)
    with refused("another panel", "11 instruments"):
        first.model.fit(panel(collapse=True).data, first.start)


def test_a_table_of_other_periods():
    first = panel(time_effects=True)
    with pytest.warns(UserWarning, match="periods are 2010 to 2015, and the model's 0 to 5"):
        fit = first.model.fit(TABLE.assign(time=TABLE.time + 2010), first.start)
    close(numbers(fit), numbers(first.fit()))
    with refused("has 5 periods", "has 6"):
        first.model.fit(TABLE[TABLE.time < 5], first.start)
    late = TABLE.assign(x=TABLE.x.where(TABLE.time < 5))
    shorter = panel(late, time_effects=True)
    with refused("other time effects", "'5'"):
        shorter.model.fit(TABLE, shorter.start)
    with pytest.warns(UserWarning, match="offers 11 instruments, and the model uses 7"):
        panel(late).model.fit(TABLE, panel(late).start)


def test_a_table_that_lacks_some_of_the_instruments():
    late = TABLE.assign(y=TABLE.y.where(TABLE.time > 0))
    first = panel()
    with refused("'y_lag2@2'", "absent"):
        first.model.fit(late, first.start)
    # No unit has both the first period and the third, which shows even under a trace.
    rotating = TABLE[TABLE.time != 2 * (TABLE.unit % 2)]
    columns = {name: rotating[name].to_numpy() for name in rotating}
    with refused("'y_lag2@2'", "absent"):
        jax.eval_shape(lambda y: first.model.fit(columns | {"y": y}, first.start), columns["y"])
    with pytest.warns(UserWarning, match="absent"):
        fit = panel(method="one-step").model.fit(late, first.start)
    close(numbers(fit)[:4], numbers(panel(late, method="one-step").fit())[:4])


def test_a_group_that_alone_identifies_has_no_test():
    found = panel(collapse=True, instruments={"d": STANDARD})
    assert "y, GMM-style, lag 2 on" in found.difference_in_hansen(found.fit())
    found = panel(collapse=True)
    assert list(found.difference_in_hansen(found.fit())) == [
        "regressors that instrument themselves"
    ]


def test_the_last_releases_checkpoint_resumes_on_its_own_data_alone(tmp_path):
    time, unit = np.indices((6, 80)).reshape(2, -1)
    y, x = np.random.default_rng(0).normal(size=(2, 480))

    def draws(y, **options):
        found = panel({"y": y, "x": x, "time": time, "unit": unit}, transform="fod")
        return gj.bootstrap(found.model, found.data, found.fit(), draws=8, seed=0, **options)

    path = shutil.copy(ROOT / "tests" / "saved" / "v2-panel-checkpoint.npz", tmp_path)
    with refused("another run"):
        draws(y + 0.01 * x, checkpoint=path)
    close(numbers(draws(y, checkpoint=path)), numbers(draws(y)), 1e-6)


def test_a_panel_can_be_pickled():
    found = panel(system=True)
    assert pickle.loads(pickle.dumps(found)).fit().summary() == found.fit().summary()
