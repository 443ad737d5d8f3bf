"""Families of hard problems. Each draws data, args and a start for one moment function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter

from benchmarks import classical, workloads

Random = np.random.Generator
Problem = tuple[dict[str, np.ndarray], tuple[Any, ...], np.ndarray]
_ROWS = 100


class Family(NamedTuple):
    moments: Callable[..., Any]
    draw: Callable[[Random], Problem]
    count: int


def _whitened(z: np.ndarray) -> np.ndarray:
    """Instruments for which the identity is the 2SLS weight."""
    return np.linalg.qr(z)[0] * len(z) ** 0.5


def _euler(theta: Any, obs: Any) -> Any:
    return workloads.pricing_error({"beta": theta[0], "gamma": theta[1]}, obs) * obs["z"]


def _economy(rng: Random) -> dict[str, np.ndarray]:
    return workloads.pick(workloads.euler_samples(1, _ROWS, rng.integers(2**32)), 0)


def _weak_euler(rng: Random) -> Problem:
    data = _economy(rng)
    data["z"][:, 1:] += 10 ** rng.uniform(-1, 1) * rng.standard_normal((_ROWS, 4))
    return data | {"z": _whitened(data["z"])}, (), rng.uniform([0.5, -5], [1.5, 10])


def _far_euler(rng: Random) -> Problem:
    return _economy(rng), (), np.array([10 ** rng.uniform(-2, 2), rng.uniform(-200, 200)])


def _exponential(theta: Any, obs: Any) -> Any:
    return (obs["y"] - jnp.exp(obs["x"] @ theta)) * obs["z"]


def _counts(rng: Random, spread: float = 2.0) -> Problem:
    data = workloads.exponential_sample(_ROWS, 3, 5, rng.integers(2**32))
    data["y"] = rng.poisson(np.exp(np.minimum(data["x"] @ rng.normal(0, 0.8, 3), 12))) * 1.0
    return data, (), rng.normal(0, spread, 3)


def _false_model(rng: Random) -> Problem:
    data, _, start = _counts(rng, 1.0)
    data["y"] += 10 ** rng.uniform(0, 2) * (data["z"] @ rng.standard_normal(5))
    return data, (), start


def _rescaled(theta: Any, obs: Any, units: Any, size: Any) -> Any:
    return _exponential(theta / units, obs) * size


def _any_units(rng: Random) -> Problem:
    data, _, start = _counts(rng, 1.0)
    units, size = 10 ** rng.uniform(-8, 8, 3), 10 ** (rng.uniform(-7, 7) + rng.uniform(-1, 1, 5))
    return data, (units, size), start * units


def _logit(theta: Any, obs: Any) -> Any:
    return (obs["y"] - jax.nn.sigmoid(obs["x"] @ theta)) * obs["x"]


def _near_separation(rng: Random) -> Problem:
    x = np.column_stack([np.ones(_ROWS), rng.standard_normal((_ROWS, 2))])
    index = x @ rng.standard_normal(3) * 10 ** rng.uniform(0.3, 1.7)
    return {"x": x, "y": 1.0 * (index > rng.logistic(size=_ROWS))}, (), rng.standard_normal(3)


def _raw_moments(theta: Any, obs: Any) -> Any:
    return obs["x"] ** jnp.arange(1, 5) - jnp.cumprod((theta[0] + jnp.arange(4)) / theta[1])


def _gamma_sample(rng: Random) -> Problem:
    shape, scale = rng.uniform(1, 10), 10 ** rng.uniform(-0.5, 0.7)
    return {"x": rng.gamma(shape, scale, 5 * _ROWS)}, (), np.ones(2)


def _lognormal_moments(theta: Any, obs: Any) -> Any:
    order = jnp.arange(1, 4)
    return obs["x"] ** order - jnp.exp(order * theta[0] + order**2 * theta[1] ** 2 / 2)


def _lognormal_sample(rng: Random) -> Problem:
    return (
        {"x": rng.lognormal(rng.uniform(0, 3), rng.uniform(0.2, 0.6), 500)},
        (),
        np.array([0, 1.0]),
    )


def _error_correction(theta: Any, obs: Any) -> Any:
    speed, slope, level, impact = theta
    gap = obs["y"] - slope * obs["x"] - level
    return (obs["dy"] - speed * gap - impact * obs["dx"]) * obs["z"]


def _cointegrated(rng: Random) -> Problem:
    x = rng.uniform(0, 10) + np.cumsum(rng.normal(0.05, 0.3, 2 * _ROWS + 2))
    gap = lfilter([1], [1, -rng.uniform(0.3, 0.9)], 0.2 * rng.standard_normal(len(x)))
    y = rng.normal(0, 2) + rng.uniform(0.5, 2) * x + gap
    dx, dy = np.diff(x), np.diff(y)
    data = {"y": y[1:-1], "x": x[1:-1], "dx": dx[1:], "dy": dy[1:]}
    z = np.column_stack([np.ones(2 * _ROWS), data["y"], data["x"], data["dx"], dy[:-1]])
    return data | {"z": z}, (), np.zeros(4)


def _classical(function: Callable[[Any], Any], usual: np.ndarray) -> Family:
    """The function as moments whose noise has mean zero, from 1, 10 or 100 times its start."""

    def moments(theta: Any, obs: Any) -> Any:
        return jnp.asarray(function(theta)) + obs["noise"]

    size = len(jax.eval_shape(lambda x: jnp.asarray(function(x)), 1.0 * usual))

    def draw(rng: Random) -> Problem:
        noise = 1e-2 * rng.standard_normal((_ROWS // 2, size))
        start = (usual + 0.1 * rng.standard_normal(len(usual)) * np.where(usual, usual, 1)) * (
            10 ** rng.integers(3)
        )
        return {"noise": np.vstack([noise, -noise])}, (), start

    return Family(moments, draw, 150)


FAMILIES = {
    "Euler, weak instruments": Family(_euler, _weak_euler, 1500),
    "Euler, far starts": Family(_euler, _far_euler, 1200),
    "exponential mean": Family(_exponential, _counts, 1200),
    "false model": Family(_exponential, _false_model, 1200),
    "units from 1e-8 to 1e8": Family(_rescaled, _any_units, 1200),
    "logit near separation": Family(_logit, _near_separation, 1200),
    "raw gamma moments": Family(_raw_moments, _gamma_sample, 300),
    "raw lognormal moments": Family(_lognormal_moments, _lognormal_sample, 300),
    "error correction": Family(_error_correction, _cointegrated, 300),
    **{name: _classical(*entry) for name, entry in classical.FUNCTIONS.items()},
}
