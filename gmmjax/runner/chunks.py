"""Run a job: chunks go out a few at a time, and come back in order."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace

import jax
import numpy as np

from gmmjax.base.arrays import is_traced
from gmmjax.base.errors import InputError, require_count
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.memory import require_memory
from gmmjax.inference.j_size import size_caution
from gmmjax.passes.lanes import size_in_bytes
from gmmjax.report.progress import progress_bar
from gmmjax.report.storage import PathLike
from gmmjax.runner.checkpoint import Checkpoint
from gmmjax.runner.job import Chunk, Job, Leaves, Record
from gmmjax.runner.nested import runner_for
from gmmjax.runner.schedule import LIVE_COPIES, Scheduled
from gmmjax.runner.workers import Pending, Threads, dispatcher

MAX_REPLICATIONS = 2**31 - 1
_SPLIT = "Run fewer at a time, with different seeds."


def require_size(what: str, count: int, parameters: int) -> None:
    """Refuse a run whose estimates alone would not fit, before anything is traced."""
    require_count(what, count)
    require_memory(count * (16.0 * parameters + 12), f"The results of {what}={count:,}", _SPLIT)
    if count > MAX_REPLICATIONS:
        raise InputError(f"{what}={count:,} is over the limit of {MAX_REPLICATIONS:,}. {_SPLIT}")


@full_precision()
def run(
    job: Job,
    *,
    progress: bool,
    chunk_size: int | None,
    checkpoint: PathLike | None,
    executor: Executor | Scheduled | None,
) -> Record:
    """Every replication of the job. The keywords are those of `monte_carlo`."""
    if chunk_size is not None:
        require_count("chunk_size", chunk_size)
    if is_traced((job.shared, job.items)):
        raise InputError(
            "Many fits are run from the host. Under jit or grad, use jax.vmap(model.fit)."
        )
    scheduler = None
    if isinstance(executor, Scheduled):
        scheduler, executor = executor.scheduler, None
    runner = runner_for(job, chunk_size, scheduler)
    require_memory(
        job.size * size_in_bytes(runner.kept), f"The results of {job.size:,} replications", _SPLIT
    )
    if executor is None and runner.platform == "cpu":
        require_memory(
            LIVE_COPIES / 2 * runner.footprint, "One replication", "Use smaller samples."
        )

    results = [
        np.empty((job.size, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(runner.kept)
    ]
    arrays = runner.arrays_of(results)
    saved = None if checkpoint is None else Checkpoint(checkpoint, runner)
    done = resumed = saved.restore(results) if saved else 0
    failures = np.count_nonzero(arrays["status"][:done])
    pool = dispatcher(runner, executor, chunk_size)
    style = {"unit": " fits", "unit_scale": True, "postfix": "0 failed"}
    bar = None if progress is False else progress_bar(total=job.size, initial=done, **style)
    try:
        with closing(pool), closing(_chunks(job, pool, done)) as chunks:  # type: ignore[type-var]
            for leaves in chunks:
                span = slice(done, done + len(leaves[0]))
                for result, leaf in zip(results, leaves, strict=True):
                    result[span] = leaf
                done = span.stop
                failures += np.count_nonzero(arrays["status"][span])
                if saved:
                    saved.update(results, done)
                if bar is not None:
                    bar.set_postfix_str(f"{failures} failed", refresh=False)
                    bar.update(len(leaves[0]))
    finally:
        if bar is not None:
            bar.close()
        if saved:
            saved.update(results, done, force=True)
    device = " and ".join(sorted(pool.platforms)) if resumed < job.size else None
    conventions = replace(runner.estimator.conventions, device=device)
    if caution := size_caution(runner.estimator, runner.estimator.spec.rows):
        conventions = conventions.noting(caution)
    return Record(arrays, runner.estimator.layout, conventions, resumed)


def _chunks(job: Job, pool: Threads, first: int) -> Iterator[Leaves]:
    pending: deque[tuple[Pending, Chunk]] = deque()
    total = job.size - first
    try:
        while pending or first < job.size:
            while first < job.size and len(pending) < pool.in_flight:
                chunk = job.chunk(first, min(first + pool.span(total), job.size))
                pending.append((pool.submit(chunk), chunk))
                first += len(chunk.indices)
            for leaves in pool.gather([future for future, _ in pending]):
                chunk = pending.popleft()[1]
                if leaves is None:
                    (leaves,) = pool.gather([pool.submit(chunk, again=True)])
                assert leaves is not None
                yield leaves
    finally:
        for future, _ in pending:
            future.cancel()
