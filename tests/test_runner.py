"""How a run is divided changes nothing."""

import io
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.replication import engine, schedule
from tests import study
from tests.common import close, numbers, python, refused

ON_TWO_DEVICES = """
import sys, jax, numpy as np
import gmmjax as gj
from gmmjax.replication import engine, schedule
from tests import common, study

used, call = set(), engine.Machine._call
def spy(self, *inputs):
    found = call(self, *inputs)
    used.add(self._thread.device)
    return found
engine.Machine._call = spy
narrow = common.numbers(study.run())
assert len(used) > 1
used.clear()
schedule.narrow = schedule.wide
wide = common.numbers(study.run())
assert len(used) > 1
np.save(sys.argv[1], [narrow, wide])
"""


def test_chunks_threads_and_a_longer_run():
    expected = numbers(study.run())
    close(numbers(study.run(chunk_size=7)), expected, 1e-9)
    with ThreadPoolExecutor(5) as pool:
        close(numbers(study.run(1000, executor=pool))[:300], expected, 1e-9)
    assert np.abs(numbers(study.run(seed=1)) - expected).min() > 0


def test_both_schedules_on_several_devices(tmp_path):
    child = python(
        ON_TWO_DEVICES, tmp_path / "found.npy", env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    )
    assert child.wait() == 0
    for found in np.load(tmp_path / "found.npy"):
        close(found, numbers(study.run()), 1e-9)


def test_slow_lanes_are_finished_apart(monkeypatch):
    monkeypatch.setattr(schedule, "narrow", schedule.wide)
    calls, call = [], engine.Machine._call
    monkeypatch.setattr(
        engine.Machine, "_call", lambda *a: calls.append((len(a[2]), a[4])) or call(*a)
    )
    data = np.asarray(study.simulate(jax.random.key(0)))
    # From 60, each step comes down by one.
    found = gj.multistart(study.MODEL, data, np.where(np.arange(64) == 9, 60.0, 0.0))
    assert calls == [(64, True), (1, False)]
    assert found.basin.tolist() == [0] * 64


def test_running_out_of_memory_halves_the_chunk(monkeypatch):
    expected, call, most = numbers(study.run()), engine.Machine._call, [100]

    def cramped(self, plan, *inputs):
        if plan.chunk > most[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(self, plan, *inputs)

    monkeypatch.setattr(engine.Machine, "_call", cramped)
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
