"""Other processes give the same results."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster

import gmmjax as gj
from benchmarks.stand_ins import Sleepers
from gmmjax.runner import workers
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

        def kill_midway(self, chunk):
            sent.append(submit(self, chunk))
            if len(sent) == 8:
                assert sum(not future.done() for future in sent) <= 6
                os.kill(victim, signal.SIGKILL)
            return sent[-1]

        monkeypatch.setattr(workers.Dask, "submit", kill_midway)
        found = study.run(
            300, simulate=simulate, bootstrap_draws=49, executor=client, chunk_size=16
        )
        close(found.bootstrap_ends, study.run(300, bootstrap_draws=49).bootstrap_ends, 1e-9)
        assert len(sent) > 8


@pytest.mark.slow
def test_sixty_four_threads_are_all_fed_and_their_tasks_grow():
    together = threading.Barrier(64, timeout=120)
    sleepers = Sleepers(1e-6, lambda number: number <= 64 and together.wait())
    with sleepers.cluster(threads=64) as client:
        study.run(5 * 10**6, executor=client)
    sizes, busy = np.transpose(sleepers.tasks)
    assert busy.max() == 64
    assert sizes.max() >= 4 * sizes[0]


@pytest.mark.slow
def test_an_adaptive_cluster_grows():
    sleepers = Sleepers(4e-5)
    with sleepers.cluster(threads=1) as client:
        client.cluster.adapt(minimum=1, maximum=4, interval="100ms")
        study.run(400_000, executor=client)
    assert max(busy for _, busy in sleepers.tasks) > 1
