"""How a run is divided changes nothing."""

import io
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.base import memory
from gmmjax.runner import schedule
from tests import study
from tests.common import ROOT, close, numbers


def test_chunks_threads_and_a_longer_run():
    expected = numbers(study.run())
    close(numbers(study.run(chunk_size=7)), expected, 1e-9)
    with ThreadPoolExecutor(5) as pool:
        close(numbers(study.run(1000, executor=pool))[:300], expected, 1e-9)
    assert np.abs(numbers(study.run(seed=1)) - expected).min() > 0


@pytest.mark.slow
def test_both_drivers_use_every_device_or_the_one_named(tmp_path):
    command = [sys.executable, "-m", "tests.runner.two_devices", tmp_path / "found.npy"]
    subprocess.run(command, cwd=ROOT, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)
    for found in np.load(tmp_path / "found.npy"):
        close(found, numbers(study.run(8192)), 1e-9)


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


def test_stragglers_of_several_stacks_end_as_they_would_alone():
    def in_small_stacks(work, devices):
        return schedule.Schedule(False, work.capacity, 16, threads=1, pooled=8)

    x = np.random.default_rng(0).normal(2, 0.1, (64, 40))
    x[[3, 40]] *= -1  # no root
    x[20] *= 1e-40  # a long way down
    model = gj.GMM(lambda theta, x: jnp.array([x - jnp.exp(theta), x**2 - jnp.exp(2 * theta)]))
    pooled = gj.fit_many(model, x, 0.0, executor=schedule.Scheduled(in_small_stacks))
    plain = gj.fit_many(model, x, 0.0)
    alone = model.fit(x[20], 0.0)
    assert alone.steps > 20
    assert pooled.status.tolist() == plain.status.tolist()
    close(pooled.params[20], alone.params)
    close(pooled.params[pooled.converged], plain.params[plain.converged])
