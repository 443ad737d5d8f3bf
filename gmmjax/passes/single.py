"""Passes over one sample, for a stepped driver."""

import copy
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import TypeVar

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, in_working_precision, on_host
from gmmjax.base.compilation import (
    ALL_CORES,
    UNOPTIMISED,
    executable,
    is_small,
    local_devices,
    shapes_of,
)
from gmmjax.inputs.sample import Sample
from gmmjax.moments.spec import MomentSpec
from gmmjax.passes.common import linearize
from gmmjax.passes.lanes import Stack
from gmmjax.passes.protocol import AVERAGING, REPEATED, Backend, Settings, needed_by
from gmmjax.passes.shards import Shards
from gmmjax.sums.rows import padded_rows, usable_rows
from gmmjax.sums.sample_moments import Formula, SampleMoments
from gmmjax.sums.staging import stage
from gmmjax.sums.weighting import given_weight

T = TypeVar("T")
Observer = Callable[[str | Array | None, Array | None, Array | None], None]
_FIRST_PLACE = np.zeros(1, int)


class OneSample(Backend):
    """A small sample uses the programs of many fits. A large one is spread over all cores."""

    def __init__(
        self,
        spec: MomentSpec,
        formula: Formula,
        sample: Sample,
        theta: Array,
        observer: Observer | None = None,
    ) -> None:
        self._spec, self._sample, self._observer = spec, on_host(sample), observer
        self.formula, self.theta = formula, np.asarray(theta)
        self.usable = usable_rows(spec, self._sample, self.theta)
        self.nobs, self.valid = self.usable.counts.sum(), self.usable.valid
        self.weight = given_weight(spec, self._sample, self.usable)
        self._device = local_devices()[0]
        self._small = is_small(spec.numbers + getattr(sample.omega, "size", 0))
        self._programs: dict[Hashable, Callable[..., Tree]] = {}

    def under(self, formula: Formula) -> "OneSample":
        other = copy.copy(self)
        other.formula = formula
        return other

    def observe(
        self, stage: str | Array | None = None, x: Array | None = None, value: Array | None = None
    ) -> None:
        if self._observer is not None:
            self._observer(stage, x, value)

    def run(self, function: Callable[..., T], *arrays: Tree, **settings: Hashable) -> T:
        arrays = jax.tree.map(in_working_precision, arrays)
        averages = function in AVERAGING and getattr(settings.get("cov"), "averages", True)
        if self._spec.block_rows and averages:
            return self._shards.run(self.formula, function, arrays, settings)
        if function in REPEATED and self._stack is not None:
            arrays = jax.tree.map(lambda leaf: leaf[..., None], arrays)
            found = self._stack.run(self.formula, _FIRST_PLACE, function, arrays, settings)
            return jax.tree.map(lambda leaf: leaf[..., 0], found)
        return self._run_alone(function, arrays, settings)

    def anticipate(self, function: Callable[..., T], *arrays: Tree, **settings: Hashable) -> None:
        if self._stack is not None:
            arrays = jax.tree.map(lambda leaf: leaf[..., None], arrays)
            self._stack.anticipate(self.formula, function, arrays, settings)

    def means(self, points: Array) -> Array:
        """ḡ at each column of a (k, points) matrix."""
        stack = self._stack
        if stack is None:
            return np.stack([self.run(linearize, x).mean for x in points.T], axis=-1)
        parts = np.array_split(points, -(-points.shape[1] // stack.capacity), axis=1)
        found = (stack.run(self.formula, np.zeros(x.shape[1]), linearize, (x,), {}) for x in parts)
        return np.hstack([at.mean for at in found])

    def _run_alone(self, function: Callable[..., T], arrays: Tree, settings: Settings) -> T:
        key = (function, *settings.items())
        known = (self.formula, key, shapes_of(arrays))
        if known not in self._programs:
            moments = needed_by(settings, self._resident, self.formula)
            options = UNOPTIMISED if self._small and function not in REPEATED else ALL_CORES
            body = partial(function, **settings)
            compiled = executable(key, body, (moments, *arrays), options, self._device)
            self._programs[known] = partial(compiled, moments)
        return on_host(self._programs[known](*arrays))

    @cached_property
    def _moments(self) -> SampleMoments:
        spec, rows = self._spec, padded_rows(self._spec)
        return on_host(stage(spec, self.formula, self._sample, self.theta, self.usable, rows))

    @cached_property
    def _resident(self) -> SampleMoments:
        return jax.device_put(self._moments, self._device)

    @cached_property
    def _stack(self) -> Stack | None:
        suitable = self._small and self._device.platform == "cpu"
        return Stack.holding(self._moments, self._device) if suitable else None

    @cached_property
    def _shards(self) -> Shards:
        return Shards(self._spec, self._sample, self.theta, self.usable)
