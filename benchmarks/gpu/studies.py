"""Five runs of many fits, each on samples of 500 rows. A function takes the run's keywords."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gmmjax as gj
from benchmarks.workloads import START, TRUTH, exponential_error

EULER = gj.models.crra_euler(["growth_lag1", "ret_lag1", "growth_lag2", "ret_lag2"])


def economy(key: jax.Array) -> Any:
    return gj.add_lags(gj.models.lognormal_economy(key, TRUTH, 502), ["growth", "ret"], 2)


def cross_section(key: jax.Array, k: int = 10, l: int = 50) -> Any:
    noise = jax.random.normal(key, (500, l + k + 1))
    z, shock = noise[:, :l].at[:, 0].set(1), noise[:, -1]
    x = (z[:, :k] + 0.5 * noise[:, l:-1] + 0.3 * shock[:, None]).at[:, 0].set(1)
    return {"y": jnp.exp(0.1 * x.sum(axis=1) + 0.3 * shock - 0.045), "x": x, "z": z}


def _euler(model: gj.GMM, fits: int, **keywords: Any) -> Any:
    return gj.monte_carlo(model, economy, START, reps=fits, seed=0, **keywords)


def _draws(fits: int, **keywords: Any) -> Any:
    model, data = gj.GMM(EULER), economy(jax.random.key(0))
    return gj.bootstrap(model, data, model.fit(data, START), draws=fits, seed=0, **keywords)


def _many_moments(fits: int, **keywords: Any) -> Any:
    model = gj.GMM(gj.Instrumented(exponential_error, "z"))
    return gj.monte_carlo(model, cross_section, np.zeros(10), reps=fits, seed=0, **keywords)


# Each with its number of lanes.
STUDIES: dict[str, tuple[Callable[..., Any], int]] = {
    "Euler study": (partial(_euler, gj.GMM(EULER)), 1 << 15),
    "its bootstrap": (_draws, 1 << 15),
    "study, HAC()": (partial(_euler, gj.GMM(EULER, cov=gj.HAC())), 1 << 15),
    "study, CUE": (partial(_euler, gj.GMM(EULER, method="cue")), 1 << 15),
    "k = 10, l = 50": (_many_moments, 1 << 9),
}
