"""Compile a task, and run chunks of it on this machine's devices."""

import itertools
import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Tree, working_dtype
from gmmjax.base.cache import Cache
from gmmjax.base.compilation import chunk_options
from gmmjax.base.errors import GMMError
from gmmjax.base.memory import aligned, aligned_empty
from gmmjax.base.status import Status
from gmmjax.replication.job import Job, Record
from gmmjax.replication.schedule import Schedule, choose_schedule

_STRAGGLER_LANES = 64


def _abstract(tree: Tree, skip: int = 0, lead: tuple[int, ...] = ()) -> Tree:
    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(lead + leaf.shape[skip:], dtype)

    return jax.tree.map(describe, tree)


def _bytes(aval: Any) -> int:
    return int(
        math.prod(getattr(aval, "shape", ())) * getattr(getattr(aval, "dtype", 0), "itemsize", 8)
    )


def _largest_array(jaxpr: Any) -> int:
    sizes = (_bytes(var.aval) for eqn in jaxpr.eqns for var in eqn.outvars)
    return max(itertools.chain([8], sizes, map(_largest_array, core.subjaxprs(jaxpr))))


def _flipped(stack: Any) -> Any:
    """Each item transposed. Items are staged with their rows last, as the kernel reads them."""
    return stack.transpose(0, *range(stack.ndim - 1, 0, -1))


def _group(g: jax.Array, stack: jax.Array) -> jax.Array:
    return _flipped(jax.lax.dynamic_index_in_dim(stack, g, 0, False, allow_negative_indices=False))


class Engine:
    """One replication, traced once. What it closes over is an input, not a compiled constant."""

    def __init__(self, job: Job) -> None:
        inputs = (_abstract(job.shared), np.int32(0), _abstract(job.stack, skip=1), np.bool_(False))
        closed, self.record = jax.make_jaxpr(lambda *a: job.task(job.model, *a), return_shape=True)(
            *inputs
        )
        self.jaxpr = closed.jaxpr
        self.constants = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
        self.footprint = _largest_array(self.jaxpr) + sum(map(_bytes, jax.tree.leaves(inputs[2])))
        self.record_bytes = sum(map(_bytes, jax.tree.leaves(self.record)))
        self.executables = Cache()

    @classmethod
    def of(cls, job: Job) -> "Engine":
        leaves, structure = jax.tree.flatten((_abstract(job.shared), _abstract(job.stack, skip=1)))
        key = (job.task, structure, tuple(leaves), working_dtype())
        engine: Engine = job.model._cache.get(key, lambda: cls(job))
        return engine

    def chunk_function(self) -> Callable[..., list[jax.Array]]:
        """Walks through the first `active` groups of lanes, so any number of them compiles once."""
        jaxpr, outputs = self.jaxpr, jax.tree.leaves(self.record)

        def run_chunk(
            constants: Any, shared: Tree, indices: Any, items: Tree, active: Any, hurry: Any
        ) -> Any:
            def one(index: jax.Array, item: Tree) -> Any:
                return jax.core.eval_jaxpr(
                    jaxpr, constants, *jax.tree.leaves((shared, index, item, hurry))
                )

            def group(g: jax.Array, results: list[jax.Array]) -> list[jax.Array]:
                lanes = jax.tree.map(partial(_group, g), (indices, items))
                found = jax.vmap(one)(*lanes)
                return [kept.at[g].set(new) for kept, new in zip(results, found, strict=True)]

            empty = [jnp.zeros(indices.shape + leaf.shape, leaf.dtype) for leaf in outputs]
            return jax.lax.fori_loop(0, active, group, empty)

        return run_chunk

    def as_record(self, leaves: list[np.ndarray]) -> Record:
        record: Record = jax.tree.unflatten(jax.tree.structure(self.record), leaves)
        return record


def _out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(
        sign in str(error).lower() for sign in ("resource_exhausted", "out of memory")
    )


class Machine:
    """A job on the local devices. Any thread may call `run`; each keeps to one device."""

    def __init__(self, job: Job, chunk_size: int | None) -> None:
        self.job, self.engine, self.devices = job, Engine.of(job), jax.local_devices()
        self.schedule = choose_schedule(self.engine.footprint, self.devices, job.size, chunk_size)
        self._double = working_dtype() == np.float64
        self._turns, self._thread, self._placed = itertools.count(), threading.local(), Cache()

    def run(self, indices: np.ndarray, items: Tree) -> list[np.ndarray]:
        """The leaves of the records of these replications. `items` has an entry for each."""
        # A scoped precision does not reach other threads by itself.
        with jax.enable_x64(self._double):
            hurry = self.schedule.two_passes
            leaves = self._in_chunks(indices, items, hurry=hurry, most=None)
            status = self.engine.as_record(leaves).arrays["status"]
            slow = np.flatnonzero((status == Status.MAX_STEPS) | (status == Status.CYCLING))
            if hurry and len(slow):
                again = jax.tree.map(lambda stack: stack[slow], (indices, items))
                finished = self._in_chunks(*again, hurry=False, most=_STRAGGLER_LANES)
                for leaf, rest in zip(leaves, finished, strict=True):
                    leaf[slow] = rest
            return leaves

    def _in_chunks(
        self, indices: np.ndarray, items: Tree, *, hurry: bool, most: int | None
    ) -> list[np.ndarray]:
        parts, done = [], 0
        while done < len(indices):
            schedule = (
                self.schedule
                if most is None
                else self.schedule.resized(min(most, self.schedule.chunk))
            )
            span = slice(done, done + schedule.chunk)
            try:
                part = jax.tree.map(lambda stack, span=span: stack[span], (indices, items))
                parts.append(self._call(schedule, part[0], part[1], hurry))
                done += schedule.chunk
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                if not _out_of_memory(error):
                    raise
                if schedule.chunk == 1:
                    raise GMMError(
                        "A single replication does not fit in memory. Use smaller samples or a "
                        "larger machine."
                    ) from error
                self.schedule = schedule.resized(schedule.chunk // 2)
        return [np.concatenate(leaves) for leaves in zip(*parts, strict=True)]

    def _call(
        self, schedule: Schedule, indices: np.ndarray, items: Tree, hurry: bool
    ) -> list[np.ndarray]:
        if not hasattr(self._thread, "device"):
            self._thread.device = self.devices[next(self._turns) % len(self.devices)]
        device, count, lanes = self._thread.device, len(indices), schedule.lanes
        shape, active = (-(-schedule.chunk // lanes), lanes), -(-count // lanes)
        resident = self._placed.get(
            device,
            lambda: jax.device_put(
                jax.tree.map(aligned, (self.engine.constants, self.job.shared)), device
            ),
        )
        staged = jax.device_put(self._stage((indices.astype(np.int32), items), shape), device)
        inputs = (*resident, *staged, np.int32(active), np.bool_(hurry))
        executable = self.engine.executables.get(
            (shape, device),
            lambda: jax.jit(self.engine.chunk_function()).lower(*inputs).compile(chunk_options()),
        )
        results = map(np.asarray, executable(*inputs))
        return [leaf.reshape(math.prod(shape), *leaf.shape[2:])[:count] for leaf in results]

    def _stage(self, stacks: Tree, shape: tuple[int, int]) -> Tree:
        """Copy into this thread's aligned buffers, which a CPU device then reads in place."""
        stacks = jax.tree.map(_flipped, stacks)
        if getattr(self._thread, "shape", None) != shape:
            self._thread.shape = shape
            self._thread.buffers = jax.tree.map(
                lambda leaf: aligned_empty(leaf.shape, leaf.dtype), _abstract(stacks, 1, shape)
            )
        for buffer, stack in zip(
            *map(jax.tree.leaves, (self._thread.buffers, stacks)), strict=True
        ):
            rows, count = buffer.reshape(math.prod(shape), *stack.shape[1:]), len(stack)
            rows[:count] = stack
            # Spare lanes repeat a real replication, so that they never hold the others up.
            rows[count : count + -count % shape[1]] = stack[-1]
        return self._thread.buffers
