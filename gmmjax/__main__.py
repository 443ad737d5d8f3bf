"""The demo: estimate the Euler equation on US data, bootstrap it, and study it by simulation."""

import time

import jax

import gmmjax as gj
from gmmjax.base.arrays import Array, Tree

TRUTH = {"beta": 0.97, "gamma": 2.0}


def pricing_error(theta: Tree, obs: Tree) -> Array:
    return theta["beta"] * obs["growth"] ** -theta["gamma"] * obs["ret"] - 1


def simulate(key: jax.Array) -> Tree:
    return gj.add_lags(gj.models.lognormal_economy(key, TRUTH, n=500), ["growth", "ret"], lags=1)


def show(heading: str, summary: str, began: float) -> float:
    print(f"{heading} ({time.perf_counter() - began:.1f} s, compilation included)\n\n{summary}\n\n")
    return time.perf_counter()


def main() -> None:
    began = time.perf_counter()
    data = gj.add_lags(gj.datasets.us_consumption(), ["growth", "ret"], lags=1)
    euler = gj.Instrumented(pricing_error, ["growth_lag1", "ret_lag1"], constant=True)
    model = gj.GMM(euler, cov=gj.HAC(lags=4))
    fit = model.fit(data, start={"beta": 1.0, "gamma": 1.0})
    began = show("1. The consumption Euler equation on US data, 1959 to 2009", fit.summary(), began)
    draws = gj.bootstrap(model, data, fit, draws=9999, seed=0)
    began = show("2. Its block bootstrap", draws.summary(), began)
    study = gj.monte_carlo(model, simulate, TRUTH, reps=100_000, seed=0)
    show(
        "3. The same estimator in economies where the model is true",
        study.summary(truth=TRUTH),
        began,
    )


if __name__ == "__main__":
    main()
