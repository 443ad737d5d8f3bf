"""Time and peak memory of long runs and large data, each in a process of its own.

The peak is the whole process's, except for a panel.
"""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

import gmmjax as gj
from benchmarks import workloads
from benchmarks.timing import main, measure, resident, target
from benchmarks.workloads import TRUTH
from tests import designs


def _alone(
    title: str, function: Callable[..., tuple[Any, float]], *args: Any
) -> tuple[float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, peak = pool.submit(function, *args).result()
    print(f"\n{title}: {seconds:.1f} s, with a peak of {peak / 1e9:.2f} GB")
    return seconds, peak / 1e9


def _timed(function: Callable[[], Any], share: float = 1.0) -> tuple[float, float]:
    before = resident()
    found, seconds, _, _ = measure(function)
    assert np.mean(found.converged) >= share
    return seconds, max(before, resident())


def _economy(key: jax.Array) -> Any:
    return gj.add_lags(gj.models.lognormal_economy(key, TRUTH, 500), ["growth", "ret"], 1)


def _study(reps: int) -> tuple[float, float]:
    model = gj.GMM(gj.models.crra_euler(["growth_lag1", "ret_lag1"]))

    gj.monte_carlo(model, _economy, TRUTH, reps=1000, seed=0)
    return _timed(lambda: gj.monte_carlo(model, _economy, TRUTH, reps=reps, seed=0), 0.9999)


def _draws() -> tuple[float, float]:
    data = workloads.exponential_sample(100_000, 3, 6)
    model = gj.GMM(gj.Instrumented(workloads.exponential_error, "z"))
    fit = model.fit(data, np.zeros(3))
    return _timed(lambda: gj.bootstrap(model, data, fit, draws=1000, seed=0))


def _panel(units: int) -> tuple[float, float]:
    """After a small panel has compiled the passes. The memory is what the fit adds."""
    options: Any = {"unit": "unit", "time": "time", "system": True, "time_effects": True}

    def fit(table: Any) -> gj.Fit:
        return gj.models.DynamicPanel(table, "y", "x", **options).fit()

    fit(designs.dynamic_panel(np.random.default_rng(0), 500, 10))
    table = designs.dynamic_panel(np.random.default_rng(0), units, 10)
    found, seconds, _, memory = measure(lambda: fit(table))
    assert found.converged
    return seconds, memory


def _nested(reps: int, draws: int | None) -> tuple[float, float]:
    """With no `draws`, a plain bootstrap of as many fits as there are `reps`."""
    model = gj.GMM(gj.models.crra_euler(["growth_lag1", "ret_lag1"]))
    if draws is None:
        data = jax.device_get(_economy(jax.random.key(0)))
        fit = model.fit(data, TRUTH)
        return _timed(lambda: gj.bootstrap(model, data, fit, draws=reps, seed=0), 0.9999)
    run = partial(gj.monte_carlo, model, _economy, TRUTH, seed=0, bootstrap_draws=draws)
    return _timed(lambda: run(reps=reps))


def replications() -> None:
    short, long = (_alone(f"{reps:,} Euler replications", _study, reps) for reps in (10**5, 10**6))
    target("time for ten times the replications", long[0] / short[0], most=11)
    target("the study's peak in GB", long[1], most=1.5)
    print(f"  the peak grew by {(long[1] - short[1]) * 1e3:.0f} MB; the extra results take 40 MB")


def draws() -> None:
    target("the bootstrap's peak in GB", _alone("1,000 draws of 100,000 × 10", _draws)[1], most=2)


def nested() -> None:
    plain = _alone("999,000 draws of one Euler sample", _nested, 999_000, None)
    short, long = (
        _alone(f"{reps:,} samples with 999 draws of each", _nested, reps, 999)
        for reps in (200, 1000)
    )
    target("the nested study's rate over the plain bootstrap's", plain[0] / long[0], least=0.7)
    target("its peak for five times the samples", long[1] / short[1], most=1.1)


def panel() -> None:
    small, large = (
        _alone(f"System GMM on {units:,} units and 10 periods", _panel, units)
        for units in (10**4, 10**5)
    )
    target("time for ten times the units", large[0] / small[0], most=12)
    target("memory for ten times the units", large[1] / small[1], most=12)


def cluster() -> None:
    """How well one client feeds 64 threads, which sleep for as long as an Euler fit takes."""
    from benchmarks.stand_ins import Sleepers

    model, reps = gj.GMM(gj.models.crra_euler(["growth_lag1", "ret_lag1"])), 10**7
    sleepers = Sleepers(2e-4)
    with sleepers.cluster(threads=64) as client:
        run = partial(gj.monte_carlo, model, _economy, TRUTH, seed=0, executor=client)
        seconds = measure(lambda: run(reps=reps))[1]
    print(f"\n{reps:,} replications on 64 stand-in Dask threads: {seconds:.1f} s")
    target("the share of their ideal speed", reps * sleepers.seconds / 64 / seconds, least=0.7)


if __name__ == "__main__":
    main(replications, draws, nested, panel, cluster)
