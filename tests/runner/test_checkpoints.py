"""A run survives its process, and a checkpoint is never mistaken or spoiled."""

import errno
import os
import shutil
import time

import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.report import storage
from gmmjax.runner.runner import Runner
from tests import released, study
from tests.common import ROOT, close, numbers, python, refused


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def test_resuming_with_more_or_fewer_replications(path):
    assert study.run(100, checkpoint=path).resumed == 0
    longer = study.run(checkpoint=path, chunk_size=64)
    assert longer.resumed == 100
    close(numbers(longer), numbers(study.run()), 1e-9)
    assert study.run(50, checkpoint=path).resumed == 50
    assert len(gj.load(path)["status"]) == 300


@pytest.mark.slow
def test_kill_9(path):
    code = "import sys; from tests import released, study; study.run(10**7, checkpoint=sys.argv[1])"
    child = python(code, path)
    while not path.exists() and child.poll() is None:
        time.sleep(0.01)
    child.kill()
    child.wait()
    stored = len(gj.load(path)["status"])
    resumed = study.run(stored + 500, checkpoint=path)
    assert 0 < resumed.resumed == stored
    close(numbers(resumed), numbers(study.run(stored + 500)), 1e-9)


def test_ctrl_c_keeps_what_was_finished(path, monkeypatch):
    run, started = Runner.run, []

    def interrupted(self, chunk):
        started.append(chunk.indices[0])
        if chunk.indices[0] == 2048:
            raise KeyboardInterrupt
        return run(self, chunk)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Runner, "run", interrupted)
        study.run(10**6, checkpoint=path)
    assert len(started) < 10 + 3 * os.cpu_count()
    assert study.run(3000, checkpoint=path).resumed == 2048


@pytest.mark.parametrize(
    ("other", "phrase"),
    [
        ({"seed": 1}, "another seed (0, now 1)"),
        ({"model": gj.GMM(study.MODEL.moments, method="one-step")}, "another method"),
        ({"model": gj.GMM(lambda theta, x: x - jnp.exp(1.0001 * theta))}, "recomputed"),
    ],
)
def test_another_run(path, other, phrase):
    study.run(checkpoint=path)
    before = path.read_bytes()
    with refused("another run", phrase):
        study.run(400, checkpoint=path, **other)
    assert path.read_bytes() == before


def test_other_data(path):
    samples = np.random.default_rng(0).uniform(1, 2, (50, 30, 2))
    gj.fit_many(study.MODEL, samples, 0.0, checkpoint=path)
    assert gj.fit_many(study.MODEL, samples, 0.0, checkpoint=path).resumed == 50
    samples[11, 0, 0] += 1e-9
    with refused("another data"):
        gj.fit_many(study.MODEL, samples, 0.0, checkpoint=path)


def test_a_truncated_file(path):
    study.run(checkpoint=path)
    half = path.read_bytes()[:4000]
    path.write_bytes(half)
    with refused("truncated"):
        study.run(checkpoint=path)
    assert path.read_bytes() == half


def test_a_full_disk(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    study.run(checkpoint=path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with refused("No space left", "unchanged"):
        study.run(900, checkpoint=path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_checkpoint_of_version_1_resumes(path):
    shutil.copy(ROOT / "tests" / "saved" / "v1-checkpoint.npz", path)
    resumed = study.run(checkpoint=path)
    assert resumed.resumed == 20
    close(numbers(resumed), numbers(study.run()), 1e-9)


@pytest.mark.parametrize("name", [name for name in released.RUNS if name != "blocks"])
def test_each_kind_of_run_resumes_from_the_first_release(name, path):
    shutil.copy(ROOT / "tests" / "saved" / f"v1-checkpoint-{name}.npz", path)
    assert released.RUNS[name](9, path).resumed == 6


def test_draws_of_a_corrected_rule_open_and_are_not_mixed_with_new_ones(path):
    shutil.copy(ROOT / "tests" / "saved" / "v1-checkpoint-blocks.npz", path)
    with refused("since been corrected", "the model's own S", "gj.load"):
        released.RUNS["blocks"](9, path)
    assert np.isfinite(gj.load(path)["params"]).sum() == 12


def test_a_brief_lock_on_the_file_is_waited_out(path, monkeypatch):
    replace, refusals = os.replace, iter(range(2))

    def locked(*paths):
        if next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "The file is in use")
        replace(*paths)

    monkeypatch.setattr(os, "replace", locked)
    study.run(checkpoint=path)
    assert len(gj.load(path)["status"]) == 300


def test_a_statistic_of_pure_rounding_resumes_and_another_does_not(path):
    def run(scale, **options):
        def statistic(fit, data):
            return {"gap": fit.moments, "steps": fit.steps, "t": scale * fit.tstats}

        model = gj.GMM(lambda theta, x: x[0] - jnp.exp(theta))
        return study.run(40, model=model, statistic=statistic, checkpoint=path, **options)

    run(1.0)
    content, header = storage.read(path)
    content["statistics"]["gap"] = -content["statistics"]["gap"] + 1e-12
    content["statistics"]["steps"] += 1
    storage.write(path, content, header | {"cov": "in other words"})
    assert run(1.0, chunk_size=3).resumed == 40
    with refused("recomputed"):
        run(1.01)


def test_a_nested_checkpoint_of_version_2_resumes(path):
    shutil.copy(ROOT / "tests" / "saved" / "v2-checkpoint.npz", path)
    resumed = study.run(9, bootstrap_draws=49, checkpoint=path)
    assert resumed.resumed == 6
    close(resumed.bootstrap_ends, study.run(9, bootstrap_draws=49).bootstrap_ends, 1e-9)
