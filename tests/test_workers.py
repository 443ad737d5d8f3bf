"""Other processes give the same results."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster

import gmmjax as gj
from gmmjax.runner import nested, workers
from tests import study
from tests.common import close, numbers, refused


def count_compilations():
    import jax

    def listen(event, duration, **_):
        jax.compilations += "backend_compile" in event

    jax.compilations = 0
    jax.monitoring.register_event_duration_secs_listener(listen)


@pytest.mark.slow
def test_a_process_pool_has_our_settings_and_versions(monkeypatch):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        close(numbers(study.run(3000, executor=pool)), numbers(study.run(3000)), 1e-9)
        with jax.threefry_partitionable(False):
            close(numbers(study.run(executor=pool)), numbers(study.run()), 1e-9)
        monkeypatch.setattr(workers, "versions", lambda: {"gmmjax": gj.__version__, "jax": "0.4"})
        with refused("A worker has jax", "this process 0.4"):
            study.run(executor=pool)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool, refused("spawn"):
        study.run(executor=pool)


@pytest.mark.slow
def test_dask_compiles_once_in_float64_and_survives_a_killed_worker(monkeypatch):
    expected, spreads = numbers(study.run(40_000)), study.SPREADS

    def simulate(key):
        return 1.5 + spreads * jax.random.normal(key, (30, 2))

    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    settings |= {"n_workers": 2, "silence_logs": 50, "env": {"JAX_ENABLE_X64": "0"}}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        client.run(count_compilations)
        close(numbers(study.run(40_000, simulate=simulate, executor=client)), expected, 1e-9)
        counts = client.run(lambda: __import__("jax").compilations).values()
        assert all(0 < count <= 5 for count in counts)

        victim, submit, sent = min(client.run(os.getpid).values()), workers.Dask.submit, []

        def kill_midway(self, *chunk):
            sent.append(submit(self, *chunk))
            assert sum(not future.done() for future in sent) <= 6
            if len(sent) == 8:
                os.kill(victim, signal.SIGKILL)
            return sent[-1]

        monkeypatch.setattr(workers.Dask, "submit", kill_midway)
        found = study.run(
            300, simulate=simulate, bootstrap_draws=49, executor=client, chunk_size=16
        )
        close(found.bootstrap_ends, study.run(300, bootstrap_draws=49).bootstrap_ends, 1e-9)
        assert len(sent) > 8


class Sleeper:
    """Stands in for a worker's machine. It takes time but no processor, and keeps a record."""

    def __init__(self, machine, seconds):
        self.blank, self.seconds, self.tasks = machine.blank, seconds, []
        self.busy, self.lock = 0, threading.Lock()

    def run(self, indices, items):
        with self.lock:
            self.busy += 1
            self.tasks.append((len(indices), self.busy))
        time.sleep(len(indices) * self.seconds)
        with self.lock:
            self.busy -= 1
        return [np.zeros((len(indices), *a.shape), a.dtype) for a in jax.tree.leaves(self.blank)]


@pytest.fixture
def sleepers(monkeypatch):
    made = []

    def stand_in(job, chunk_size):
        made.append(Sleeper(nested.machine_for(job, chunk_size), 4e-5))
        return made[-1]

    monkeypatch.setattr(workers, "machine_for", stand_in)
    return made


IN_THIS_PROCESS = {"processes": False, "dashboard_address": None, "silence_logs": 50}
IN_THIS_PROCESS |= {"host": "127.0.0.1", "protocol": "tcp://", "memory_limit": 0}


@pytest.mark.slow
def test_sixty_four_threads_are_fed_long_tasks(sleepers):
    cluster = LocalCluster(n_workers=1, threads_per_worker=64, **IN_THIS_PROCESS)
    with cluster, Client(cluster) as client:
        study.run(10**7, executor=client)
    sizes, busy = np.transpose(sleepers[0].tasks)
    assert np.average(busy, weights=sizes) > 0.7 * 64
    assert sizes.max() >= 4 * sizes[0]


@pytest.mark.slow
def test_an_adaptive_cluster_grows(sleepers):
    cluster = LocalCluster(n_workers=1, threads_per_worker=1, **IN_THIS_PROCESS)
    with cluster, Client(cluster) as client:
        cluster.adapt(minimum=1, maximum=4, interval="100ms")
        study.run(400_000, executor=client)
    assert max(busy for _, busy in sleepers[0].tasks) > 1
