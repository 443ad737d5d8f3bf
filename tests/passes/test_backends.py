"""CUDA lowering, float32, threads, and the life of compiled code."""

import gc
import re
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gmmjax as gj
from gmmjax.base import compilation
from gmmjax.base.cache import Cache
from gmmjax.runner import fused, schedule
from tests import study
from tests.common import (
    EULER,
    HAC_EULER,
    START,
    US,
    ZERO,
    close,
    exponential_error,
    exponential_sample,
    iv_data,
    iv_model,
    numbers,
    python,
    slow,
    two_step,
    us_fit,
)


def assert_lowers_for_cuda(function, *inputs):
    # Exporting fails on a host callback.
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*inputs).mlir_module()
    assert "stablehlo.while" in text
    assert all(target.startswith("cu") for target in re.findall(r"custom_call @([\w.]+)", text))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "iterated", "cov": gj.HAC(kernel="quadratic-spectral", prewhite=True)},
        *slow({"method": "cue", "cov": gj.Cluster("year"), "vcov": "misspecified"}),
        *slow({"method": "et", "solver": optax.lbfgs()}),
    ],
)
def test_a_fit_lowers_for_cuda(options):
    assert_lowers_for_cuda(lambda data: gj.GMM(EULER, **options).fit(data, START), US)


def test_an_accelerators_chunk_lowers_for_cuda(monkeypatch):
    class LoweredError(Exception):
        pass

    def lower(key, function, inputs, *_):
        assert_lowers_for_cuda(function, *inputs)
        raise LoweredError

    monkeypatch.setattr(fused, "executable", lower)
    with pytest.raises(LoweredError):
        study.run(100, executor=schedule.Scheduled(schedule.wide))


def test_float32():
    data, model = exponential_sample(500, 3, 5), gj.GMM(gj.Instrumented(exponential_error, "z"))
    double = numbers(model.fit(data, np.zeros(3)))
    with jax.enable_x64(False):
        single = model.fit(data, np.zeros(3))
        many = gj.fit_many(model, {k: v[None] for k, v in data.items()}, np.zeros(3))
    assert single.params.dtype == many.params.dtype == np.float32
    assert "float32" in single.summary()
    for found in (numbers(single), numbers(many)[0]):
        assert np.abs((found - double)[:3] / double[3:6]).max() < 2e-3
        close(found[3:], double[3:], 2e-3)


def test_float32_loses_no_more_than_the_condition_of_s_explains():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="Subtract the instruments' means"):
        single = HAC_EULER.fit(US, START)
    double = us_fit()
    # Rounding S moves W by ε·cond(S), and so the estimate by that times √J standard errors.
    bound = np.finfo(np.float32).eps * np.linalg.cond(double.moment_cov) * double.criterion**0.5
    found, expected = numbers(single), numbers(double)
    assert np.abs((found - expected)[:2] / expected[2:4]).max() < min(bound, 0.1)


@pytest.mark.slow
def test_float32_draws_of_centred_instruments_keep_their_digits_under_any_driver():
    data = US | {name: US[name] - US[name].mean() for name in ("growth_lag1", "ret_lag1")}
    with jax.enable_x64(False):
        fit = HAC_EULER.fit(data, START)
        stepped = numbers(gj.bootstrap(HAC_EULER, data, fit, draws=200, seed=0))
        executor = schedule.Scheduled(schedule.wide)
        wide = numbers(gj.bootstrap(HAC_EULER, data, fit, draws=200, seed=0, executor=executor))
    assert np.abs((wide - stepped)[:, :2] / stepped[:, 2:4]).max() < 0.01


def test_draws_of_a_long_sample_summed_in_blocks_agree_with_whole_sums():
    # The last block overlaps its neighbour, and the first has no row that counts.
    rng, rows = np.random.default_rng(0), 13_000
    data = {"z": 1 + rng.normal(size=(rows, 3)), "w": rng.uniform(0.5, 2, rows)}
    data["y"] = data["z"][:, :1] + rng.normal(size=(rows, 2))
    data["y"][:4200] = np.nan
    form = gj.Instrumented(lambda t, obs: obs["y"] - jnp.exp(t) * obs["z"][0], "z")
    model = gj.GMM(form, obs_weights="w", missing="drop")
    draw = partial(gj.bootstrap, model, data, model.fit(data, 0.0), draws=32, seed=0)
    close(numbers(draw()), numbers(draw(executor=schedule.Scheduled(schedule.wide))), 1e-6)


def test_threads_share_a_model_and_a_dropped_model_is_freed():
    model, samples = gj.GMM(iv_model().moments), [iv_data(seed) for seed in range(16)]
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(model.fit, samples, [ZERO] * 16))
    close(list(map(numbers, fits)), list(map(two_step, samples)))
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


def test_compiled_programs_are_bounded(monkeypatch):
    monkeypatch.setattr(compilation, "_EXECUTABLES", Cache(capacity=2))
    fit, backend = us_fit(), jax.devices()[0].client
    gc.collect()
    before = len(backend.live_executables())
    for shift in range(8):
        fit.wald(lambda theta, shift=shift: theta["gamma"] - shift)
    gc.collect()
    assert len(backend.live_executables()) <= before + 2


@pytest.mark.slow
@pytest.mark.parametrize("before", ["gc.enable()", "gc.disable()", "gc.freeze()"])
def test_importing_leaves_the_garbage_collector_as_it_was(before):
    state = "(gc.isenabled(), gc.get_freeze_count() > 0)"
    code = f"import gc; {before}; was = {state}; import gmmjax; assert {state} == was"
    assert python(code).wait() == 0
