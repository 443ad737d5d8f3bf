"""Tables as people have them give the clean result, or an error that names the column."""

import datetime
from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import gmmjax as gj
from tests.common import ZERO, close, clustered, numbers, refused, two_step

RNG = np.random.default_rng(0)
CLEAN = {
    "y": RNG.integers(0, 400, 60) / 4,
    "años de escuela": RNG.integers(0, 100, 60).astype(float),
    "z": RNG.integers(0, 2, 60).astype(float),
}
X = "años de escuela"
MOMENTS = gj.models.linear_iv("y", [X], [X, "z"])
MODEL = gj.GMM(MOMENTS)


def expected(rows=slice(None), **options):
    y, x, z = (column[rows] for column in CLEAN.values())
    design = np.column_stack([np.ones(len(y)), x, z])
    return two_step({"y": y, "x": design[:, :2], "z": design}, **options)


def frame(**changes):
    return pd.DataFrame(CLEAN).assign(**changes)


def untidy():
    dates = pd.date_range("2000", periods=60)
    extra = {"note": "a", "day": dates, "kind": pd.Categorical(["u", "v"] * 30), "gaps": np.nan}
    table = frame(**extra).astype({"y": "Float64", X: "Int8", "z": "boolean"})
    return pd.concat([table, table[["note"]]], axis=1).set_axis(RNG.integers(9, size=60))


TABLES = {
    "untidy": untidy,
    "categorical": lambda: frame().astype("category"),
    "objects": lambda: frame().astype(object),
    "decimals": lambda: frame(y=[Decimal(value) for value in CLEAN["y"]]),
    "float32": lambda: frame().astype(np.float32),
    "arrow": lambda: frame().astype("double[pyarrow]"),
    "big-endian": lambda: {name: column.astype(">f8") for name, column in CLEAN.items()},
    "masked": lambda: {name: np.ma.masked_invalid(column) for name, column in CLEAN.items()},
    "lists": lambda: {name: column.tolist() for name, column in CLEAN.items()},
    "series": lambda: dict(frame().items()),
    "records": lambda: frame().to_records(),
    "periods": lambda: frame().set_axis(pd.period_range("1990Q1", periods=60, freq="Q")),
    "two-level index": lambda: frame(row=range(60)).set_index(["z", "row"]),
    "polars": lambda: pl.DataFrame(CLEAN).with_columns(
        pl.col("y").cast(pl.Decimal(10, 2)), note=pl.lit("a"), day=datetime.date(2000, 1, 1)
    ),
}


@pytest.mark.parametrize("kind", TABLES)
def test_every_container(kind):
    close(numbers(MODEL.fit(TABLES[kind](), np.zeros(2, np.float32))), expected())


@pytest.mark.parametrize("kind", ["csv", "stata", "excel", "parquet"])
def test_every_reader(kind, tmp_path):
    path = tmp_path / f"table.{'xlsx' if kind == 'excel' else kind}"
    getattr(frame().rename(columns={X: "x"}), f"to_{kind}")(path)
    table = getattr(pd, f"read_{kind}")(path).rename(columns={"x": X})
    close(numbers(MODEL.fit(table, [0, 0])), expected())


def spoiled(value, row=3):
    return frame(y=[value if i == row else y for i, y in enumerate(CLEAN["y"])])


@pytest.mark.parametrize(
    ("table", "phrases"),
    [
        (spoiled("1,02"), ["'y' holds text", "'1,02' in row 3"]),
        (spoiled("NA").astype({"y": str}), ["'y' holds text", "'NA' in row 3"]),
        (frame().astype({"y": str}), ["'y' holds numbers as text", "to_numeric"]),
        (frame().rename(columns=str.upper), ["no column", "Did you mean"]),
        (spoiled(np.nan), ["'y'", "1 of 60 rows", "row 3", 'missing="drop"']),
        (spoiled(pd.NA).astype({"y": "Float64"}), ["'y'", "row 3"]),
        (frame(z=np.where(np.arange(60) > 57, np.inf, 1)), ["'z'", "2 of 60", "row 58"]),
        (CLEAN | {"y": np.ma.masked_equal(CLEAN["y"], CLEAN["y"][0])}, ["'y'", "row 0"]),
        (frame(y=pd.date_range("2000", periods=60)), ["'y' holds datetime64"]),
        (pd.concat([frame(), frame()[["z"]]], axis=1), ["Several columns are named 'z'"]),
        (dict(frame().items()) | {"y": frame().y[::-1]}, ["'y'", "different indexes"]),
        (CLEAN | {"y": CLEAN["y"][1:]}, ["'y' has 59", "'z' has 60"]),
        (frame()[:0], ["no rows"]),
        (pl.DataFrame(CLEAN).lazy(), [".collect()"]),
    ],
)
def test_errors_name_the_column(table, phrases):
    with refused(*phrases, error=gj.InputError):
        MODEL.fit(table, ZERO)


def test_one_mask_for_data_and_labels_and_the_table_is_untouched():
    labels = np.array(list("qwertyuiopasdfg"), object)[RNG.integers(15, size=60)]
    table = spoiled(np.nan).assign(firm=np.where(np.arange(60) == 9, None, labels))
    before, kept = table.copy(), np.delete(np.arange(60), [3, 9])
    fit = gj.GMM(MOMENTS, cov=gj.Cluster("firm"), missing="drop").fit(table, ZERO)
    close(numbers(fit), expected(kept, long_run=clustered(labels[kept])))
    assert "2 of 60 rows dropped" in fit.summary()
    pd.testing.assert_frame_equal(table, before)
    with refused("'firm' is missing", "row 9"):
        gj.GMM(MOMENTS, cov=gj.Cluster("firm")).fit(table.assign(y=CLEAN["y"]), ZERO)


@pytest.mark.parametrize("container", [dict, pd.DataFrame, pl.DataFrame])
def test_lags_stay_within_units(container):
    table = container({"unit": np.array(list("abababb")), "x": np.arange(7)})
    lagged = gj.add_lags(table, "x", 2, by="unit")
    assert isinstance(lagged, container)
    found = [list(lagged[name]) for name in ("x", "x_lag1", "x_lag2")]
    assert found == [[4, 5, 6], [2, 3, 5], [0, 1, 3]]


def test_lags_under_jit_and_their_errors():
    assert jax.jit(lambda d: gj.add_lags(d, ["x"], 1))({"x": np.arange(3)})["x_lag1"].tolist() == [
        0,
        1,
    ]
    with refused("Did you mean 'growth'"):
        gj.add_lags({"growth": np.ones(3)}, ["grwth"], 1)
    with refused("fewer lags"):
        gj.add_lags({"x": np.ones(3)}, ["x"], 3)
