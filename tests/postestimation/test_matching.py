"""Things are matched by name, and a fit to the model that gave it."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from tests.common import MEAN, ZERO, close, iv_data, iv_model, numbers, refused, two_step

DATA, RNG = iv_data(), np.random.default_rng(0)


def test_a_list_of_bounds_for_names_in_another_order_is_refused():
    data, ols = {"y": DATA["y"] - 3, "x": DATA["x"][:, 1]}, gj.models.ols("y", "x")
    with refused("by position", "dict by name"):
        gj.GMM(ols, bounds=([0.0, None], None)).fit(data, {"x": 1.0, "const": 0.0})
    fit = gj.GMM(ols, bounds=({"x": 0.0}, None)).fit(data, {"x": 1.0, "const": 0.0})
    close(numbers(fit)[:2], np.polyfit(data["x"], data["y"], 1)[::-1])


def test_returns_may_be_listed_in_two_orders():
    data = dict(zip("fabcd", 1 + RNG.normal(size=(5, 200)) * np.c_[1:6] / 50, strict=True))
    moments = gj.models.linear_sdf(list("dbca"), "f")
    fits = [
        gj.models.hansen_jagannathan(moments, list(order)).fit(data, {"a": 1.0, "b": [0.0]})
        for order in ("dbca", "abcd")
    ]
    close(*(fit.criterion for fit in fits))


def test_labelled_weights_and_targets():
    names = ["c", "a", "b"]
    targets, variances = np.array([0.52, 0.24, 0.13]), np.diag([1.0, 2, 3]) / 1000
    decay = gj.MinimumDistance(lambda rho: {name: rho ** (i + 1) for i, name in enumerate(names)})
    plain = {"targets": targets, "covariance": variances}
    table = pd.DataFrame(variances, names, names)
    labelled = {"targets": pd.Series(targets, names).sort_index(), "covariance": table[::-1]}
    close(*(numbers(gj.GMM(decay).fit(data, 0.3)) for data in (plain, labelled)))
    weights = (variances, table.sort_index())
    close(*(gj.GMM(decay, method="one-step", weight=w).fit(plain, 0.3).params for w in weights))


@pytest.mark.parametrize(
    "change",
    [
        {"weight": "identity"},
        {"weight": np.diag([1.0, 2, 3, 400])},
        {"vcov": "efficient"},
        {"small_sample": True},
        {"bounds": (None, [None, 0.1])},
    ],
    ids=str,
)
def test_a_fit_of_another_model_is_refused(change):
    foreign = replace(iv_model(), **change).fit(DATA, ZERO)
    with refused("another model"):
        gj.bootstrap(iv_model(), DATA, foreign, draws=3, seed=0)


def test_a_parametric_bootstrap_reads_its_simulator_anew():
    def simulate(key):
        return fit.params + jax.random.normal(key, (120,))

    for shift in (0, 5):
        fit = MEAN.fit(DATA["y"] + shift, 0.0)
        draws = gj.bootstrap(
            MEAN, DATA["y"] + shift, fit, draws=99, seed=0, scheme=gj.Parametric(simulate)
        )
        assert abs(draws.params.mean() - fit.params) < 0.03


def test_each_residual_has_its_own_instruments():
    def residuals(theta, obs):
        return {"y": obs["y"] - obs["x"] @ theta[:2], "w": obs["w"] - theta[2]}

    data = DATA | {"few": DATA["z"][:, :2]}
    moments = gj.Instrumented(residuals, {"w": ["few"], "y": ["z"]})
    fit = gj.GMM(moments, cov=gj.Homoskedastic()).fit(data, np.zeros(3))
    assert fit.moment_names[3:] == ["y:z[3]", "w:few[0]", "w:few[1]"]
    first = two_step(DATA, lambda g: DATA["z"].T @ DATA["z"])[:2]
    close(fit.first_step, [*first, DATA["w"].mean()])
    errors = np.c_[DATA["y"] - DATA["x"] @ first, DATA["w"] - DATA["w"].mean()]
    z, equation = np.c_[data["z"], data["few"]], np.array([0, 0, 0, 0, 1, 1])
    close(
        np.linalg.inv(fit.weight), (errors.T @ errors)[equation][:, equation] * (z.T @ z) / 120**2
    )
    with refused("names the residuals 'v'"):
        gj.GMM(gj.Instrumented(residuals, {"v": ["z"]})).fit(data, np.zeros(3))
