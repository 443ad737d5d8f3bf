"""How a run is divided changes nothing."""

import io
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.runner import machine, schedule
from tests import study
from tests.common import close, numbers, python, refused

ON_TWO_DEVICES = """
import sys, jax, numpy as np
import gmmjax as gj
from gmmjax.runner import machine, schedule
from gmmjax.passes import shards
from benchmarks import peers, workloads
from tests import common, study

used, call = set(), machine.Machine._call
def spy(self, *inputs):
    found = call(self, *inputs)
    used.add(self._thread.device)
    return found
machine.Machine._call = spy
stepped = common.numbers(study.run())
assert len(used) > 1
used.clear()
schedule.stepped = schedule.wide
wide = common.numbers(study.run())
assert len(used) > 1
large = workloads.exponential_sample(100_000)
model = gj.GMM(gj.Instrumented(workloads.exponential_error, "z"))
devices, run = set(), shards.executable
shards.executable = lambda *request: devices.add(request[-1]) or run(*request)
common.close(common.numbers(model.fit(large, np.zeros(10))), peers.scipy_exponential(large), 1e-6)
assert len(devices) == 2
np.save(sys.argv[1], [stepped, wide])
"""


def test_chunks_threads_and_a_longer_run():
    expected = numbers(study.run())
    close(numbers(study.run(chunk_size=7)), expected, 1e-9)
    with ThreadPoolExecutor(5) as pool:
        close(numbers(study.run(1000, executor=pool))[:300], expected, 1e-9)
    assert np.abs(numbers(study.run(seed=1)) - expected).min() > 0


@pytest.mark.slow
def test_both_drivers_on_several_devices(tmp_path):
    child = python(
        ON_TWO_DEVICES, tmp_path / "found.npy", env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    )
    assert child.wait() == 0
    for found in np.load(tmp_path / "found.npy"):
        close(found, numbers(study.run()), 1e-9)


def test_slow_lanes_are_finished_apart(monkeypatch):
    monkeypatch.setattr(schedule, "stepped", schedule.wide)
    calls, call = [], machine.Machine._call
    monkeypatch.setattr(
        machine.Machine, "_call", lambda *a: calls.append((len(a[2][0]), a[3])) or call(*a)
    )
    data = np.asarray(study.simulate(jax.random.key(0)))
    # From 60, each step comes down by one.
    found = gj.multistart(study.MODEL, data, np.where(np.arange(64) == 9, 60.0, 0.0))
    assert calls == [(64, True), (1, False)]
    assert found.basin.tolist() == [0] * 64


def test_running_out_of_memory_halves_the_chunk(monkeypatch):
    expected, call, most = numbers(study.run()), machine.Machine._call, [100]

    def cramped(self, plan, *inputs):
        if plan.chunk > most[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(self, plan, *inputs)

    monkeypatch.setattr(machine.Machine, "_call", cramped)
    close(numbers(study.run()), expected, 1e-9)
    most[0] = 0
    with refused("single replication does not fit"):
        study.run()


@pytest.mark.parametrize(("terminal", "wanted"), [(True, True), (True, False), (False, True)])
def test_the_progress_bar_needs_a_terminal(terminal, wanted, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    study.run(progress=wanted)
    text = stream.getvalue()
    assert ("fits/s" in text and "0 failed" in text) if terminal and wanted else not text
