"""Check the device that JAX finds against the CPU and against SciPy, and print its rates.

Run it with JAX_ENABLE_X64=0 too, for float32. Its output is all that a report of a figure needs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import gmmjax as gj
from benchmarks import peers, workloads
from benchmarks.timing import as_rows, in_turns, main, require_agreement
from benchmarks.workloads import START, TRUTH

MODEL = gj.GMM(gj.Instrumented(workloads.pricing_error, "z"))
ON_CPU = jax.default_backend() == "cpu"
# An accelerator needs more fits to fill it.
FITS = 1 << (13 if ON_CPU else 16)
ALLOWED = 1e-4 if jax.config.jax_enable_x64 else 5e-2


def _compare(title: str, call: Callable[[], Any], fits: int) -> Any:
    def on(platform: str) -> Any:
        # Unless a device is named, jobs of these sizes stay on the CPU.
        with jax.default_device(platform):
            return call()

    kind, platform = jax.devices()[0].device_kind, jax.default_backend()
    contenders = {kind: (partial(on, platform), fits), "cpu": (partial(on, "cpu"), fits)}
    found = in_turns(title, contenders, rounds=3)
    ours, cpu = found[kind], found["cpu"]
    if ours.answer.conventions.device != platform:
        raise SystemExit(f"The fits did not run on the {kind}.")
    if not np.all(ours.answer.converged):
        raise SystemExit(f"Some fits failed on the {kind}.")
    print(f"  {1 / ours.each:,.1f} fits a second")
    if not ON_CPU:
        require_agreement("the CPU", as_rows(ours.answer), as_rows(cpu.answer), ALLOWED)
        print(f"  {cpu.each / ours.each:.3g} times the CPU's rate")
    return ours.answer


def stack() -> None:
    samples = workloads.euler_samples(FITS)
    call = partial(gj.fit_many, MODEL, samples, START, progress=False)
    found = _compare(f"fit_many: {FITS:,} Euler samples, n = 500", call, FITS)
    by_scipy = [peers.scipy_euler(workloads.pick(samples, i)) for i in range(20)]
    require_agreement("SciPy", as_rows(found), by_scipy, ALLOWED)


def draws() -> None:
    data = workloads.pick(workloads.euler_samples(1), 0)
    call = partial(gj.bootstrap, MODEL, data, MODEL.fit(data, START), seed=0, progress=False)
    _compare(f"bootstrap: {FITS:,} draws of one", partial(call, draws=FITS), FITS)


def nested() -> None:
    def simulate(key: jax.Array) -> Any:
        return gj.add_lags(gj.models.lognormal_economy(key, TRUTH, 501), ["growth", "ret"], 1)

    model, reps = gj.GMM(gj.models.crra_euler(["growth_lag1", "ret_lag1"])), FITS // 512
    call = partial(gj.monte_carlo, model, simulate, START, seed=0, progress=False)
    call = partial(call, reps=reps, bootstrap_draws=999)
    _compare(f"monte_carlo: {reps} samples, with 999 draws of each", call, 1000 * reps)


def large() -> None:
    data = workloads.exponential_sample(1_000_000)
    model = gj.GMM(gj.Instrumented(workloads.exponential_error, "z"))
    found = _compare("One fit: n = 1,000,000", partial(model.fit, data, np.zeros(10)), 1)
    require_agreement("SciPy", as_rows(found), peers.scipy_exponential(data), ALLOWED)


if __name__ == "__main__":
    if ON_CPU:
        print("JAX finds no accelerator, so these are the CPU's own rates.")
    main(stack, draws, nested, large)
