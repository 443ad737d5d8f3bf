"""Every consumer of rows honours the mask, the weights and the counts."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gmmjax as gj
from tests.common import MEAN, ZERO, close, iv_data, iv_model, numbers, slow, take

RNG = np.random.default_rng(0)
FACTOR, COUNTS = RNG.normal(size=200), RNG.integers(0, 4, 200)
RETURNS = 1.02 + 0.1 * RNG.normal(size=(200, 4)) + FACTOR[:, None] * [0.02, 0.05, 0.1, 0.2]
SDF_START = {"a": 1.0, "b": [0.0]}


def test_prewhitening_across_gaps():
    x = np.where(RNG.uniform(size=20_000) < 0.4, np.nan, RNG.normal(size=20_000))
    fit = gj.GMM(MEAN.moments, cov=gj.HAC(lags=2, prewhite=True), missing="drop").fit(x, 0.0)
    assert fit.std_errors == pytest.approx(np.nanstd(x) / int(fit.nobs) ** 0.5, rel=0.03)


@pytest.mark.parametrize(
    "hide", [lambda x: x > 0, *slow(jnp.sign, jnp.nan_to_num, lambda x: jnp.fmax(x, 0))]
)
def test_a_missing_value_that_leaves_no_nan_still_drops_its_rows(hide):
    def moments(theta, data):
        z = jnp.column_stack([jnp.ones(199), hide(data["x"][:-1])])
        return z * (data["y"][1:] - z @ theta)[:, None]

    x, y = np.where(COUNTS == 0, np.nan, FACTOR), RETURNS[:, 0]
    fit = gj.GMM(gj.Vectorized(moments), missing="drop").fit({"x": x, "y": y}, ZERO)
    known = np.isfinite(x[:-1])
    close(fit.params, np.polyfit(1.0 * hide(x[:-1][known]), y[1:][known], 1)[::-1])
    assert fit.nobs == known.sum()


def test_the_hansen_jagannathan_weight_counts_rows_as_the_errors_do():
    def fit(data, **options):
        model = gj.models.hansen_jagannathan(gj.models.linear_sdf("r", "f"), "r", **options)
        found = model.fit(data, SDF_START)
        return [*numbers(found)[:2], found.criterion / found.nobs]

    data = {"r": RETURNS, "f": FACTOR, "w": COUNTS}
    close(fit(data, obs_weights="w"), fit(take(data, np.repeat(range(200), COUNTS))), 1e-7)


def test_a_weight_function_sees_only_the_rows_that_count():
    def weight(data):
        return jnp.diag(1 / jnp.max(data["z"] ** 2, axis=0))

    data = iv_data()
    data["y"][7], data["z"][7, 1] = np.nan, 100
    model = gj.GMM(iv_model().moments, weight=weight, missing="drop", method="one-step")
    close(*(numbers(model.fit(d, ZERO)) for d in (data, take(data, np.arange(120) != 7))))


VALUES = [1.0, 1.0, 4.0, 9.0, None, None]


@pytest.mark.parametrize(
    "table",
    [
        pa.Table.from_pandas(pd.DataFrame({"x": pd.Categorical(VALUES)})),
        {"x": pa.array(VALUES).dictionary_encode()},
        {"x": pa.chunked_array([VALUES[:5], VALUES[5:]], pa.float64())},
        pl.DataFrame({"x": [1, 1, 4, 9, None, None]}),
        {"x": np.ma.masked_equal([1, 1, 4, 9, 0, 0], 0)},
    ],
)
def test_nulls_survive_every_container(table):
    fit = gj.GMM(lambda mean, obs: obs["x"] - mean, missing="drop").fit(table, 0.0)
    close([fit.params, fit.nobs], [3.75, 4])


@pytest.mark.parametrize("series", [lambda v: pd.array(v, "Int64"), pl.Series, pa.array, list])
def test_long_labels_beside_a_null_stay_distinct(series):
    labels = series([None] + [2**60 + i % 5 for i in range(19)])
    labels = pd.Series(labels) if isinstance(labels, pd.arrays.IntegerArray) else labels
    model = gj.GMM(lambda mean, obs: obs["x"] - mean, cov=gj.Cluster("id"), missing="drop")
    assert model.fit({"x": FACTOR[:20], "id": labels}, 0.0).clusters == 5
