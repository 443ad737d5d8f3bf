"""Simulated economies in which the truth is known. The tests run short studies of the same ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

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


class BootstrapFigures(NamedTuple):
    coverage: dict[str, float]
    size: float
    power: float


def bootstrap_study(dependence: str, samples: int, draws: int, n: int) -> BootstrapFigures:
    """The slope's coverage by 95% intervals, and how often J rejects at 5%, true or false."""
    cov = {"rows": gj.Robust(), "clusters": gj.Cluster("group"), "blocks": gj.HAC(lags=7)}
    model, scheme = gj.GMM(LINEAR_IV, cov=cov[dependence]), None
    if dependence == "blocks":
        scheme = gj.Blocks(8)
    simulate = jax.jit(lambda key, bad: linear_iv(key, 0.5, bad, n=n, dependence=dependence))

    def resample(seed: int, invalid: float) -> Any:
        data = jax.device_get(simulate(jax.random.key(seed), invalid))
        fit = model.fit(data, TRUTH)
        return gj.bootstrap(model, data, fit, draws=draws, seed=seed, scheme=scheme, progress=False)

    true = [resample(seed, 0.0) for seed in range(samples)]
    false = [resample(samples + seed, 0.5) for seed in range(samples // 5)]
    coverage = {}
    for method in ("studentized", "symmetric", "percentile"):
        lower, upper = np.array([found.conf_int(method=method) for found in true])[..., 1].T
        coverage[method] = np.mean((lower <= TRUTH[1]) & (TRUTH[1] <= upper))
    size, power = (np.mean([found.j_pvalue <= 0.05 for found in runs]) for runs in (true, false))
    return BootstrapFigures(coverage, size, power)


def dynamic_panel(rng: np.random.Generator, units: int, periods: int) -> dict[str, np.ndarray]:
    """A stationary yᵢₜ = yᵢ,ₜ₋₁/2 + xᵢₜ + αᵢ + εᵢₜ, as a long table."""
    effect, x = rng.standard_normal(units), rng.standard_normal((periods + 30, units))
    y = np.tile(2 * effect, (len(x), 1))
    for t in range(1, len(x)):
        y[t] = 0.5 * y[t - 1] + x[t] + effect + rng.standard_normal(units)
    time, unit = np.indices((periods, units)).reshape(2, -1)
    return {"y": y[-periods:].ravel(), "x": x[-periods:].ravel(), "unit": unit, "time": time}
