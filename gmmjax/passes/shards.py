"""Spread the passes over one large sample across cores and devices.

On a CPU the user's own arrays are read a few thousand rows at a time, so no copy of them is held.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, on_host
from gmmjax.base.compilation import ONE_CORE, executable, local_devices, run_once
from gmmjax.base.jax_settings import JaxSettings
from gmmjax.base.memory import core_count
from gmmjax.inputs.sample import Columns, Sample
from gmmjax.moments.spec import MomentSpec
from gmmjax.passes.protocol import Settings
from gmmjax.sums.blocks import Block
from gmmjax.sums.rows import Usable, pad
from gmmjax.sums.sample_moments import Formula, SampleMoments
from gmmjax.sums.staging import constants_of, offset_of, rows_last, shared_values

T = TypeVar("T")


class _Shard(NamedTuple):
    columns: Columns
    weights: Array
    counts: Array


class _Common(NamedTuple):
    constants: Sample
    theta: Array
    shared: tuple[Array, ...]
    offset: Array


class Shards:
    def __init__(self, spec: MomentSpec, sample: Sample, theta: Array, usable: Usable) -> None:
        assert spec.block_rows is not None
        self._spec, length = spec, spec.block_rows
        columns = {leaf: usable.columns[leaf] for leaf in spec.moment_leaves}

        def shard(first: int) -> _Shard:
            def part(array: Array, copies: bool) -> Array:
                return pad(array[first : first + length], length, copies=copies)

            data = {leaf: part(column, True) for leaf, column in columns.items()}
            return _Shard(data, part(usable.weights, False), part(usable.counts, False))

        shards = [s for s in map(shard, range(0, spec.rows, length)) if s.counts.any()]
        shards = shards or [shard(0)]
        self._shares = np.array([s.counts.sum() for s in shards]) / usable.counts.sum()

        constants = constants_of(spec, sample)
        share = partial(shared_values, spec, columns={})
        shared = run_once(("share", spec.key), share, constants) if spec.split.shared else ()
        common = _Common(constants, theta, shared, offset_of(spec, sample))

        devices = local_devices()
        on_cpu = devices[0].platform == "cpu"
        workers = min(max(core_count() if on_cpu else 1, len(devices)), len(shards))
        self._devices = [devices[worker % len(devices)] for worker in range(workers)]
        self._common = {device: jax.device_put(common, device) for device in set(self._devices)}
        self._shards = [
            shards[worker::workers] if on_cpu else jax.device_put(shards[worker::workers], device)
            for worker, device in enumerate(self._devices)
        ]

    def run(
        self, formula: Formula, function: Callable[..., T], arrays: Tree, settings: Settings
    ) -> T:
        def of_shard(common: _Common, arrays: Tree, shard: _Shard) -> T:
            rows = rows_last(self._spec, common.constants, common.shared, shard.columns)
            block, nobs = Block(*rows, shard.weights, shard.counts), shard.counts.sum()
            moments = SampleMoments(
                formula, common.theta, common.shared, block, nobs, common.offset
            )
            return function(moments, *arrays, **settings)

        key = ("shard", formula, function, *settings.items())
        jax_settings = JaxSettings.current()

        def work(device: jax.Device, shards: list[_Shard]) -> list[T]:
            with jax_settings.applied():
                inputs = self._common[device], jax.device_put(arrays, device)
                compiled = executable(key, of_shard, (*inputs, shards[0]), ONE_CORE, device)
                return [on_host(compiled(*inputs, shard)) for shard in shards]

        workers = len(self._devices)
        with ThreadPoolExecutor(workers, "gmmjax") as pool:
            found = list(pool.map(work, self._devices, self._shards))
        # In the order of the rows, so that the sum does not depend on the number of cores.
        ordered = [found[i % workers][i // workers] for i in range(len(self._shares))]
        return jax.tree.map(lambda *parts: np.tensordot(self._shares, np.stack(parts), 1), *ordered)
