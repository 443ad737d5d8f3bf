"""Simulated economies in which the truth is known. The benchmarks run longer studies of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import gmmjax as gj

TRUTH = np.array([1.0, 0.5])
LINEAR_IV = gj.models.linear_iv("y", "x", "z")


def linear_iv(
    key: jax.Array,
    slope: Any = 0.5,
    invalid: Any = 0.0,
    *,
    n: int = 1000,
    dependence: str = "rows",
) -> dict[str, jax.Array]:
    """y = 1 + x/2 + u, with heteroskedastic u, endogenous x and three instruments.

    `slope` is their strength, and `invalid` how much the last enters u. Under "clusters" (of 2 to 6
    rows) or "blocks" (an AR(1) of 0.5), instruments and errors are dependent.
    """
    shocks, common = jax.random.normal(key, (2, n, 5))
    group = np.repeat(np.arange(n), 2 + np.arange(n) % 5)[:n]
    if dependence == "clusters":
        shocks = (shocks + common[group]) / 2**0.5
    elif dependence == "blocks":
        shocks = jax.lax.scan(lambda last, e: (0.5 * last + 0.75**0.5 * e,) * 2, common[0], shocks)[
            1
        ]
    z, v, e = shocks[:, :3], shocks[:, 3], shocks[:, 4]
    u = (0.9 * v + 0.19**0.5 * e) * jnp.sqrt(0.75 + 0.25 * z[:, 0] ** 2) + invalid * z[:, 2]
    x = slope * z.sum(axis=1) + v
    return {"y": TRUTH[0] + TRUTH[1] * x + u, "x": x, "z": z, "group": group}


COMMON_MEAN = gj.Instrumented(lambda mean, obs: obs["x"] - mean, (), constant=True)


def three_series(key: jax.Array, n: int = 200) -> dict[str, jax.Array]:
    """Independent, stationary AR(1) series with the coefficient 0.6 and the mean zero."""
    shocks = jax.random.normal(key, (n + 1, 3))
    return {
        "x": jax.lax.scan(lambda last, e: (0.6 * last + e,) * 2, shocks[0] / 0.8, shocks[1:])[1]
    }


def rejections(study: Any, truth: Any, level: float = 0.95) -> tuple[float, float]:
    """How often the last parameter's own interval misses the truth, and how often J rejects."""
    law = stats.norm if study.df is None else stats.t(study.df[study.converged, None])
    gaps = np.abs(study.params - truth) / study.std_errors
    gaps = gaps.reshape(len(study), -1)[study.converged, -1:]
    pvalues = study.j_test.pvalue[study.converged]
    return np.mean(gaps > law.ppf((1 + level) / 2)), np.mean(pvalues < 1 - level)


def dynamic_panel(rng: np.random.Generator, units: int, periods: int) -> dict[str, np.ndarray]:
    """A stationary yᵢₜ = yᵢ,ₜ₋₁/2 + xᵢₜ + αᵢ + εᵢₜ, as a long table."""
    effect, x = rng.standard_normal(units), rng.standard_normal((periods + 30, units))
    y = np.tile(2 * effect, (len(x), 1))
    for t in range(1, len(x)):
        y[t] = 0.5 * y[t - 1] + x[t] + effect + rng.standard_normal(units)
    time, unit = np.indices((periods, units)).reshape(2, -1)
    return {"y": y[-periods:].ravel(), "x": x[-periods:].ravel(), "unit": unit, "time": time}
