"""The data that the comparisons run on, and the models as a researcher would write them."""

from typing import Any

import numpy as np

Data = dict[str, np.ndarray]
TRUTH = {"beta": 0.97, "gamma": 2.0}
START = {"beta": 1.0, "gamma": 1.0}


def pricing_error(theta: Any, obs: Any) -> Any:
    return theta["beta"] * obs["growth"] ** -theta["gamma"] * obs["ret"] - 1


def euler_samples(reps: int, n: int = 500, seed: int = 0, lags: int = 2) -> Data:
    """Lognormal economies, (reps, n); z is a constant and the lags of growth and ret."""
    rng = np.random.default_rng(seed)
    rho, mu, sd_growth, sd_ret, burn = 0.6, 0.02, 0.04, 0.05, 50
    shocks = rng.standard_normal((2, reps, n + burn))
    log_growth = np.full((reps, n + burn), mu)
    for t in range(1, n + burn):
        log_growth[:, t] = mu + rho * (log_growth[:, t - 1] - mu) + sd_growth * shocks[0, :, t]
    expected = log_growth - sd_growth * shocks[0]
    jensen = ((TRUTH["gamma"] * sd_growth) ** 2 + sd_ret**2) / 2
    growth = np.exp(log_growth)
    ret = np.exp(TRUTH["gamma"] * expected - np.log(TRUTH["beta"]) - jensen + sd_ret * shocks[1])
    past = [x[:, burn - j : -j] for j in range(1, lags + 1) for x in (growth, ret)]
    z = np.stack([np.ones((reps, n)), *past], axis=-1)
    return {"growth": growth[:, burn:].copy(), "ret": ret[:, burn:].copy(), "z": z}


def exponential_error(theta: Any, obs: Any) -> Any:
    import jax.numpy as jnp  # here, so that a peer's script does not wait for JAX

    return obs["y"] * jnp.exp(-obs["x"] @ theta) - 1


def exponential_sample(n: int, k: int = 10, l: int = 20, seed: int = 0) -> Data:
    """One sample with E[z·(y·exp(-x'θ) - 1)] = 0, endogenous x and θ = 0.1."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((n, l))
    z[:, 0] = 1
    shared = rng.standard_normal(n)
    x = z @ rng.standard_normal((l, k)) / np.sqrt(l) + 0.5 * rng.standard_normal((n, k))
    x += 0.3 * shared[:, None]
    x[:, 0] = 1
    return {"y": np.exp(x @ np.full(k, 0.1) + 0.3 * shared - 0.045), "x": x, "z": z}


def production_error(theta: Any, obs: Any) -> Any:
    """Cobb-Douglas."""
    return obs["output"] / (theta[0] * obs["capital"] ** theta[1] * obs["labour"] ** theta[2]) - 1


def leisure_error(theta: Any, obs: Any) -> Any:
    """An Euler equation in which leisure shifts marginal utility."""
    import jax.numpy as jnp

    shift = jnp.exp(theta[2] * jnp.log(obs["leisure"] / obs["leisure_before"]))
    return theta[0] * (obs["spent"] / obs["spent_before"]) ** -theta[1] * shift * obs["ret"] - 1


def power_samples(reps: int, n: int = 500) -> Data:
    """Samples in which both of those models hold."""
    rng = np.random.default_rng(1)
    z = rng.standard_normal((reps, n, 5))
    z[..., 0] = 1
    shock, first, second, level = 0.1 * rng.standard_normal((4, reps, n))
    a = 0.2 * (z[..., 1] + z[..., 2]) + first + 0.5 * shock
    b = 0.2 * (z[..., 3] - z[..., 4]) + second
    noise, before = np.exp(shock - 0.005), np.exp(level)
    return {
        "z": z,
        "capital": np.exp(a),
        "labour": np.exp(b),
        "output": 1.2 * np.exp(0.3 * a + 0.7 * b) * noise,
        "spent": before * np.exp(a),
        "spent_before": before,
        "leisure": np.exp(b) / before,
        "leisure_before": 1 / before,
        "ret": noise * np.exp(1.5 * a - 0.3 * b) / 0.97,
    }


def pick(samples: Data, index: Any) -> Data:
    return {name: stack[index] for name, stack in samples.items()}
