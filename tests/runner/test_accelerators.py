"""The path that a GPU takes, with the CPU standing in for one."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.base import compilation, memory
from gmmjax.calls.binding import bind_model
from gmmjax.replication.simulation import simulation_job
from gmmjax.runner import schedule
from gmmjax.runner.job import Chunk
from gmmjax.runner.runner import Runner
from tests import study
from tests.common import ZERO, close, iv_data, linear_error, numbers, refused, slow

WIDE = schedule.Scheduled(schedule.wide)


@pytest.fixture
def uploads(monkeypatch):
    """The chunks that are handed to a device."""
    chunks, put = [], jax.device_put

    def spy(tree, *more):
        chunks.extend([tree] if isinstance(tree, Chunk) else [])
        return put(tree, *more)

    monkeypatch.setattr(jax, "device_put", spy)
    return chunks


@pytest.mark.parametrize("method", slow("two-step", "cue"))
def test_slow_and_failing_fits_end_as_they_do_on_a_cpu(method, uploads):
    def fits(starts, executor):
        options = {"statistic": lambda fit, _: fit.steps, "executor": executor}
        return gj.multistart(model, data, starts, **options)

    model = gj.GMM(lambda theta, x: x - theta**9, method=method)
    data = np.asarray(study.simulate(jax.random.key(0)))
    # The steps grow with the logarithm of the start. At zero the moments are flat.
    few, many = np.r_[np.ones(124), 1e12, 1e3, 1e15, 0], np.r_[np.logspace(0, 15, 127), 0]
    for starts in (few, many):
        stepped, wide = fits(starts, None), fits(starts, WIDE)
        assert np.nanmax(stepped.statistics) > 80
        np.testing.assert_array_equal(wide.status, stepped.status)
        np.testing.assert_array_equal(wide.statistics, stepped.statistics)
        close(numbers(wide)[:-1], numbers(stepped)[:-1], 1e-9)
    assert len(uploads) == 2


@pytest.mark.slow
def test_a_run_takes_several_calls_and_a_nested_one_agrees(uploads):
    close(numbers(study.run(2100, executor=WIDE)), numbers(study.run(2100)), 1e-9)
    assert [len(chunk.indices) for chunk in uploads] == [256] * 9
    nested = study.run(6, bootstrap_draws=19, executor=WIDE)
    close(nested.bootstrap_ends, study.run(6, bootstrap_draws=19).bootstrap_ends, 1e-9)


@pytest.mark.slow
def test_data_sets_go_to_the_device_as_they_lie(uploads):
    samples = np.random.default_rng(0).uniform(1, 2, (701, 30, 2))
    wide = gj.fit_many(study.MODEL, samples, 0.0, executor=WIDE)
    close(numbers(wide), numbers(gj.fit_many(study.MODEL, samples, 0.0)), 1e-9)
    sent = [leaf for chunk in uploads for leaf in jax.tree.leaves(chunk.items)]
    assert [leaf.shape for leaf in sent] == [(234, 30, 2)] * 3
    assert all(leaf.flags.c_contiguous and np.shares_memory(leaf, samples) for leaf in sent)


def test_lanes_fit_the_memory_that_is_free():
    def lanes(in_use):
        facts = {"bytes_limit": 2**30, "bytes_in_use": in_use}
        device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: facts)
        return schedule.choose_schedule(
            schedule.Work(10**7, 2**14, 2**11, 1024), [device], None
        ).lanes

    assert (lanes(0), lanes(3 * 2**28)) == (4096, 1024)


class Gpu:
    """Any use of it is an error."""

    platform = "gpu"


@pytest.fixture
def gpu(monkeypatch):
    """A machine on which JAX finds a GPU."""
    device, cpus = Gpu(), jax.local_devices()
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpus if backend else [device])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    return device


def test_small_jobs_stay_on_the_cpu_and_say_so(gpu):
    model, data = gj.GMM(study.MODEL.moments), np.asarray(study.simulate(jax.random.key(0)))
    fit = model.fit(data, 0.0)
    results = [fit, study.run(model=model), gj.bootstrap(model, data, fit, draws=99, seed=0)]
    results += [gj.multistart(model, data, np.zeros(2))]
    assert {result.conventions.device for result in results} == {"cpu"}
    results += [gj.confidence_set(model, data, fit, {"theta": [0.3, 0.4]})]
    for result in results:
        assert re.search(r"Device +cpu", str(result.summary()))


def test_a_summary_names_no_device_where_there_is_only_the_cpu(tmp_path):
    found = study.run()
    assert "Device" not in str(found.summary())
    found.save(tmp_path / "study.npz")
    assert gj.load(tmp_path / "study.npz").conventions.device == "cpu"


def test_the_device_is_chosen_by_size_unless_the_user_chose(gpu, monkeypatch):
    cpu, enough = jax.devices()[0], 2**31 * memory.core_count()
    assert compilation.devices_for(enough - 1, jnp.zeros(3)) == [cpu]
    assert compilation.devices_for(enough) == [gpu]
    with jax.default_device(cpu):
        assert compilation.devices_for(enough) == [cpu]
    data = jnp.zeros(3)
    monkeypatch.setattr(type(data), "devices", lambda _: {gpu})
    assert compilation.devices_for(1, {"x": data}) == [gpu]


def test_blocks_of_rows_suit_the_device_that_will_run_them(gpu):
    model, data = gj.GMM(study.MODEL.moments), np.random.default_rng(0).uniform(1, 2, (2**20, 2))

    def block_rows():
        return bind_model(model, data, 0.0, ()).estimator.formula.block_rows

    with jax.default_device(jax.devices()[0]):
        on_cpu = block_rows()
    assert on_cpu < block_rows() == 2**20
    assert bind_model(model, data, 0.0, ()).backend().formula.block_rows == on_cpu
    job = simulation_job(model, lambda key: data + jax.random.normal(key), 0.0, 2, 0, (), (), None)
    assert Runner(job, None).estimator.formula.block_rows == on_cpu


def test_no_compiler_option_is_refused():
    lowered = jax.jit(jnp.sin).lower(1.0)
    for options in (compilation.ALL_CORES, compilation.ONE_CORE, compilation.UNOPTIMISED):
        assert lowered.compile(options)(0.0) == 0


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
