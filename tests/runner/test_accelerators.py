"""The path that a GPU takes, with the CPU standing in for one."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.base import compilation
from gmmjax.runner import fused, schedule
from gmmjax.runner.runner import Runner
from tests import study
from tests.common import ZERO, close, iv_data, linear_error, numbers, refused, slow


@pytest.fixture
def calls(monkeypatch):
    """Run as on an accelerator, and note the lanes in use, the width and the limit of each call."""
    made, call = [], fused.Fused._wide_call

    def spy(self, resident, device, width, chunk, until):
        made.append((len(chunk[0]), width, until))
        return call(self, resident, device, width, chunk, until)

    monkeypatch.setattr(schedule, "stepped", schedule.wide)
    monkeypatch.setattr(fused.Fused, "_wide_call", spy)
    return made


@pytest.mark.parametrize("method", slow("two-step", "cue"))
def test_slow_fits_are_run_again_apart(method, request):
    def fits():
        return gj.multistart(model, data, starts, statistic=lambda fit, _: fit.steps)

    model = gj.GMM(lambda theta, x: x - jnp.maximum(jnp.exp(theta), 0.1), method=method)
    data = np.asarray(study.simulate(jax.random.key(0)))
    # From a start of s, each step comes down by one. At -9 the moments are flat.
    starts = np.r_[np.zeros(124), 90, 20, 300, -9]
    stepped = fits()
    made = request.getfixturevalue("calls")
    paced = fits()
    assert made == [(128, 128, 64), (3, 128, 2**31 - 1)]
    np.testing.assert_array_equal(paced.status, stepped.status)
    np.testing.assert_array_equal(paced.statistics, stepped.statistics)
    close(numbers(paced)[:-1], numbers(stepped)[:-1], 1e-9)


@pytest.mark.slow
def test_a_run_takes_several_calls_and_a_nested_one_agrees(calls):
    wide = study.run(2048)
    assert len(calls) == 8
    nested = study.run(6, bootstrap_draws=19)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schedule, "stepped", schedule.narrow)
        close(numbers(wide), numbers(study.run(2048)), 1e-9)
        close(nested.bootstrap_ends, study.run(6, bootstrap_draws=19).bootstrap_ends, 1e-9)


def test_lanes_fit_the_memory_that_is_free():
    def lanes(in_use):
        facts = {"bytes_limit": 2**30, "bytes_in_use": in_use}
        device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: facts)
        return schedule.choose_schedule(
            schedule.Work(10**7, 2**14, 2**11, 1024), [device], None
        ).lanes

    assert (lanes(0), lanes(3 * 2**28)) == (4096, 1024)


def test_the_default_device_is_honoured():
    with jax.default_device(jax.devices()[-1]):
        assert compilation.local_devices() == jax.devices()[-1:]


@pytest.mark.parametrize(
    "error",
    [
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory"),
        ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8GiB"),
        jax.errors.JaxRuntimeError("INTERNAL: Failed to create cuFFT batched plan"),
    ],
)
def test_running_out_of_memory_halves_the_chunk(error, monkeypatch):
    expected, call, most = numbers(study.run()), Runner.call, [100]

    def cramped(self, schedule, *inputs):
        if schedule.chunk > most[0]:
            raise error
        return call(self, schedule, *inputs)

    monkeypatch.setattr(Runner, "call", cramped)
    close(numbers(study.run()), expected, 1e-9)
    most[0] = 0
    with refused("single replication does not fit"):
        study.run()


VECTORIZED = gj.GMM(gj.Vectorized(lambda theta, d: linear_error(theta, d)[:, None] * d["z"]))


@pytest.mark.parametrize(
    "function",
    slow(
        jax.grad(lambda data: VECTORIZED.fit(data, ZERO).std_errors[1]),
        lambda data: [
            test(VECTORIZED, data, ZERO).pvalue for test in (gj.s_test, gj.k_test, gj.clr_test)
        ],
        lambda data: VECTORIZED.fit(data, ZERO).wald(lambda theta: jnp.ones((1, 2)) @ theta).pvalue,
    ),
)
def test_every_float32_product_lowers_at_the_highest_precision(function):
    data = {name: iv_data()[name].astype(np.float32) for name in "yxz"}
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(data).mlir_module()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products
    assert all("HIGHEST" in product for product in products)
