"""A Dask cluster in this process, whose workers take time but no processor."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np
from distributed import Client, LocalCluster

from gmmjax.runner import nested, workers
from gmmjax.runner.job import Chunk, Job
from gmmjax.runner.runner import Runner


class Sleepers:
    """Stands in for every worker's runner, and notes each task's size and the threads busy."""

    def __init__(self, seconds: float, on_start: Callable[[int], object] = bool) -> None:
        """`seconds` is the time of one fit. `on_start` is told each task's number."""
        self.seconds, self.on_start = seconds, on_start
        self.tasks: list[tuple[int, int]] = []
        self._busy, self._lock = 0, threading.Lock()

    def runner_for(self, job: Job, chunk_size: int | None) -> Runner:
        runner = nested.runner_for(job, chunk_size)
        self._blank, runner.run = runner.kept, self.run
        return runner

    def run(self, chunk: Chunk) -> list[np.ndarray]:
        with self._lock:
            self._busy += 1
            self.tasks.append((len(chunk.indices), self._busy))
            number = len(self.tasks)
        self.on_start(number)
        time.sleep(len(chunk.indices) * self.seconds)
        with self._lock:
            self._busy -= 1
        return [
            np.zeros((len(chunk.indices), *a.shape), a.dtype) for a in jax.tree.leaves(self._blank)
        ]

    @contextmanager
    def cluster(self, threads: int) -> Iterator[Client]:
        local = {"processes": False, "host": "127.0.0.1", "protocol": "tcp://", "memory_limit": 0}
        quiet = {"dashboard_address": None, "silence_logs": 50}
        with (
            mock.patch.object(workers, "runner_for", self.runner_for),
            LocalCluster(n_workers=1, threads_per_worker=threads, **local, **quiet) as cluster,
            Client(cluster) as client,
        ):
            yield client
