"""Spread the passes over one large sample across cores and devices.

On a CPU the user's own arrays are read a shard at a time, so no copy of them is held.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, on_host
from gmmjax.base.compilation import ONE_CORE, executable
from gmmjax.base.jax_settings import JaxSettings
from gmmjax.base.memory import core_count, power_of_two
from gmmjax.inputs.sample import Sample
from gmmjax.moments.spec import MomentSpec
from gmmjax.passes.protocol import PassSettings
from gmmjax.sums.evaluators import OneFit
from gmmjax.sums.rows import Usable
from gmmjax.sums.sample_moments import Formula, SampleMoments
from gmmjax.sums.staging import block_of, constants_of, offset_of, shared_values

T = TypeVar("T")
# A shard of several blocks spreads the cost of Python, if enough shards are left for the cores.
_MOST_BLOCKS, _LEAST_SHARDS = 8, 12


class Shards:
    """A sample in parts of one length, each of which is taken for a sample of its own."""

    def __init__(
        self,
        spec: MomentSpec,
        formula: Formula,
        sample: Sample,
        theta: Array,
        usable: Usable,
        devices: list[jax.Device],
    ) -> None:
        assert spec.block_rows is not None and formula.function is not None
        split, constants = formula.function.split, constants_of(spec, sample)
        blocks = power_of_two(min(spec.rows / spec.block_rows / _LEAST_SHARDS, _MOST_BLOCKS))
        length = spec.block_rows * (1 if spec.accelerated else blocks)
        shared, offset = shared_values(spec, split, constants, {}), offset_of(spec, sample)

        def shard(first: int) -> SampleMoments:
            rows = slice(first, first + length)
            columns = {leaf: usable.columns[leaf][rows] for leaf in spec.moment_leaves}
            part = Usable(columns, usable.weights[rows], usable.counts[rows], usable.valid)
            block = block_of(spec, split, constants, shared, part, length)
            return SampleMoments(formula, theta, shared, block, block.counts.sum(), offset)

        sizes = np.add.reduceat(usable.counts, range(0, spec.rows, length))
        counting = np.flatnonzero(sizes) if sizes.any() else np.zeros(1, int)
        self._firsts, self._shares = (counting * length).tolist(), sizes[counting] / sizes.sum()
        self._shard: Callable[[int], SampleMoments] = shard

        self._in_numpy = devices[0].platform == "cpu"
        self._workers = min(core_count() if self._in_numpy else len(devices), len(counting))
        self._devices = devices[:1] * self._workers if self._in_numpy else devices
        self._evaluator = OneFit(devices[0], whole_sample=False)
        if not self._in_numpy:
            places = enumerate(self._firsts)
            placed = {i: jax.device_put(shard(i), devices[j % self._workers]) for j, i in places}
            self._shard = placed.__getitem__

    def run(
        self, formula: Formula, function: Callable[..., T], arrays: Tree, settings: PassSettings
    ) -> T:
        jax_settings, body = JaxSettings.current(), partial(function, **settings)

        def of_shard(device: jax.Device, first: int) -> T:
            moments = replace(self._shard(first), formula=formula._replace(block_rows=None))
            if self._in_numpy:
                return body(replace(moments, evaluator=self._evaluator), *arrays)
            key, inputs = (function, *settings.items()), (moments, *jax.device_put(arrays, device))
            return on_host(executable(key, body, inputs, ONE_CORE, device)(*inputs))

        def work(worker: int) -> list[T]:
            with jax_settings.applied():
                return [of_shard(self._devices[worker], i) for i in self._firsts[worker::workers]]

        workers = self._workers
        with ThreadPoolExecutor(workers, "gmmjax") as pool:
            found = list(pool.map(work, range(workers)))
        # In the order of the rows, so that the sum does not depend on the number of cores.
        ordered = [found[i % workers][i // workers] for i in range(len(self._shares))]
        return jax.tree.map(lambda *parts: np.tensordot(self._shares, np.stack(parts), 1), *ordered)
