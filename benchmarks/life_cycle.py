"""A structural model, in gmmjax or by jit and SciPy's differences. Its last line is the answer."""

import sys

import jax
import numpy as np

from benchmarks.households import START, TRUTH, sample, statistics

HOUSEHOLDS, SIMULATIONS = 400, 2


def simulated(theta: jax.Array, seed: int, size: int) -> jax.Array:
    return jax.vmap(statistics)(sample(theta, jax.random.key(seed), size))


def predict(theta: jax.Array) -> jax.Array:
    return simulated(theta, 0, SIMULATIONS * HOUSEHOLDS).mean(axis=0)


rows = np.asarray(jax.jit(simulated, static_argnums=(1, 2))(TRUTH, 100, HOUSEHOLDS))
targets, covariance = rows.mean(axis=0), (1 + 1 / SIMULATIONS) * np.cov(rows.T) / HOUSEHOLDS

if sys.argv[1] == "gmmjax":
    import gmmjax as gj

    model = gj.GMM(gj.MinimumDistance(predict), method="one-step", weight=np.linalg.inv(covariance))
    fit = model.fit({"targets": targets, "covariance": covariance}, START)
    print(*np.asarray(fit.params), *np.asarray(fit.std_errors), fit.criterion)
else:
    from scipy.optimize import least_squares

    white, compiled = np.linalg.inv(np.linalg.cholesky(covariance)), jax.jit(predict)
    found = least_squares(
        lambda t: white @ (targets - np.asarray(compiled(t))), START, x_scale="jac"
    )
    print(*found.x, *np.diag(np.linalg.inv(found.jac.T @ found.jac)) ** 0.5, 2 * found.cost)
