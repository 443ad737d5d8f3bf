"""Send chunks to threads, to a concurrent.futures executor, or to a Dask cluster."""

import hashlib
import itertools
import math
import pickle
import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import cloudpickle
import jax

from gmmjax.base.cache import Cache
from gmmjax.base.errors import GMMError, InputError
from gmmjax.base.jax_settings import JaxSettings
from gmmjax.base.memory import core_count, power_of_two
from gmmjax.base.version import __version__
from gmmjax.calls.reading import notice_changes
from gmmjax.passes.lanes import size_in_bytes
from gmmjax.runner.job import Chunk, Leaves
from gmmjax.runner.nested import runner_for
from gmmjax.runner.runner import Runner

if TYPE_CHECKING:
    from distributed import Client

_QUEUED, _BACKLOG = 3, 32  # tasks in flight for each worker, and for an adaptive cluster
# A task starts at a few local chunks, and grows until it far outlasts its round trip.
_FIRST_CHUNKS, _TASK_SECONDS, _TASK_BYTES = 4, 4.0, 1 << 26
_RECOUNT_SECONDS = 1.0

# These live in the worker, for as long as its process does.
_CODE, _RUNS = Cache(capacity=8), Cache(capacity=2)

# What a future holds depends on the kind of pool, whose `gather` reads it.
Pending = Future[Any]


class Timed(NamedTuple):
    """A worker's answer."""

    leaves: Leaves
    seconds: float
    platform: str


class _UnknownRunError(Exception):
    """This worker has not been sent the job yet."""


def versions() -> dict[str, str]:
    """Those that decide results. JAX changes random streams and samplers between minor ones."""
    return {"gmmjax": __version__, "jax": ".".join(jax.__version__.split(".")[:2])}


def _largest_task(runner: Runner) -> int:
    return power_of_two(_TASK_BYTES / size_in_bytes((runner.item, runner.kept)))


def run_on_worker(
    token: str,
    jax_settings: JaxSettings,
    expected: dict[str, str],
    payload: bytes | None,
    chunk: Chunk,
) -> Timed | None:
    """Run one chunk. None asks for the payload, which a worker needs only once."""
    for name, version in versions().items():
        if version != expected[name]:
            raise GMMError(
                f"A worker has {name} {version}, and this process {expected[name]}, so one seed "
                "could give other results there. Install the same versions on the workers."
            )

    def start() -> Runner:
        if payload is None:
            raise _UnknownRunError
        code, arrays, chunk_size = pickle.loads(payload)
        job = _CODE.get((hashlib.sha256(code).digest(), jax_settings), lambda: pickle.loads(code))
        runner = runner_for(replace(job, **arrays), chunk_size)
        runner.schedule = runner.schedule.within(_largest_task(runner))
        return runner

    # Unpickling outside the scope would round closed-over arrays to float32.
    with jax_settings.applied():
        try:
            runner = _RUNS.get(token, start)
        except _UnknownRunError:
            return None
        began = time.perf_counter()
        return Timed(runner.run(chunk), time.perf_counter() - began, runner.platform)


class Threads:
    """Chunks run in this process, by the runner itself."""

    def __init__(self, runner: Runner, pool: Executor | None = None) -> None:
        self.runner, self.borrowed = runner, pool is not None
        self.platforms = {runner.platform}  # where the chunks ran
        self.pool = pool or ThreadPoolExecutor(runner.tasks.threads, "gmmjax")

    @property
    def workers(self) -> int:
        return int(getattr(self.pool, "_max_workers", None) or core_count())

    @property
    def in_flight(self) -> int:
        return _QUEUED * self.workers

    def span(self, total: int) -> int:
        """How many replications to put in each task, so that every worker gets some."""
        tasks = self.runner.tasks
        share = math.ceil(total / self.workers / tasks.group) * tasks.group
        if share <= tasks.chunk:
            return share
        # Tasks of equal length, so that no thread is left alone with a long one.
        calls = math.ceil(share / tasks.chunk)
        return tasks.chunk * math.ceil(calls / math.ceil(calls / tasks.pooled))

    def submit(self, chunk: Chunk, *, again: bool = False) -> Pending:
        return self.pool.submit(self.runner.run, chunk)

    def gather(self, futures: Sequence[Pending]) -> list[Leaves | None]:
        """The results of the first future, and perhaps of some that follow it."""
        return [futures[0].result()]

    def close(self) -> None:
        self.runner.halt()
        if not self.borrowed:
            self.pool.shutdown(cancel_futures=True)


class Processes(Threads):
    """Chunks run by an executor's workers, each with a runner of its own."""

    def __init__(self, runner: Runner, pool: Executor, chunk_size: int | None) -> None:
        super().__init__(runner, pool)
        job, self.chunk_size, self.sent = runner.job, chunk_size, 0
        self.platforms = set()
        # Workers read the moments for themselves.
        notice_changes(job.model, runner.estimator.signature)
        try:
            bare = replace(job, size=0, items=None, options={}, inputs=None)
            code = cloudpickle.dumps(bare.sharing(dict.fromkeys(job.shared)))
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"The model or one of your functions cannot be sent to workers: {error}. Do not "
                "let them close over open files, locks or connections."
            ) from error
        shapes = jax.tree.map(lambda stack: stack[:0], job.items)
        # A worker chooses its device and its driver for its own share of the run.
        arrays = {
            "size": math.ceil(job.size / self.workers),
            "items": shapes,
            **jax.device_get(job.shared),
        }
        self.payload = cloudpickle.dumps((code, arrays, chunk_size))
        self.run = (uuid.uuid4().hex, JaxSettings.current(), versions())
        self.task = _FIRST_CHUNKS * runner.tasks.chunk
        self._largest = _largest_task(runner)

    def span(self, total: int) -> int:
        """The clock sizes tasks, which changes no result."""
        first = min(_FIRST_CHUNKS * self.runner.tasks.chunk, math.ceil(total / self.workers))
        # Several tasks for each worker, or most would wait for the last ones.
        balanced = power_of_two(min(self.task, self._largest, total / self.workers / 8))
        return self.chunk_size or max(first, balanced)

    def submit(self, chunk: Chunk, *, again: bool = False) -> Pending:
        self.sent += 1
        payload = self.payload if again or self.sent <= self.workers else None
        return self.pool.submit(run_on_worker, *self.run, payload, chunk)

    def gather(self, futures: Sequence[Pending]) -> list[Leaves | None]:
        found = self._fetch(futures)
        for leaves, seconds, platform in filter(None, found):
            self.platforms.add(platform)
            # A first task compiles, so a slow one is no reason for smaller ones.
            self.task = max(
                self.task, power_of_two(len(leaves[0]) * _TASK_SECONDS / (seconds + 1e-3))
            )
        return [None if timed is None else timed.leaves for timed in found]

    def _fetch(self, futures: Sequence[Pending]) -> list[Timed | None]:
        return [futures[0].result()]


class Dask(Processes):
    """The same for a Dask client, whose workers may come and go."""

    def __init__(self, runner: Runner, client: Executor, chunk_size: int | None) -> None:
        self.client, self.counted, self.threads = cast("Client", client), -math.inf, 1
        super().__init__(runner, client, chunk_size)
        # A task rather than scattered data, so that the scheduler can restore it if workers die.
        self.payload = self._submit(bytes, self.payload)

    @property
    def workers(self) -> int:
        # Workers from a batch queue arrive as the run goes on.
        if time.monotonic() > self.counted + _RECOUNT_SECONDS:
            self.counted, self.threads = time.monotonic(), sum(self.client.nthreads().values())
        return max(self.threads, 1)

    @property
    def in_flight(self) -> int:
        # An adaptive cluster grows with the work that it sees waiting.
        adaptive = getattr(getattr(self.client, "cluster", None), "_adaptive", None) is not None
        return max(super().in_flight, _BACKLOG * adaptive)

    def submit(self, chunk: Chunk, *, again: bool = False) -> Pending:
        return self._submit(_run_packed, self.payload, pickle.dumps((self.run, chunk)))

    def _submit(self, function: Callable[..., object], *arguments: object) -> Pending:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.pool.submit(function, *arguments, pure=False)

    def _fetch(self, futures: Sequence[Pending]) -> list[Timed | None]:
        """All that are ready, in one round trip."""
        ready = itertools.takewhile(lambda future: future.done(), futures[1:])
        return list(self.client.gather([futures[0], *ready]))

    def close(self) -> None:
        self.payload.release()


def _run_packed(payload: bytes, task: bytes) -> Timed | None:
    """The task comes as bytes, since Dask would rebuild its containers."""
    run, chunk = pickle.loads(task)
    token, jax_settings, expected = run
    return run_on_worker(token, jax_settings, expected, payload, chunk)


def dispatcher(runner: Runner, executor: Executor | None, chunk_size: int | None) -> Threads:
    if executor is None or isinstance(executor, ThreadPoolExecutor):
        return Threads(runner, executor)
    if not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client; got {executor!r}."
        )
    if hasattr(executor, "scheduler_info"):
        return Dask(runner, executor, chunk_size)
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
    return Processes(runner, executor, chunk_size)
