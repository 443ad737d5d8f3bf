"""Answers from other programs, on data that the package may not ship."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from tests.common import ROOT, close, numbers

FOLDER = ROOT.parent / "shared" / "reference"
ABSENT = "../shared/reference is absent, so the answers of R, gretl and xtabond2 are not checked"
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not FOLDER.is_dir(), reason=ABSENT)]


def table(name):
    return pd.read_csv(FOLDER / "data" / f"{name}.csv")


def expected(case):
    cases = json.loads((FOLDER / "cases.json").read_text())
    return next(found["expect"] for found in cases if found["id"] == case)


def assert_matches(fit, case):
    expect = expected(case)
    estimates, errors = np.split(numbers(fit)[:-1], 2)
    assert np.abs((estimates - expect["params"]) / errors).max() < 1e-4
    close([*errors, fit.criterion], [*expect["std_errors"], expect["j_stat"]], 1e-4)


def hall(theta, obs):
    return theta[1] * obs["ewr"] * obs["consrat"] ** (theta[0] - 1) - 1


HALL = gj.Instrumented(hall, ["consrat_l1", "consrat_l2", "ewr_l1", "ewr_l2"], constant=True)


def test_where_other_programs_stop_at_the_start():
    fit = gj.GMM(HALL, method="one-step", weight="identity").fit(table("hall"), [0.5, 0.5])
    assert_matches(fit, "hall-onestep-identity")


def documented_options(program):
    """The options that the manual gives for a program's defaults."""
    page = (ROOT / "docs" / "coming-from.md").read_text()
    row = next(line for line in page.splitlines() if line.startswith(f"| {program} "))
    return eval(f"dict({row.split('|')[-2].strip(' `')})", {"gj": gj})


@pytest.mark.parametrize(
    ("program", "case"),
    [
        ("R", "hall-twostep-qs-andrews-prewhite"),
        ("statsmodels", "hall-twostep-centred"),
        ("linearmodels", "hall-twostep-2sls"),
    ],
)
def test_the_manuals_options_reproduce_each_programs_defaults(program, case):
    assert_matches(gj.GMM(HALL, **documented_options(program)).fit(table("hall"), [0.5, 0.5]), case)


def test_the_manuals_options_reproduce_gretl():
    options, data = documented_options("gretl"), table("hall")
    fit, twin = gj.GMM(HALL, **options).fit(data, [0.5, 0.5]), expected("hall-twostep-bartlett")
    close([*fit.params, fit.criterion], [*twin["params"], twin["j_stat"]], 1e-5)
    # That case's errors are R's. gretl's own come with another asset, first weight and bandwidth.
    options |= {"weight": "2sls", "cov": replace(options["cov"], lags=4)}
    other = {name.replace("vwr", "ewr"): data[name] for name in data if "ewr" not in name}
    assert_matches(gj.GMM(HALL, **options).fit(other, [0.5, 0.5]), "hall-vwr-twostep-bartlett")


@pytest.mark.parametrize(
    ("case", "options"),
    [("onestep", {"method": "one-step"}), ("twostep", {"vcov": "weight"}), ("windmeijer", {})],
)
def test_arellano_and_bonds_employment_equation(case, options):
    x = {"w": [0, 1], "k": 0, "ys": [0, 1]}
    panel = gj.models.DynamicPanel(
        table("empluk"), "n", x, unit="firm", time="year", lags=2, time_effects=True, **options
    )
    assert_matches(panel.fit(), f"empluk-{case}")


def test_system_gmm_as_in_xtabond2():
    def panel(**options):
        x, lags = {"w": [0, 1], "k": [0, 1]}, dict.fromkeys("nwk", (2, None))
        options |= {"unit": "firm", "time": "year", "system": True, "time_effects": True}
        return gj.models.DynamicPanel(table("empluk"), "n", x, instruments=lags, **options)

    first = panel(method="one-step").fit()
    found = [first.params["n_lag1"], first.std_errors["n_lag1"]]
    assert found == pytest.approx([0.9356053, 0.0262951], abs=2e-7)
    fit = (both := panel()).fit()
    levels = both.difference_in_hansen(fit)["levels"]
    assert [fit.j_test.df, levels.df] == [100, 21]
    assert [fit.j_test.statistic, levels.statistic] == pytest.approx([110.70, 26.37], abs=0.005)


def test_iterated_gmm_that_alternates_in_r():
    def moments(theta, obs):
        (mu, variance), x = theta, obs["x"]
        return [mu - x, variance - (x - mu) ** 2, x**3 - mu * (mu**2 + 3 * variance)]

    model = gj.GMM(moments, method="iterated", cov=gj.HAC(bandwidth=3, prewhite=True))
    assert model.fit(table("normal"), [4.0, 3.0], throw=False).status == gj.Status.CYCLING
