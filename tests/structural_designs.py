"""Structural models with a known truth, written as a researcher would. The tests use them too."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import gmmjax as gj

Data = dict[str, jax.Array]


class Design(NamedTuple):
    model: gj.GMM
    simulate: Callable[[jax.Array], Data]
    truth: np.ndarray
    start: np.ndarray


def firms(key: jax.Array, n: int = 1000) -> Data:
    """Two years of each firm. Productivity is an AR(1), which materials reveal."""
    e = jax.random.normal(key, (8, n))
    productivity = jnp.stack([e[0], 0.7 * e[0] + 0.5 * e[1]])
    wage = jnp.stack([e[2], 0.8 * e[2] + 0.6 * e[3]])
    capital = jnp.stack([e[4], 0.6 * e[4] + 0.3 * e[0] + 0.8 * e[5]])
    labour = 0.4 * productivity - wage
    planned = 0.6 * labour + 0.4 * capital + productivity
    columns = {"y": planned + 0.5 * e[6:], "l": labour, "k": capital, "m": planned + 0.3 * wage}
    return {name: column.T for name, column in columns.items()} | {"w": wage.T}


def _proxies(firm: Data) -> jax.Array:
    return jnp.stack([jnp.ones_like(firm["m"]), firm["k"], firm["m"], firm["w"]], axis=-1)


def _second_stage(theta: jax.Array, planned: jax.Array, firm: Data) -> jax.Array:
    """θ is the elasticities of labour and capital, and productivity's persistence."""
    before, now = planned - theta[0] * firm["l"] - theta[1] * firm["k"]
    z = jnp.array([firm["k"][1], firm["l"][0], firm["k"][0], planned[0], firm["w"][1]])
    return (now - theta[2] * before) * z


def production(theta: jax.Array, data: Data) -> jax.Array:
    """Ackerberg, Caves and Frazer's (2015) two stages, the first of them inside."""
    x = _proxies(data).reshape(-1, 4)
    planned = x @ jnp.linalg.solve(x.T @ x, x.T @ data["y"].ravel())
    return jax.vmap(_second_stage, (None, 0, 0))(theta, planned.reshape(-1, 2), data).mean(axis=0)


def stacked_production(theta: jax.Array, firm: Data) -> list[jax.Array]:
    """The same, with the first stage's four coefficients at the end of θ."""
    planned = _proxies(firm) @ theta[3:]
    return [_second_stage(theta, planned, firm), (firm["y"] - planned) @ _proxies(firm)]


COVARIATE = np.random.default_rng(0).standard_normal(1000)


def choices(theta: jax.Array, key: jax.Array) -> Data:
    gain = theta[0] + theta[1] * COVARIATE + jax.random.normal(key, COVARIATE.shape)
    return {"x": COVARIATE, "y": gain > 0}


def choice_statistics(person: Data) -> jax.Array:
    return person["y"] * person["x"] ** jnp.arange(3)


def endogenous(key: jax.Array, n: int = 1000) -> Data:
    e = jax.random.normal(key, (5, n))
    x = e[:3].sum(axis=0) + 0.5 * e[3] + e[4]
    return {"x": x, "z": e[:3].T, "y": 1 + 2 * x + e[3]}


def below_median(theta: jax.Array, obs: Data) -> jax.Array:
    return (obs["y"] <= theta[0] + theta[1] * obs["x"]) - 0.5


def moving_average(theta: jax.Array, key: jax.Array, n: int = 1000) -> Data:
    shocks = theta[1] * jax.random.normal(key, (n + 4,))
    return gj.add_lags({"y": shocks[1:] + theta[0] * shocks[:-1]}, "y", 3)


def autoregression(data: Data) -> jax.Array:
    """The coefficients of an AR(3), and the spread of its residuals."""
    x = jnp.column_stack([data["y_lag1"], data["y_lag2"], data["y_lag3"]])
    slopes = jnp.linalg.solve(x.T @ x, x.T @ data["y"])
    return jnp.append(slopes, jnp.std(data["y"] - x @ slopes))


def incomes(theta: jax.Array, key: jax.Array, n: int = 1000) -> Data:
    return {"income": jnp.exp(theta[0] + theta[1] * jax.random.normal(key, (n,)))}


def quantiles(data: Data) -> jax.Array:
    return jnp.quantile(data["income"], jnp.array([0.25, 0.5, 0.75]))


def _simulated(
    statistics: Callable[[Data], jax.Array],
    simulate: Callable[[jax.Array, jax.Array], Data],
    truth: list[float],
    start: list[float],
    aggregate: bool,
    **options: object,
) -> Design:
    model = gj.GMM(gj.Simulated(statistics, simulate, aggregate=aggregate), **options)
    return Design(model, lambda key: simulate(np.array(truth), key), *np.array([truth, start]))


_BY_VALUES = gj.DerivativeFree()
DESIGNS = {
    "production function": Design(
        gj.GMM(gj.Aggregate(production)), firms, np.array([0.6, 0.4, 0.7]), np.full(3, 0.5)
    ),
    "probit": _simulated(
        choice_statistics, choices, [0.3, 0.8], [0.0, 0.5], False, solver=_BY_VALUES
    ),
    "median IV": Design(
        gj.GMM(gj.Instrumented(below_median, "z", constant=True), solver=_BY_VALUES),
        endogenous,
        np.array([1.0, 2.0]),
        np.array([0.5, 1.5]),
    ),
    "indirect inference": _simulated(
        autoregression, moving_average, [0.5, 1.0], [0.2, 0.8], True, cov=gj.HAC()
    ),
    "quantiles": _simulated(quantiles, incomes, [1.0, 0.5], [0.5, 0.8], True, solver=_BY_VALUES),
}
