"""How a run is divided changes nothing."""

import io
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gmmjax.base import memory
from tests import study
from tests.common import close, numbers, python

ON_TWO_DEVICES = """
import sys, jax, numpy as np
import gmmjax as gj
from gmmjax.runner import runner, schedule
from gmmjax.passes import shards
from benchmarks import peers, workloads
from tests import common, study

used, call = set(), runner.Runner.call
def spy(self, *inputs):
    found = call(self, *inputs)
    used.add(self.own_device())
    return found
runner.Runner.call = spy
stepped = common.numbers(study.run(4096))
assert len(used) > 1
used.clear()
schedule.stepped = schedule.wide
wide = common.numbers(study.run(4096))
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
        close(found, numbers(study.run(4096)), 1e-9)


@pytest.mark.parametrize(("terminal", "wanted"), [(True, True), (True, False), (False, True)])
def test_the_progress_bar_needs_a_terminal(terminal, wanted, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    study.run(progress=wanted)
    text = stream.getvalue()
    assert ("fits/s" in text and "0 failed" in text) if terminal and wanted else not text


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            {
                "slurm/job_7/memory.max": "1000000",
                "slurm/cpu.max": "50000 100000",
                "memory.max": "max",
            },
        ),
        (
            "4:memory:/job_7\n3:cpu,cpuacct:/job_7",
            {
                "memory/job_7/memory.limit_in_bytes": "1000000",
                "cpu,cpuacct/job_7/cpu.cfs_quota_us": "100",
                "cpu,cpuacct/job_7/cpu.cfs_period_us": "100",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_the_limits_of_a_batch_job_are_seen(own, files, tmp_path, monkeypatch):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_cgroup_limits", memory._cgroup_limits.__wrapped__)
    assert (memory.memory_limit(), memory.core_count()) == (10**6, 1)
