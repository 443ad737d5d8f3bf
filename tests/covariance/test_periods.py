"""HAC over the periods of a panel, against statsmodels and against sums over all pairs of rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import gmmjax as gj
from gmmjax.covariance.lag_windows import WINDOWS
from gmmjax.resampling.blocks import BlockSampler
from gmmjax.resampling.units import ClusterSampler
from gmmjax.runner.job import key_of, seed_key
from tests.common import close, compiles_nothing, refused

UNITS, PERIODS, START = 9, 30, np.zeros(2)
FORMS = {"pooled": {"time": "t"}, "within": {"time": "t", "by": "unit"}}
both = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
IV = gj.Instrumented(lambda b, obs: obs["y"] - b[0] - b[1] * obs["x"], ["one", "z", "q"])


def persistent(noise, rho=0.5):
    lags = np.subtract.outer(*[np.arange(noise.shape[-1])] * 2)
    return noise @ np.where(lags <= 0, rho ** np.abs(lags), 0)


def _panel():
    random = np.random.default_rng(0)
    z, q, v, e = persistent(random.normal(size=(4, UNITS, PERIODS))).reshape(4, -1)
    unit, t = np.indices((UNITS, PERIODS)).reshape(2, -1)
    numbers = {"y": 1 + z + q + v + e, "x": z + q + v, "z": z, "q": q, "one": 1.0}
    return pd.DataFrame(numbers | {"unit": unit, "t": t, "w": random.uniform(1, 3, len(t))})


BALANCED = _panel()
# Units enter late, no unit has period 11, other cells are missing, and the rows are shuffled.
RAGGED = BALANCED.query("t >= unit and t != 11").sample(frac=0.9, random_state=0)


def model(form, lags=3, options=None, **settings):
    return gj.GMM(IV, cov=gj.HAC(lags, **form, **settings), **options or {})


def rows_at(theta, data):
    return (
        data[["one", "z", "q"]].to_numpy()
        * (data.y - theta[0] - theta[1] * data.x).to_numpy()[:, None]
    )


def pairs(data, form, bandwidth, kernel="bartlett"):
    t, unit = data.t.to_numpy(), data.unit.to_numpy()
    weights = WINDOWS[kernel].weight(np.abs(t - t[:, None]) / float(bandwidth))
    return weights * (unit == unit[:, None]) if "by" in form else weights


def by_pairs(g, *arguments):
    return (g - g.mean(axis=0)).T @ pairs(*arguments) @ (g - g.mean(axis=0)) / len(g)


def numbers(result):
    return np.hstack([result.params, result.std_errors, result.j_test.statistic[..., None]])


@pytest.mark.parametrize("small", [False, True])
@pytest.mark.parametrize("data", [BALANCED, BALANCED.query("t >= unit")], ids=["even", "late"])
@both
def test_against_statsmodels(form, data, small):
    linear = pytest.importorskip("statsmodels.regression.linear_model")
    kind, labels, factor = "hac-groupsum", {"time": data.t.to_numpy()}, "cluster"
    if "by" in form:
        kind, labels, factor = "hac-panel", {"groups": data.unit.to_numpy()}, "hac"
    settings = labels | {"maxlags": 4, "use_correction": small and factor}
    theirs = linear.OLS(data.y, data[["one", "x"]]).fit(cov_type=kind, cov_kwds=settings)
    ours = gj.GMM(gj.models.ols("y", ["x"]), cov=gj.HAC(4, **form), small_sample=small)
    close(ours.fit(data.sample(frac=1, random_state=1), START).vcov, theirs.cov_params(), 1e-9)


@pytest.mark.parametrize("bandwidth", [4, 2.5, 27, "andrews"])
@pytest.mark.parametrize("kernel", WINDOWS)
@both
def test_every_kernel_with_gaps(form, kernel, bandwidth):
    fit = model(form, None, {"method": "one-step"}, kernel=kernel, bandwidth=bandwidth).fit(
        RAGGED, START, throw=False
    )
    g = rows_at(np.asarray(fit.last_iterate), RAGGED)
    close(fit.moment_cov, by_pairs(g, RAGGED, form, fit.bandwidth, kernel))


@pytest.mark.parametrize("prewhite", [False, True])
@pytest.mark.parametrize("rule", ["andrews", "newey-west"])
def test_rules_and_prewhitening_are_those_of_the_series(rule, prewhite):
    settings = {"bandwidth": rule, "prewhite": prewhite}
    fit = model(FORMS["pooled"], None, **settings).fit(BALANCED, START)
    sums = rows_at(np.asarray(fit.params), BALANCED).reshape(UNITS, PERIODS, -1).sum(axis=0)
    close(fit.moment_cov, gj.HAC(**settings).estimate(sums) / UNITS)
    one = BALANCED.query("unit == 0")
    plain = model({}, None, **settings).fit(one, START)
    close(numbers(model(FORMS["within"], None, **settings).fit(one[::-1], START)), numbers(plain))


def test_rules_and_prewhitening_pool_the_units_own_lags():
    def fitted(lags=None, **settings):
        fit = model(FORMS["within"], lags, {"method": "one-step"}, **settings).fit(BALANCED, START)
        g = rows_at(np.asarray(fit.params), BALANCED)
        return fit, (g - g.mean(axis=0)).reshape(UNITS, PERIODS, -1)

    fit, g = fitted()
    now, before, n = g[:, 1:].reshape(-1, 3), g[:, :-1].reshape(-1, 3), UNITS * PERIODS
    lines = [np.polyfit(x, y, 1, full=True) for x, y in zip(before.T, now.T, strict=True)]
    rho, variance = np.array([(line[0][0], line[1][0]) for line in lines]).T
    weights = variance**2 / (1 - rho) ** 4
    alpha = np.average((2 * rho / (1 - rho**2)) ** 2, weights=weights)
    close(fit.bandwidth, 1.1447 * (alpha * n) ** (1 / 3))

    total, lags = g.sum(axis=2), np.arange(1, int(4 * (n / 100) ** (2 / 9)) + 1)
    products = np.array([np.sum(total[:, j:] * total[:, :-j]) for j in lags])
    ratio = 2 * lags @ products / (np.sum(total**2) + 2 * products.sum())
    close(fitted(bandwidth="newey-west")[0].bandwidth, 1.1447 * (ratio**2 * n) ** (1 / 3))

    slopes = np.linalg.lstsq(before, now)[0]
    innovations = (now - before @ slopes) @ np.linalg.inv(np.eye(3) - slopes)
    kernel = pairs(BALANCED.query("t > 0"), FORMS["within"], 3)
    close(fitted(2, prewhite=True)[0].moment_cov, innovations.T @ kernel @ innovations / n)


@both
def test_periods_from_an_index_of_dates(form):
    dated = RAGGED.assign(t=pd.date_range("1990", periods=PERIODS, freq="QE")[RAGGED.t])
    dated, expected = (
        dated.assign(unit="u" + dated.unit.astype(str)),
        model(form).fit(RAGGED, START),
    )
    close(numbers(model(form).fit(dated.set_index(["unit", "t"]), START)), numbers(expected))
    unnamed = dated.set_index("t").rename_axis(None).to_period("Q")
    close(numbers(model(form | {"time": "index"}).fit(unnamed, START)), numbers(expected))


def test_units_may_end_their_years_in_different_months():
    ends = {"year": 1990 + RAGGED.t, "month": 3 + 3 * (RAGGED.unit % 4), "day": 30}
    fiscal, chosen = RAGGED.assign(t=pd.to_datetime(ends)), model(FORMS["within"])
    close(numbers(chosen.fit(fiscal, START)), numbers(chosen.fit(RAGGED, START)))


def test_they_compile_nothing_after_a_first_fit():
    gj.GMM(IV, method="cue").fit(RAGGED, START)
    with compiles_nothing():
        for form in FORMS.values():
            model(form, None, prewhite=True).fit(RAGGED, START)
            gj.k_test(
                model(form), RAGGED, model(form, 3, {"method": "cue"}).fit(RAGGED, START).params
            )


@both
def test_dropped_rows_are_deleted_rows_and_weights_enter_the_moments(form):
    holes = RAGGED.astype(float)
    for place, column in enumerate(["y", "t", "z", *["unit"] * ("by" in form)]):
        holes.iloc[place::17, holes.columns.get_loc(column)] = np.nan
    options, kept = {"obs_weights": "w", "method": "iterated"}, holes.dropna()
    fit = model(form, None, options | {"missing": "drop"}).fit(holes, START)
    close(numbers(fit), numbers(model(form, None, options).fit(kept, START)), 1e-6)
    g = rows_at(np.asarray(fit.params), kept) * (kept.w / kept.w.mean()).to_numpy()[:, None]
    close(fit.moment_cov, by_pairs(g, kept, form, fit.bandwidth))
    with refused("'t' is missing"):
        model(form).fit(holes, START)


@both
def test_cue_and_the_weak_tests_by_hand(form):
    kernel, n = pairs(RAGGED, form, 4), len(RAGGED)

    def criterion(theta):
        g = rows_at(theta, RAGGED)
        return n * g.mean(axis=0) @ np.linalg.solve(by_pairs(g, RAGGED, form, 4), g.mean(axis=0))

    cue, null = model(form, options={"method": "cue"}), np.array([0.9, 1.1])
    fit = cue.fit(RAGGED, START)
    close(fit.params, minimize(criterion, fit.first_step, tol=1e-9).x, 1e-5)
    close(gj.s_test(cue, RAGGED, null).statistic, criterion(null))
    g = rows_at(null, RAGGED)
    weighted = np.linalg.solve(cov := by_pairs(g, RAGGED, form, 4), g.mean(axis=0))
    slopes = [rows_at(null + step, RAGGED) - g for step in np.eye(2)]
    moved = kernel @ (g - g.mean(axis=0)) @ weighted / n
    purged = np.column_stack([d.mean(axis=0) - (d - d.mean(axis=0)).T @ moved for d in slopes])
    score = purged.T @ weighted
    k = n * score @ np.linalg.solve(purged.T @ np.linalg.solve(cov, purged), score)
    close(gj.k_test(cue, RAGGED, null).statistic, k)


@both
def test_influence_is_near_the_change_when_a_row_is_left_out(form):
    fit = (chosen := model(form)).fit(RAGGED, START)
    found = gj.influence(chosen, RAGGED, fit)
    rows = np.arange(0, len(RAGGED), 9)
    changes = [fit.params - chosen.fit(RAGGED.drop(RAGGED.index[i]), START).params for i in rows]
    errors = np.asarray(found)[rows] - changes
    assert np.linalg.norm(errors) < 0.1 * np.linalg.norm(changes)


@pytest.mark.slow
@both
def test_under_jit_and_grad(form):
    data, chosen = {name: RAGGED[name].to_numpy() for name in RAGGED}, model(form, None)

    def fitted(y):
        fit = chosen.fit(data | {"y": y}, START)
        return jnp.append(fit.params, fit.std_errors)

    move = np.random.default_rng(1).normal(size=len(RAGGED))
    value, slope = jax.jit(lambda y: jax.jvp(fitted, (y,), (move,)))(data["y"])
    close(value, fitted(data["y"]))
    close(slope, (fitted(data["y"] + 1e-4 * move) - fitted(data["y"] - 1e-4 * move)) / 2e-4, 1e-5)
    with refused("gj.HAC(time=) cannot be combined with", "traced"):
        jax.jit(chosen.fit)(data, START)


def drawn_by_hand(form, index, kind):
    """Each copy of a unit, or of a period, gets a label of its own."""
    key = key_of(seed_key(3), index)
    if "by" in form:
        counts = ClusterSampler(UNITS, UNITS, (), False).draw(key, None).counts
        column, order = "unit", np.repeat(range(UNITS), np.asarray(counts, int))
    else:
        column, order = "t", np.asarray(BlockSampler(PERIODS, 4, kind).draw(key, None).order)
    copies = (RAGGED[RAGGED[column] == old].assign(**{column: i}) for i, old in enumerate(order))
    return pd.concat(copies)


@pytest.mark.parametrize(
    "settings",
    [{"lags": 3}, {"lags": None, "prewhite": True}, {"lags": None, "bandwidth": "newey-west"}],
    ids=["lags", "prewhitened", "newey-west"],
)
@pytest.mark.filterwarnings("ignore:S is worth about")
@both
def test_a_draw_is_a_fit_of_the_periods_or_units_drawn(form, settings):
    chosen = model(form, options={"small_sample": True}, **settings)
    scheme = None if "by" in form else gj.Blocks(4)
    fit = chosen.fit(RAGGED, START)
    draws = gj.bootstrap(chosen, RAGGED, fit, draws=20, seed=3, scheme=scheme, recenter=False)
    for index in (0, 19):
        close(
            numbers(draws)[index],
            numbers(chosen.fit(drawn_by_hand(form, index, "circular"), START)),
            1e-6,
        )
    assert not draws.notes


def test_the_default_schemes_and_their_recentring():
    pooled, within = (model(form, options={"method": "one-step"}) for form in FORMS.values())
    fit, settings = pooled.fit(RAGGED, START), {"draws": 2, "seed": 3}
    assert "in periods (Politis" in gj.bootstrap(pooled, RAGGED, fit, **settings).scheme
    by_unit = gj.bootstrap(within, RAGGED, within.fit(RAGGED, START), **settings)
    assert by_unit.scheme == "9 clusters of unit"

    expected = BlockSampler(PERIODS, 4, "moving").expected_counts()[RAGGED.t]
    offset = expected @ rows_at(np.asarray(fit.params), RAGGED) / expected.sum()
    drawn = drawn_by_hand(FORMS["pooled"], 1, "moving")
    z, x = drawn[["one", "z", "q"]].to_numpy(), drawn[["one", "x"]].to_numpy()
    left = x.T @ z @ np.linalg.inv(z.T @ z)
    by_hand = np.linalg.solve(left @ z.T @ x, left @ (z.T @ drawn.y - len(z) * offset))
    moving = gj.bootstrap(pooled, RAGGED, fit, scheme=gj.Blocks(4, "moving"), **settings)
    close(moving.params[1], by_hand)


def long_panel(units, periods, common):
    """Regressors and errors are persistent, and share a factor across units if `common`."""
    unit, t = np.indices((units, periods)).reshape(2, -1)

    def simulate(key):
        noise = jax.random.normal(key, (2, units + 1, periods))
        x, e = persistent(noise[:, 1:] + common * noise[:, :1]).reshape(2, -1)
        return {"y": 1 + 0.5 * x + e, "x": x, "unit": unit, "t": t}

    return simulate


@both
def test_a_study_and_a_stack_repeat_single_fits(form):
    chosen, simulate = gj.GMM(gj.models.ols("y", ["x"]), cov=gj.HAC(**form)), long_panel(6, 20, 0)
    samples = [simulate(jax.random.fold_in(jax.random.key(0), i)) for i in range(3)]
    expected = [chosen.fit(sample, START).std_errors for sample in samples]
    study = gj.monte_carlo(chosen, simulate, START, reps=3, seed=0, bootstrap_draws=5)
    close(study.std_errors, expected)
    assert np.isfinite(study.bootstrap_ends).all()
    stack = jax.tree.map(lambda *columns: np.stack(columns), *samples)
    close(gj.fit_many(chosen, stack, START).std_errors, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "units", "periods", "common"),
    [(FORMS["pooled"], 5, 800, 1), (FORMS["within"], 30, 120, 0)],
    ids=FORMS,
)
def test_coverage_on_a_long_panel(form, units, periods, common):
    chosen = gj.GMM(gj.models.ols("y", ["x"]), cov=gj.HAC(**form))
    study = gj.monte_carlo(chosen, long_panel(units, periods, common), START, reps=2000, seed=0)
    covered = np.abs(study.params - np.array([1, 0.5])) < stats.norm.ppf(0.975) * study.std_errors
    assert (covered.mean(axis=0) >= 0.92).all()
    assert (covered.mean(axis=0) <= 0.975).all()


@pytest.mark.parametrize("cov", [gj.HAC(lags=3), gj.HAC(), gj.EWC()], ids=repr)
def test_one_series_speaks_up_on_a_panel_and_not_on_a_series(cov):
    chosen, panel = gj.GMM(IV, cov=cov), BALANCED.set_index(["unit", "t"])
    with pytest.warns(UserWarning, match=r"one series in time order.*gj.HAC\(time="):
        assert "one series in time order" in " ".join(
            str(chosen.fit(panel, START).summary()).split()
        )
    with pytest.warns(UserWarning, match="one series in time order"):
        gj.s_test(chosen, panel, START)
    with pytest.warns(UserWarning, match="one series in time order"):
        cov.estimate(panel[["x", "z"]])
    series = BALANCED.set_axis(pd.date_range("1990", periods=len(BALANCED), freq="MS"))
    assert not chosen.fit(series, START).conventions.notes


def test_the_stability_test_speaks_up():
    chosen, panel = gj.GMM(IV), BALANCED.set_index(["unit", "t"])
    with pytest.warns(UserWarning, match="gj.stability_test reads the rows as one series"):
        gj.stability_test(chosen, panel, chosen.fit(panel, START))


@pytest.mark.parametrize(
    ("attempt", "phrase"),
    [
        (lambda: gj.HAC(by="unit"), "needs time="),
        (lambda: gj.HAC(time="t", by="t"), "another column"),
        (lambda: gj.HAC(time=np.arange(3)), "key of the data"),
        (lambda: gj.HAC(time="t").estimate(np.ones((5, 2))), "holds no periods"),
        (lambda: model({"time": "tt"}).fit(RAGGED, START), "Did you mean 't'"),
        (lambda: model({"time": "t"}, 30).fit(RAGGED, START), "only 30 periods"),
        (lambda: model({"time": "one"}).fit(RAGGED, START), "at least two periods"),
        (lambda: model({"time": "t", "by": "x"}).fit(RAGGED, START), "No unit of 'x' has two"),
        (lambda: model({"time": "t"}, 1).fit(BALANCED.query("t < 3"), START), "3 periods and 3"),
        (lambda: model({"time": "t"}).fit(RAGGED.astype({"t": str}), START), "holds text"),
    ],
)
def test_bad_input(attempt, phrase):
    with refused(phrase):
        attempt()
