"""A panel's Z'y, Z'X and Z'HZ, against matrices that are written out unit by unit."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.models.panel import products
from tests.common import close, numbers
from tests.designs import dynamic_panel

PERIODS = 6
FULL = pd.DataFrame(dynamic_panel(np.random.default_rng(0), 60, PERIODS))
GAPPY = FULL.sample(frac=0.88, random_state=0)


def panel(table, **options):
    return gj.models.DynamicPanel(table, "y", "x", unit="unit", time="time", **options)


def equations_of(complete, transform, system):
    """(date, whether it is in levels, its weights on the periods) for each of a unit's."""
    unit, found = np.eye(PERIODS), []
    for place, t in enumerate(complete):
        later = complete[place + 1 :]
        if transform == "fod" and later:
            scale = (len(later) / (len(later) + 1)) ** 0.5
            found.append((t + 1, False, scale * (unit[t] - unit[later].mean(axis=0))))
        if transform == "difference" and t + 1 in later:
            found.append((t + 1, False, unit[t + 1] - unit[t]))
    return found + [(t, True, unit[t]) for t in complete if system]


def instrument(name, y, x, date, in_levels, weights):
    stem, _, only = name.partition("@")
    if stem in ("x", "const"):
        return weights @ np.nan_to_num(x) if stem == "x" else float(in_levels)
    lag = int(stem[-1])
    if (only and int(only) != date) or stem.startswith("change") != in_levels:
        return 0.0
    series = np.append(np.nan, np.diff(y)) if in_levels else y
    return np.nan_to_num(series[date - lag]) if date >= lag else 0.0


@pytest.mark.parametrize("collapse", [False, True])
@pytest.mark.parametrize("system", [False, True])
@pytest.mark.parametrize("transform", ["difference", "fod"])
def test_with_gaps_in_blocks_of_units(transform, system, collapse, monkeypatch):
    monkeypatch.setattr(products, "_BLOCK_NUMBERS", 1)
    found = panel(GAPPY, transform=transform, system=system, collapse=collapse)
    names, zy, zx, gram = found.model.moments.moment_names, [], [], 0
    grids = (GAPPY.pivot(index="unit", columns="time", values=name).to_numpy() for name in "yx")
    for y, x in zip(*grids, strict=True):
        levels = np.column_stack([y, np.append(np.nan, y[:-1]), x, *[np.ones(PERIODS)] * system])
        complete = np.flatnonzero(np.isfinite(levels).all(axis=1)).tolist()
        if rows := equations_of(complete, transform, system):
            z = np.array([[instrument(name, y, x, *row) for name in names] for row in rows])
            loaded = z.T @ np.array([row[2] for row in rows])
            zy.append(loaded @ np.nan_to_num(y))
            zx.append(loaded @ np.nan_to_num(levels[:, 1:]))
            gram += loaded @ loaded.T
    np.testing.assert_allclose(found.data["zy"], zy, atol=1e-11)
    np.testing.assert_allclose(found.data["zx"], zx, atol=1e-11)
    np.testing.assert_allclose(np.linalg.inv(found.model.weight), gram / len(zy), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "options"),
    [
        (FULL, {}),
        (FULL.sort_values(["unit", "time"]), {"time_effects": True, "instruments": {"x": (1, 2)}}),
        (GAPPY, {"transform": "fod", "system": True, "instruments": {"x": (0, 0)}}),
    ],
)
def test_a_traced_table_gives_the_fit_of_its_own_panel(table, options):
    other = table.assign(y=table.y + np.random.default_rng(1).normal(size=len(table)))
    first, own = panel(table, **options), panel(other, **options).fit()
    columns = {name: other[name].to_numpy() for name in other}
    fit = jax.jit(lambda y: first.model.fit(columns | {"y": y}, first.start))(columns["y"])
    close(numbers(fit), numbers(own), 1e-7)
    assert fit.nobs == own.nobs


def test_the_moments_are_one_vector_that_reads_like_a_dict():
    found = panel(FULL)
    row = {name: column[0] for name, column in found.data.items()}
    theta = {"y_lag1": 0.5, "x": 1.0}
    moments = found.model.moments(theta, row)
    assert len(jax.tree.leaves(moments)) == 1
    assert list(moments) == found.fit().moment_names
    close(moments["y_lag2@2"], (row["zy"] - row["zx"] @ jnp.array([0.5, 1.0]))[1])
    wrapped = gj.GMM(lambda theta, obs: {"inner": found.model.moments(theta, obs)})
    assert wrapped.fit(found.data, found.start).moment_names[0] == "inner.x"
