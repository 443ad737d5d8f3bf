"""`make bench`: whole public calls from NumPy input, against peers in the same run.

"first call" is what the first call took beyond a later one: for gmmjax, tracing and compiling.
"""

import json
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gmmjax as gj
from benchmarks import peers, workloads
from benchmarks.papers import hhy_monte_carlo
from benchmarks.timing import (
    as_rows,
    compile_bytecode,
    duration,
    in_turns,
    last_line,
    main,
    require_agreement,
    target,
)
from benchmarks.workloads import START, TRUTH, Data, pick, pricing_error
from gmmjax.base.memory import memory_limit

EULER = gj.Instrumented(pricing_error, "z")
Contender = tuple[Callable[[], Any], int]


def many(model: gj.GMM, samples: Data, start: Any = START) -> Contender:
    return partial(gj.fit_many, model, samples, start, progress=False), len(samples["z"])


def loop(fit: Callable[[Data], np.ndarray], samples: Data, count: int) -> Contender:
    return lambda: np.array([fit(pick(samples, i)) for i in range(count)]), count


def euler() -> None:
    samples = workloads.euler_samples(8192)
    contenders = {
        "gmmjax": many(gj.GMM(EULER), samples),
        "SciPy": loop(peers.scipy_euler, samples, 200),
        "statsmodels": loop(peers.statsmodels_euler, samples, 50),
    }
    if limit := peers.c_euler(samples):
        contenders["C"] = limit, 8192
    found = in_turns("fit_many: 8,192 Euler samples, n = 500", contenders)
    ours = found["gmmjax"]
    require_agreement("SciPy", as_rows(ours.answer), found["SciPy"].answer)
    # statsmodels centres all moments by one number, and stops at a gradient of 1e-5.
    require_agreement("statsmodels", as_rows(ours.answer), found["statsmodels"].answer, 0.1)
    if limit:
        require_agreement("C", as_rows(ours.answer), found["C"].answer)
        target("8,192 fits, time over C's", ours.each / found["C"].each, most=4.5)
    target("times faster than SciPy", found["SciPy"].each / ours.each, least=8)
    target("times faster than statsmodels", found["statsmodels"].each / ours.each, least=60)


def long_run() -> None:
    """Long enough for the fused driver. The samples take 7.4 GB."""
    if memory_limit() < 18e9:
        return print("\nThe long fit_many needs 18 GB of memory.")
    few = workloads.euler_samples(8192)
    samples = {name: np.concatenate([stack] * 32) for name, stack in few.items()}
    if limit := peers.c_euler(few):
        contenders = {"gmmjax": many(gj.GMM(EULER), samples), "C": (limit, 8192)}
        ours, c = in_turns("fit_many: 262,144 Euler samples", contenders, rounds=3).values()
        require_agreement("C", as_rows(ours.answer), c.answer)
        target("262,144 fits, time over C's", ours.each / c.each, most=4.5)


def powers() -> None:
    s = workloads.power_samples(4096)
    production = s["output"], -np.log(s["capital"]), -np.log(s["labour"])
    growth, shift = (np.log(s[name] / s[f"{name}_before"]) for name in ("spent", "leisure"))
    _natural("Cobb-Douglas", workloads.production_error, s, -1, production)
    _natural("Euler with leisure", workloads.leisure_error, s, 1, (s["ret"], -growth, shift))


def _natural(name: str, residual: Any, samples: Data, power: int, logs: Any) -> None:
    def by_hand(t: Any, obs: Any) -> Any:
        return t[0] ** power * obs["y"] * jnp.exp(t[1] * obs["a"] + t[2] * obs["b"]) - 1

    prepared, start = dict(zip("yab", logs, strict=True), z=samples["z"]), [1.0, 0.5, 0.5]
    contenders = {
        "gmmjax": many(gj.GMM(gj.Instrumented(residual, "z")), samples, start),
        "gmmjax, logs by hand": many(gj.GMM(gj.Instrumented(by_hand, "z")), prepared, start),
        "SciPy": loop(partial(peers.scipy_log_linear, power=power, start=start), prepared, 200),
    }
    ours, hand, scipy = in_turns(f"fit_many: {name}, written naturally", contenders).values()
    require_agreement("SciPy", as_rows(ours.answer), scipy.answer)
    require_agreement("the logs by hand", as_rows(ours.answer), as_rows(hand.answer))
    target(f"{name}, times faster than SciPy", scipy.each / ours.each, least=18)
    target(f"{name}, time over that with logs by hand", ours.each / hand.each, most=1.5)


def resampling() -> None:
    data, model = pick(workloads.euler_samples(1), 0), gj.GMM(EULER)
    fit = model.fit(data, START)
    draw = partial(gj.bootstrap, model, data, fit, seed=0, progress=False)
    numbered = data | {"row": np.arange(500)}
    rows = gj.bootstrap(model, numbered, fit, draws=200, seed=0, statistic=lambda _, d: d["row"])
    refit = partial(peers.scipy_euler, start=as_rows(fit)[0, :2], offset=np.asarray(fit.moments))
    grid = {"beta": np.linspace(0.9, 1.05, 200), "gamma": np.linspace(0, 4, 200)}
    contenders = {
        "gmmjax, 9,999 draws": (partial(draw, draws=9999), 9999),
        "SciPy, the same draws": (lambda: [refit(pick(data, r)) for r in rows.statistics], 200),
        "S set, 200 × 200 (a point)": (
            partial(gj.confidence_set, model, data, fit, grid, progress=False),
            200 * 200,
        ),
        "SciPy, one fit": (lambda: [peers.scipy_euler(data) for _ in range(100)], 100),
    }
    ours, scipy, region, single = in_turns("One Euler sample, n = 500", contenders).values()
    require_agreement("SciPy", as_rows(ours.answer), scipy.answer)
    target("bootstrap, times faster than SciPy", scipy.each / ours.each, least=18)
    target("the S set's time in SciPy fits", region.call / single.each, most=2000)


def large() -> None:
    data = workloads.exponential_sample(1_000_000)
    model = gj.GMM(gj.Instrumented(workloads.exponential_error, "z"))
    contenders = {
        "gmmjax": (partial(model.fit, data, np.zeros(10)), 1),
        "SciPy": (partial(peers.scipy_exponential, data), 1),
    }
    title = "One exponential IV fit: n = 1,000,000, k = 10, l = 20"
    ours, scipy = in_turns(title, contenders, rounds=3).values()
    require_agreement("SciPy", as_rows(ours.answer), scipy.answer)
    target("large fit, times faster than SciPy", scipy.each / ours.each, least=4)
    size = sum(column.nbytes for column in data.values())
    target("extra memory over the data's size", ours.memory / size, most=0.97)


def _script(name: str, title: str, peer: str, most: float) -> tuple[np.ndarray, np.ndarray]:
    contenders = {who: (partial(last_line, name, who), 1) for who in ("gmmjax", peer)}
    ours, theirs = in_turns(f"A whole process: {title}", contenders).values()
    target(f"{name}, time over the peer's", ours.each / theirs.each, most=most)
    return np.array(ours.answer.split(), float), np.array(theirs.answer.split(), float)


def scripts() -> None:
    compile_bytecode()
    ours, theirs = _script("afternoon", "a fit, a test, 999 draws and 1,000 samples", "SciPy", 0.8)
    # The last figure is the spread of the draws, which are not the same ones.
    if not np.allclose(ours, theirs, rtol=np.array([1e-6, 1e-6, 1e-6, 1e-6, 0.1])):
        sys.exit(f"The scripts disagree: {ours} and {theirs}.")
    ours, theirs = _script("life_cycle", "a life-cycle model", "SciPy", 1.5)
    require_agreement("SciPy", ours[None], theirs, 1e-3)
    ours, theirs = _script("first_fit", "from import to the first summary", "statsmodels", 1)
    require_agreement("statsmodels", ours[None], theirs, 0.1)


def variants() -> None:
    runs = [json.loads(last_line("variants", "times")) for _ in range(3)]
    seconds = {name: np.median([run[0][name] for run in runs]) for name in runs[0][0]}
    print("\nFirst calls in a new process, one after another, on an Euler sample")
    for name, value in seconds.items():
        print(f"  {name:34}{duration(value):>12}")
    first, *later, _ = seconds.values()
    target("the slowest variant or test, over the first fit", max(later) / first, most=1)
    target("programs compiled for 50 lengths of sample", runs[0][1], most=2)
    programs = json.loads(last_line("variants", "programs"))
    print("\nPrograms compiled by the columns of a table, after a first fit and a first CUE")
    for name, count in programs.items():
        print(f"  {name:34}{count:12}")
    target("programs compiled by all of them", sum(programs.values()), most=0)


def small() -> None:
    def repeated(fit: Callable[..., Any], *arguments: Any) -> Contender:
        return lambda: [fit(*arguments) for _ in range(50)][-1], 50

    data = pick(workloads.euler_samples(1), 0)
    us = gj.add_lags(gj.datasets.us_consumption(), ["growth", "ret"], lags=1)
    named = gj.Instrumented(pricing_error, ["growth_lag1", "ret_lag1"], constant=True)
    contenders = {
        "gmmjax, n = 500": repeated(gj.GMM(EULER).fit, data, START),
        "SciPy, n = 500": repeated(peers.scipy_euler, data),
        "gmmjax, the quick start": repeated(gj.GMM(named, cov=gj.HAC(lags=4)).fit, us, START),
    }
    ours, scipy, quick_start = in_turns("One small Euler fit, once compiled", contenders).values()
    require_agreement("SciPy", as_rows(ours.answer), scipy.answer)
    target("milliseconds for a small fit", 1e3 * max(ours.each, quick_start.each), most=7.5)


def _with_failures(kind: str, model: gj.GMM, pool: Data, start: Any, reps: int) -> None:
    """A study of the pool's samples that converge, and one in which every 64th never does."""
    converged = gj.fit_many(model, pool, start, progress=False).converged
    if converged.all():
        sys.exit(f"No sample is left to stand for {kind}.")
    sound = np.resize(np.flatnonzero(converged), reps)
    spoilt = sound.copy()
    spoilt[::64] = np.resize(np.flatnonzero(~converged), reps // 64)

    def study(rows: np.ndarray) -> Contender:
        return partial(gj.fit_many, model, pick(pool, rows), start, progress=False), reps

    contenders = {"all converge": study(sound), "one in 64 never does": study(spoilt)}
    without, among = in_turns(f"fit_many: {kind}", contenders, rounds=3).values()
    if not (without.answer.converged.all() and (~among.answer.converged).sum() == reps // 64):
        sys.exit(f"The status of a sample depends on its neighbours, in {kind}.")
    target(f"time with {kind}, over that without", among.each / without.each, most=3)


def failures() -> None:
    def errors(t: Any, obs: Any) -> Any:
        return t["beta"] * obs["now"][0] ** -t["gamma"] * obs["now"][1:] - 1

    economies = dict(zip(("now", "past"), hhy_monte_carlo.samples(), strict=True))
    truth = {"beta": hhy_monte_carlo.BETA, "gamma": hhy_monte_carlo.GAMMA}
    assets = partial(gj.GMM, gj.Instrumented(errors, "past", constant=True))
    _with_failures("iterations that cycle", assets(method="iterated"), economies, truth, 1024)
    _with_failures("CUEs that run off", assets(method="cue"), economies, truth, 1024)

    samples = [workloads.exponential_sample(500, 3, 6, seed) for seed in range(256)]
    pool = {name: np.stack([sample[name] for sample in samples]) for name in "yxz"}
    pool["y"][:16] *= -1  # an exponential mean cannot be negative
    model = gj.GMM(gj.Instrumented(workloads.exponential_error, "z"))
    for reps in (1024, 16_384):
        _with_failures(f"no root, among {reps:,}", model, pool, np.zeros(3), reps)


def one_core() -> None:
    """SciPy and statsmodels fit small samples on one core, so compare there too."""
    subprocess.run([sys.executable, "-m", "benchmarks.one_core"], check=True)


def choices() -> None:
    samples = workloads.euler_samples(1024)
    samples["group"] = np.tile(np.arange(500) // 10, (1024, 1))
    single = many(gj.GMM(EULER), {name: s.astype(np.float32) for name, s in samples.items()})

    def in_float32() -> Any:
        with jax.enable_x64(False):
            return single[0]()

    def simulate(key: jax.Array) -> Any:
        return gj.add_lags(gj.models.lognormal_economy(key, TRUTH, 502), ["growth", "ret"], 2)

    lags = [f"{name}_lag{lag}" for name in ("growth", "ret") for lag in (1, 2)]
    study = partial(gj.monte_carlo, gj.GMM(gj.models.crra_euler(lags)), simulate, START, seed=0)
    plain = gj.GMM(lambda theta, obs: pricing_error(theta, obs) * obs["z"])
    contenders = {
        "two-step, robust": many(gj.GMM(EULER), samples),
        "plain moments, identity first": many(plain, samples),
        "HAC, 4 lags": many(gj.GMM(EULER, cov=gj.HAC(lags=4)), samples),
        "HAC, Andrews' bandwidth": many(gj.GMM(EULER, cov=gj.HAC()), samples),
        "50 clusters": many(gj.GMM(EULER, cov=gj.Cluster("group")), samples),
        "CUE": many(gj.GMM(EULER, method="cue"), samples),
        "EL": many(gj.GMM(EULER, method="el"), samples),
        "optax.lbfgs": many(gj.GMM(EULER, solver=optax.lbfgs()), samples),
        "float32": (in_float32, 1024),
        "monte_carlo, with its simulation": (partial(study, reps=1024, progress=False), 1024),
    }
    found = in_turns("Other choices: 1,024 Euler samples, n = 500", contenders, rounds=3)
    if failed := [name for name, timing in found.items() if not timing.answer.converged.all()]:
        sys.exit(f"Some fits failed under {failed}.")
    base = found["two-step, robust"]
    require_agreement("optax", as_rows(base.answer), as_rows(found["optax.lbfgs"].answer))
    require_agreement("float32", as_rows(base.answer), as_rows(found["float32"].answer), 1e-2)
    target("EL's time over two steps'", found["EL"].each / base.each, most=15)


def growth() -> None:
    model = gj.GMM(gj.Instrumented(workloads.exponential_error, "z"))

    def stack(reps: int, n: int, k: int, l: int) -> Contender:
        samples = [workloads.exponential_sample(n, k, l, seed) for seed in range(16)]
        tiled = {name: np.stack([s[name] for s in samples] * (reps // 16)) for name in "yxz"}
        return many(model, tiled, np.full(k, 0.1))

    contenders = {
        "256 fits, n = 1,000, k = 2, l = 20": stack(256, 1000, 2, 20),
        "ten times the fits": stack(2560, 1000, 2, 20),
        "ten times n": stack(256, 10_000, 2, 20),
        "ten times k": stack(256, 1000, 20, 20),
        "ten times l": stack(256, 1000, 2, 200),
        "one fit, n = 10,000, k = 50, l = 200": (
            partial(model.fit, workloads.exponential_sample(10_000, 50, 200), np.zeros(50)),
            1,
        ),
    }
    in_turns("How cost grows: exponential IV", contenders, rounds=3)


if __name__ == "__main__":
    single_fits = scripts, variants, small, large
    many_fits = euler, long_run, one_core, powers, resampling, failures, choices, growth
    main(*single_fits, *many_fits)
