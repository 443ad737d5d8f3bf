"""A function whose S comes from resampling is tried on shuffled rows, in every kind of call."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.calls.binding import bind_model
from tests.common import close, compiles_nothing, refused, slow

FIRMS, YEARS = 60, 5
ROWS = FIRMS * YEARS
RNG = np.random.default_rng(0)
X, E = RNG.normal(size=(2, ROWS))
FIRM = np.repeat(np.arange(FIRMS), YEARS)
SIZE = RNG.normal(size=FIRMS)
DATA = {
    "y": 1 + 2 * X + SIZE[FIRM] + E,
    "x": X,
    "firm": FIRM,
    "name": np.char.add("f", (FIRM * 7 % FIRMS).astype(str)),
    "year": np.arange(ROWS) % YEARS,
    "dummy": X > 1,
    "rare": np.where(E > 1.7, E, 0),
    "capped": np.minimum(X, 1.5),
}
DESIGN, GRID = np.column_stack([np.ones(ROWS), X]), np.linspace(-3, 3, ROWS)
SHUFFLED = "another value when the (rows|whole clusters) are shuffled.*add_lags"


def model_of(statistic, **options):
    return gj.GMM(gj.Aggregate(lambda theta, data: statistic(data) - theta), **options)


def ranks(values):
    return jnp.argsort(jnp.argsort(values)).astype(float)


ORDERED = {
    "lags": lambda d: jnp.mean(d["y"][1:] * d["y"][:-1]),
    "a running sum": lambda d: jnp.cumsum(d["y"]).std(),
    "a trend": lambda d: jnp.mean(d["y"] * jnp.arange(ROWS)),
    "two halves": lambda d: d["y"][:150].mean() - d["y"][150:].mean(),
    "a panel's layout": lambda d: d["y"].reshape(FIRMS, YEARS).var(axis=1).mean(),
    "a closure's second axis": lambda d: (DESIGN.T @ d["y"])[1],
    "a closure's mask": lambda d: d["y"][X > 0].mean(),
    "a filter": lambda d: jax.lax.scan(lambda s, y: (0.9 * s + y,) * 2, 0.0, d["y"])[1].var(),
    "spells of a dummy": lambda d: jnp.mean((d["dummy"][1:] == 1) & (d["dummy"][:-1] == 0)),
}
UNORDERED = {
    "quantiles": lambda d: jnp.quantile(d["y"], 0.9) - jnp.median(d["y"]),
    "a Gini coefficient": lambda d: jnp.sort(d["rare"]) @ jnp.arange(ROWS) / d["rare"].sum(),
    "ranks with ties": lambda d: jnp.corrcoef(ranks(d["capped"]), ranks(d["y"]))[0, 1],
    "a sort by another column": lambda d: d["y"][jnp.argsort(d["x"])][:30].mean(),
    "a grid as long as the data": lambda d: jnp.mean(jnp.exp(-((d["y"][:, None] - GRID) ** 2))),
    "bins of a count": lambda d: jnp.bincount(jnp.digitize(d["firm"], np.r_[9, 40]), length=3)[1],
    "a share": lambda d: jnp.mean(d["y"] > 0),
    "a dummy": lambda d: jnp.sum(d["y"] * (d["dummy"] == 1)) / d["dummy"].sum(),
    "means by year": lambda d: jax.ops.segment_sum(d["y"], d["year"], YEARS).std(),
    "a lookup by id": lambda d: jnp.mean(d["y"] * jnp.asarray(SIZE)[d["firm"]]),
    "a large mean": lambda d: jnp.mean(d["y"] + 1e9),
    "collinear powers": lambda d: jnp.polyfit(d["x"] + 10, d["y"], 6)[0],
}


@pytest.mark.parametrize("name", ORDERED)
def test_a_function_of_the_order_warns(name):
    with pytest.warns(UserWarning, match=SHUFFLED):
        bound = bind_model(model_of(ORDERED[name]), DATA, 0.0, ())
    assert "shuffled" in bound.estimator.conventions.notes[0]


@pytest.mark.parametrize("cov", [gj.Robust(), *slow(gj.Cluster("firm"))])
@pytest.mark.parametrize("name", UNORDERED)
def test_a_function_that_ignores_the_order_is_quiet(name, cov):
    assert not bind_model(model_of(UNORDERED[name], cov=cov), DATA, 0.0, ()).estimator.spec.cautions


def test_a_dated_series_with_its_lags_made_beforehand_is_quiet():
    frame = pd.DataFrame({"y": np.cumsum(E)}, pd.date_range("1990", periods=ROWS, freq="QS"))
    model = model_of(lambda d: jnp.std(d["y"] - d["y_lag1"]), cov=gj.HAC(lags=2))
    close(model.fit(gj.add_lags(frame, "y", 1), 1.0).std_errors, (2 * ROWS) ** -0.5, 0.2)


def test_rows_in_args_that_the_start_switches_off():
    model = gj.GMM(gj.Aggregate(lambda b, d, x: jnp.mean((d["y"] - b * x) * d["x"])))
    with pytest.warns(UserWarning, match=SHUFFLED):
        bind_model(model, DATA, 0.0, (1e-3 * X,))


def _traced(model):
    return jax.eval_shape(
        lambda data: bind_model(model, data, 0.0, ()).theta,
        {name: column for name, column in DATA.items() if name != "name"},
    )


@pytest.mark.parametrize("name", ["lags", "spells of a dummy", *slow("a closure's mask")])
def test_traced_data_are_replaced_by_made_up_ones(name):
    with pytest.warns(UserWarning, match=SHUFFLED):
        _traced(model_of(ORDERED[name]))


@pytest.mark.parametrize("name", ["a dummy", *slow(*UNORDERED)])
def test_made_up_data_raise_no_false_alarm(name):
    _traced(model_of(UNORDERED[name]))


@pytest.mark.slow
def test_studies_and_the_bootstrap_warn_too():
    def simulate(key):
        return {"y": 5e4 + 1e3 * jax.random.normal(key, (40,))}

    def spells(data):
        return jnp.mean((data["y"][1:] > 5e4) & (data["y"][:-1] > 5e4))

    with pytest.warns(UserWarning, match=SHUFFLED):
        study = gj.monte_carlo(model_of(spells), simulate, 0.0, reps=2, seed=0)
    stack, model = jax.vmap(simulate)(jax.random.split(jax.random.key(0), 2)), model_of(spells)
    with pytest.warns(UserWarning, match=SHUFFLED):
        many = gj.fit_many(model, stack, 0.0)
    first = {"y": stack["y"][0]}
    draws = gj.bootstrap(model, first, model.fit(first, 0.0), draws=2, seed=0)
    assert all("shuffled" in result.summary() for result in (study, many, draws))


def test_later_fits_neither_trace_nor_compile():
    calls = []
    model = model_of(lambda d: calls.append(1) or jnp.median(d["y"]))
    model.fit(DATA, 0.0)
    traces = len(calls)
    with compiles_nothing():
        model.fit(DATA | {"y": E}, 1.0)
    assert len(calls) == traces


def by_sums(d):
    return jnp.mean(
        (d["y"] - jax.ops.segment_sum(d["y"], d["firm"], FIRMS)[d["firm"]] / YEARS) ** 2
    )


def by_dummies(d):
    dummies = d["firm"][:, None] == jnp.arange(FIRMS)
    return jnp.mean((d["y"] - dummies @ (d["y"] @ dummies) / YEARS) ** 2)


WITHIN = DATA["y"].reshape(FIRMS, YEARS).var(axis=1).std() / FIRMS**0.5


@pytest.mark.parametrize(
    ("statistic", "key"),
    [
        (by_sums, "name"),
        pytest.param(by_dummies, "firm", marks=pytest.mark.slow),
        pytest.param(ORDERED["a panel's layout"], "firm", marks=pytest.mark.slow),
    ],
)
def test_a_cluster_drawn_twice_is_two_clusters(statistic, key):
    rows = np.arange(ROWS) if key == "firm" else RNG.permutation(ROWS)
    data = {name: column[rows] for name, column in DATA.items()}
    close(model_of(statistic, cov=gj.Cluster(key)).fit(data, 1.0).std_errors, WITHIN, 0.1)


@pytest.mark.slow
def test_the_bootstrap_relabels_clusters_too():
    model = model_of(by_sums, cov=gj.Cluster("firm"))
    fit = model.fit(DATA, 1.0)
    draws = gj.bootstrap(model, DATA, fit, draws=300, seed=0, recenter=False)
    close(draws.params.std(), WITHIN, 0.15)
    assert abs(draws.params.mean() - fit.params) < 0.2 * WITHIN


def _numbered(ids):
    return lambda d: by_sums(d | {"firm": ids(d["firm"])})


@pytest.mark.parametrize(
    "statistic",
    [
        _numbered(lambda ids: jnp.unique(ids, size=FIRMS, return_inverse=True)[1]),
        _numbered(lambda ids: jnp.searchsorted(np.arange(FIRMS), ids)),
        lambda d: (d["y"] @ jnp.eye(FIRMS)[d["firm"]]).var(),
        lambda d: jnp.bincount(d["firm"], d["y"], length=FIRMS).var(),
        lambda d: d["y"][jnp.lexsort((d["year"], d["firm"]))].reshape(FIRMS, -1).var(1).mean(),
        lambda d: jnp.sum((d["firm"][1:] == d["firm"][:-1]) * d["y"][1:] * d["y"][:-1]),
    ],
)
def test_ids_are_relabelled_however_they_group(statistic):
    signature = bind_model(
        model_of(statistic, cov=gj.Cluster("name")), DATA, 0.0, ()
    ).estimator.signature
    assert signature.behaviour.relabelled == (signature.schema.index("firm"),)


def test_a_whole_number_for_each_cluster_is_no_id():
    data = DATA | {"staff": RNG.permutation(FIRMS)[FIRM]}
    model = model_of(lambda d: d["staff"].mean(), cov=gj.Cluster("firm"))
    close(model.fit(data, 0.0).std_errors, data["staff"].std() / FIRMS**0.5, 0.1)


def test_groups_that_a_resample_would_merge_or_break_warn():
    with pytest.warns(UserWarning, match="groups the rows by 'firm'.*gj.Cluster"):
        bind_model(model_of(by_sums), DATA, 1.0, ())

    def with_lookup(d):
        return by_sums(d) + UNORDERED["a lookup by id"](d)

    with pytest.warns(UserWarning, match="groups the rows by 'firm'.*into the data"):
        bind_model(model_of(with_lookup, cov=gj.Cluster("firm")), DATA, 1.0, ())


DROPPING = model_of(lambda y: y.std(), missing="drop")


def test_rows_cannot_be_dropped_from_many_data_sets():
    stack = np.stack([X, np.where(E > 2, np.nan, X)])
    with refused('missing="drop" cannot be combined with gj.Aggregate', "loop"):
        gj.fit_many(DROPPING, stack, 1.0)
    with refused('missing="drop" cannot be combined with gj.Aggregate'):
        gj.monte_carlo(
            DROPPING, lambda key: jnp.log(jax.random.normal(key, (40,))), 1.0, reps=2, seed=0
        )


@pytest.mark.slow
def test_gaps_in_a_later_replication_are_named():
    def simulate(key, lowest):
        draws = jax.random.normal(key, (40,))
        return jnp.where(draws < lowest, jnp.nan, draws)

    run = {"reps": 20, "seed": 1}
    assert gj.monte_carlo(DROPPING, simulate, 1.0, simulate_args=(-9.0,), **run).converged.all()
    with pytest.warns(UserWarning, match="have missing values.*cannot be combined"):
        gj.monte_carlo(DROPPING, simulate, 1.0, simulate_args=(-2.6,), **run)
