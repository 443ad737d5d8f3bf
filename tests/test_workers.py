"""Other processes give the same results."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor

import jax
import pytest
from distributed import Client, LocalCluster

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
def test_a_process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        close(numbers(study.run(3000, executor=pool)), numbers(study.run(3000)), 1e-9)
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
            if len(sent) == 7:
                os.kill(victim, signal.SIGKILL)
            return sent[-1]

        monkeypatch.setattr(workers.Dask, "submit", kill_midway)
        close(numbers(study.run(40_000, simulate=simulate, executor=client)), expected, 1e-9)
        assert len(sent) > 7
