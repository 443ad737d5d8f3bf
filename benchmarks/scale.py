"""Time and peak memory of long runs and large data, each in a process of its own."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import gmmjax as gj
from benchmarks import designs, workloads
from benchmarks.timing import main, measure, resident, target
from benchmarks.workloads import TRUTH


def _alone(
    title: str, function: Callable[..., tuple[Any, float]], *args: Any
) -> tuple[float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, peak = pool.submit(function, *args).result()
    print(f"\n{title}: {seconds:.1f} s, with a peak of {peak / 1e9:.2f} GB in the whole process")
    return seconds, peak / 1e9


def _timed(function: Callable[[], Any], share: float = 1.0) -> tuple[float, float]:
    before = resident()
    found, seconds, _, _ = measure(function)
    assert np.mean(found.converged) >= share
    return seconds, max(before, resident())


def _study(reps: int) -> tuple[float, float]:
    model = gj.GMM(gj.models.crra_euler(["growth_lag1", "ret_lag1"]))

    def simulate(key: Any) -> Any:
        return gj.add_lags(gj.models.lognormal_economy(key, TRUTH, 500), ["growth", "ret"], 1)

    gj.monte_carlo(model, simulate, TRUTH, reps=1000, seed=0)
    return _timed(lambda: gj.monte_carlo(model, simulate, TRUTH, reps=reps, seed=0), 0.9999)


def _draws() -> tuple[float, float]:
    data = workloads.exponential_sample(100_000, 3, 6)
    model = gj.GMM(gj.Instrumented(workloads.exponential_error, "z"))
    fit = model.fit(data, np.zeros(3))
    return _timed(lambda: gj.bootstrap(model, data, fit, draws=1000, seed=0))


def _panel() -> tuple[float, float]:
    table = designs.dynamic_panel(np.random.default_rng(0), 10_000, 10)
    options: Any = {"unit": "unit", "time": "time", "system": True, "time_effects": True}
    return _timed(lambda: gj.models.DynamicPanel(table, "y", "x", **options).fit())


def replications() -> None:
    short, long = (_alone(f"{reps:,} Euler replications", _study, reps) for reps in (10**5, 10**6))
    target("time for ten times the replications", long[0] / short[0], most=11)
    target("the study's peak in GB", long[1], most=1.5)
    print(f"  the peak grew by {(long[1] - short[1]) * 1e3:.0f} MB; the extra results take 40 MB")


def draws() -> None:
    target("the bootstrap's peak in GB", _alone("1,000 draws of 100,000 × 10", _draws)[1], most=2)


def panel() -> None:
    title = "System GMM on 10,000 units and 10 periods"
    target("the panel's peak in GB", _alone(title, _panel)[1], most=2)


if __name__ == "__main__":
    main(replications, draws, panel)
