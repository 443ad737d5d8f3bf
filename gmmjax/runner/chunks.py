"""Run a job: chunks go out a few at a time, and come back in order."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from contextlib import closing
from typing import NamedTuple

import jax
import numpy as np

from gmmjax.base.arrays import Tree, is_traced
from gmmjax.base.errors import InputError, require_count
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.memory import require_memory
from gmmjax.passes.lanes import size_in_bytes
from gmmjax.report.progress import progress_bar
from gmmjax.report.storage import PathLike
from gmmjax.runner.checkpoint import Checkpoint
from gmmjax.runner.fused import Leaves
from gmmjax.runner.job import Job, Record
from gmmjax.runner.nested import machine_for
from gmmjax.runner.schedule import LIVE_COPIES
from gmmjax.runner.workers import Threads, dispatcher

MAX_REPLICATIONS = 2**31 - 1
_SPLIT = "Run fewer at a time, with different seeds."


class Settings(NamedTuple):
    progress: bool | None
    chunk_size: int | None
    checkpoint: PathLike | None
    executor: Executor | None


def require_size(what: str, count: int, parameters: int) -> None:
    """Refuse a run whose estimates alone would not fit, before anything is traced."""
    require_count(what, count)
    require_memory(count * (16.0 * parameters + 12), f"The results of {what}={count:,}", _SPLIT)
    if count > MAX_REPLICATIONS:
        raise InputError(f"{what}={count:,} is over the limit of {MAX_REPLICATIONS:,}. {_SPLIT}")


@full_precision()
def run(job: Job, settings: Settings) -> tuple[Record, int]:
    """Every replication's record, stacked, and how many were read from the checkpoint."""
    if settings.chunk_size is not None:
        require_count("chunk_size", settings.chunk_size)
    if is_traced((job.shared, job.stack)):
        raise InputError(
            "Many fits are run from the host. Under jit or grad, use jax.vmap(model.fit)."
        )
    machine = machine_for(job, settings.chunk_size)
    traced = machine.traced
    require_memory(
        job.size * size_in_bytes(machine.blank), f"The results of {job.size:,} replications", _SPLIT
    )
    if settings.executor is None and machine.devices[0].platform == "cpu":
        require_memory(
            LIVE_COPIES / 2 * traced.footprint, "One replication", "Use smaller samples."
        )

    results = [
        np.empty((job.size, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(machine.blank)
    ]
    record = Record(
        machine.arrays_of(results), traced.estimator.layout, traced.estimator.conventions
    )
    checkpoint = None if settings.checkpoint is None else Checkpoint(settings.checkpoint, machine)
    done = resumed = checkpoint.restore(results) if checkpoint else 0
    failures = np.count_nonzero(record.arrays["status"][:done])
    pool = dispatcher(machine, settings.executor, settings.chunk_size)
    style = {"unit": " fits", "unit_scale": True, "postfix": "0 failed"}
    bar = (
        None if settings.progress is False else progress_bar(total=job.size, initial=done, **style)
    )
    try:
        with closing(pool), closing(_chunks(job, pool, done)) as chunks:  # type: ignore[type-var]
            for leaves in chunks:
                span = slice(done, done + len(leaves[0]))
                for result, leaf in zip(results, leaves, strict=True):
                    result[span] = leaf
                done = span.stop
                failures += np.count_nonzero(record.arrays["status"][span])
                if checkpoint:
                    checkpoint.update(results, done)
                if bar is not None:
                    bar.set_postfix_str(f"{failures} failed", refresh=False)
                    bar.update(len(leaves[0]))
    finally:
        if bar is not None:
            bar.close()
        if checkpoint:
            checkpoint.update(results, done, force=True)
    return record, resumed


def _chunks(job: Job, pool: Threads, first: int) -> Iterator[Leaves]:
    pending: deque[tuple[Future[Tree], Tree]] = deque()
    total = job.size - first
    try:
        while pending or first < job.size:
            while first < job.size and len(pending) < pool.in_flight:
                span = slice(first, min(first + pool.span(total), job.size))
                items = jax.tree.map(lambda stack, span=span: stack[span], job.stack)
                chunk = np.arange(span.start, span.stop), items
                pending.append((pool.submit(*chunk), chunk))
                first = span.stop
            for leaves in pool.gather([future for future, _ in pending]):
                chunk = pending.popleft()[1]
                if leaves is None:
                    (leaves,) = pool.gather([pool.submit(*chunk, again=True)])
                assert leaves is not None
                yield leaves
    finally:
        for future, _ in pending:
            future.cancel()
