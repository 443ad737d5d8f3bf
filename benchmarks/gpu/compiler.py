"""Compile with XLA's GPU pipeline, down to ptxas, for an A100 that is not there.

It needs JAX's CUDA plugin and NVIDIA's compiler, but no card or driver. Nothing can be run.
"""

import functools
import resource
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from gmmjax.base.compilation import abstract, shapes_of
from gmmjax.runner import fused, nested, schedule

MEMORY = 40 << 30
# The 40 GB card, and the limits of compute capability 8.0.
_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 << 20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 163 << 10,
    "shared_memory_per_core": 164 << 10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


class Program(NamedTuple):
    compiled: jax.stages.Compiled
    seconds: float  # of the processor, for tracing, XLA and ptxas

    @property
    def lanes(self) -> int:
        return max(like.shape[0] for like in jax.tree.leaves(self.compiled.out_info))

    @property
    def memory(self) -> int:
        """The compiler's count of bytes: inputs, outputs and temporaries."""
        use = self.compiled.memory_analysis()
        return use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes


@functools.cache
def _a100() -> jax.sharding.Sharding:
    facts = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    config = (
        'platform_name: "CUDA" device_description_str: "A100" '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {facts} }}"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return jax.sharding.make_single_device_sharding(topology.devices[0])


def _processor_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def compile_for_a100(function: Callable[..., Any], *inputs: Any) -> Program:
    there = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=_a100()), abstract(inputs)
    )
    began = _processor_seconds()
    with jax.default_matmul_precision("highest"):
        compiled = jax.jit(lambda *arrays: function(*arrays)).lower(*there).compile()
    return Program(compiled, _processor_seconds() - began)


class AbsentGpu:
    """Takes the programs that the runner sends to a GPU, compiles them, and answers with zeros."""

    def __init__(self) -> None:
        self.programs: dict[Hashable, Program] = {}
        self._works: list[schedule.Work] = []
        self._lock = threading.Lock()

    @contextmanager
    def in_use(self) -> Iterator[schedule.Scheduled]:
        """Gives the executor to pass to a call for many fits."""
        with (
            mock.patch.object(fused, "executable", self._executable),
            mock.patch.object(nested, "executable", self._executable),
        ):
            yield schedule.Scheduled(self._schedule)

    def planned(self, program: Program) -> int:
        """The bytes that the scheduler set aside for the program's lanes."""
        # A nested study has two jobs. The first fits the replications, and the last their draws.
        is_draws = program is list(self.programs.values())[-1]
        return program.lanes * self._works[-1 if is_draws else 0].lane_bytes

    def _schedule(self, work: schedule.Work, _: Sequence[jax.Device]) -> schedule.Schedule:
        # JAX takes three quarters of a card's memory.
        card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": MEMORY * 3 // 4})
        self._works.append(work)
        return schedule.wide(work, [card])

    def _executable(
        self, key: Hashable, function: Callable[..., Any], inputs: Any, *_: object
    ) -> Callable[..., Any]:
        key = key, shapes_of(inputs)
        with self._lock:
            if key not in self.programs:
                self.programs[key] = compile_for_a100(function, *inputs)
        results = self.programs[key].compiled.out_info
        return lambda *_: jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), results)
