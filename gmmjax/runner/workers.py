"""Send chunks to threads, to a concurrent.futures executor, or to a Dask cluster."""

import hashlib
import math
import pickle
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import TYPE_CHECKING, cast

import cloudpickle
import jax
import numpy as np

from gmmjax.base.ambient import Ambient
from gmmjax.base.arrays import Tree
from gmmjax.base.cache import Cache
from gmmjax.base.errors import InputError
from gmmjax.base.memory import core_count
from gmmjax.runner.job import Job
from gmmjax.runner.machine import Leaves, Machine

if TYPE_CHECKING:
    from distributed import Client

_QUEUED = 3  # chunks in flight for each worker
_REMOTE_CHUNKS = 4  # local chunks in a task, so that a task outlasts its round trip
_RECOUNT_SECONDS = 5.0

# These live in the worker, for as long as its process does.
_CODE, _RUNS = Cache(capacity=8), Cache(capacity=2)


class _UnknownRunError(Exception):
    pass


def run_on_worker(
    token: str, ambient: Ambient, payload: bytes | None, indices: np.ndarray, items: Tree
) -> Leaves | None:
    """Run one chunk. None asks for the payload, which a worker needs only once."""

    def start() -> Machine:
        if payload is None:
            raise _UnknownRunError
        code, arrays, chunk_size = pickle.loads(payload)
        job = _CODE.get((hashlib.sha256(code).digest(), ambient), lambda: pickle.loads(code))
        return Machine(job._replace(**arrays), chunk_size)

    # Unpickling outside the scope would round closed-over arrays to float32.
    with ambient.applied():
        try:
            machine = _RUNS.get(token, start)
        except _UnknownRunError:
            return None
        return machine.run(indices, items)


class Threads:
    def __init__(self, machine: Machine, pool: Executor | None = None) -> None:
        self.machine, self.borrowed = machine, pool is not None
        self.pool = pool or ThreadPoolExecutor(machine.schedule.threads, "gmmjax")

    @property
    def workers(self) -> int:
        return int(getattr(self.pool, "_max_workers", core_count()))

    @property
    def in_flight(self) -> int:
        return _QUEUED * self.workers

    def span(self, remaining: int) -> int:
        """How many replications to put in each task, so that every worker gets some."""
        schedule = self.machine.schedule
        share = math.ceil(remaining / self.workers / schedule.group) * schedule.group
        return min(schedule.chunk, share)

    def submit(
        self, indices: np.ndarray, items: Tree, *, again: bool = False
    ) -> Future[Leaves | None]:
        return self.pool.submit(self.machine.run, indices, items)

    def close(self) -> None:
        self.machine.stop.set()
        if not self.borrowed:
            self.pool.shutdown(cancel_futures=True)


class Processes(Threads):
    def __init__(self, machine: Machine, pool: Executor, chunk_size: int | None) -> None:
        super().__init__(machine, pool)
        job, self.chunk_size, self.sent = machine.job, chunk_size, 0
        try:
            code = cloudpickle.dumps(
                Job(job.model, job.source, 0, None, None, job.statistic, job.work)
            )
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"The model or one of your functions cannot be sent to workers: {error}. Do not "
                "let them close over open files, locks or connections."
            ) from error
        shapes = jax.tree.map(lambda stack: stack[:0], job.stack)
        arrays = {"size": job.size, "shared": jax.device_get(job.shared), "stack": shapes}
        self.payload = cloudpickle.dumps((code, arrays, chunk_size))
        self.run = (uuid.uuid4().hex, Ambient.current())

    def span(self, remaining: int) -> int:
        share = math.ceil(remaining / self.workers)
        return self.chunk_size or min(_REMOTE_CHUNKS * self.machine.schedule.chunk, share)

    def submit(
        self, indices: np.ndarray, items: Tree, *, again: bool = False
    ) -> Future[Leaves | None]:
        self.sent += 1
        payload = self.payload if again or self.sent <= self.workers else None
        return self.pool.submit(run_on_worker, *self.run, payload, indices, items)


class Dask(Processes):
    def __init__(self, machine: Machine, client: Executor, chunk_size: int | None) -> None:
        super().__init__(machine, client, chunk_size)
        self.client, self.counted, self.threads = cast("Client", client), -math.inf, 1
        # A task rather than scattered data, so that the scheduler can restore it if workers die.
        self.payload = self._submit(bytes, self.payload)

    @property
    def workers(self) -> int:
        # Workers from a batch queue arrive as the run goes on.
        if time.monotonic() > self.counted + _RECOUNT_SECONDS:
            self.counted, self.threads = time.monotonic(), sum(self.client.nthreads().values())
        return max(self.threads, 1)

    def submit(
        self, indices: np.ndarray, items: Tree, *, again: bool = False
    ) -> Future[Leaves | None]:
        return self._submit(_run_packed, *self.run, self.payload, pickle.dumps((indices, items)))

    def _submit(self, function: Callable[..., Tree], *arguments: object) -> Future[Leaves | None]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.pool.submit(function, *arguments, pure=False)

    def close(self) -> None:
        self.payload.release()


def _run_packed(token: str, ambient: Ambient, payload: bytes, chunk: bytes) -> Leaves | None:
    """The chunk comes as bytes, since Dask would rebuild its containers."""
    return run_on_worker(token, ambient, payload, *pickle.loads(chunk))


def dispatcher(machine: Machine, executor: Executor | None, chunk_size: int | None) -> Threads:
    if executor is None or isinstance(executor, ThreadPoolExecutor):
        return Threads(machine, executor)
    if not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client; got {executor!r}."
        )
    if hasattr(executor, "scheduler_info"):
        return Dask(machine, executor, chunk_size)
    context = getattr(executor, "_mp_context", None)
    if (
        isinstance(executor, ProcessPoolExecutor)
        and context
        and context.get_start_method() == "fork"
    ):
        raise InputError(
            "JAX deadlocks in forked processes. Build the pool with "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    return Processes(machine, executor, chunk_size)
