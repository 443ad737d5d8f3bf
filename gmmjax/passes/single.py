"""Passes over one sample, for a stepped driver."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, in_working_precision, on_host
from gmmjax.base.compilation import (
    ALL_CORES,
    UNOPTIMISED,
    devices_for,
    executable,
    is_small,
    shapes_of,
)
from gmmjax.inputs.sample import Sample
from gmmjax.moments.spec import MomentSpec
from gmmjax.passes.common import mean
from gmmjax.passes.lanes import Stack, capacity_for
from gmmjax.passes.protocol import Backend, PassSettings, covariance_in, needed_by, traits_of
from gmmjax.passes.shards import Shards
from gmmjax.sums.evaluators import OneFit
from gmmjax.sums.rows import padded_rows, usable_rows
from gmmjax.sums.sample_moments import Formula, SampleMoments
from gmmjax.sums.staging import stage
from gmmjax.sums.weighting import given_weight

T = TypeVar("T")
Observer = Callable[[str | Array | None, Array | None, Array | None], None]


def _for_one_sample(formula: Formula, spec: MomentSpec) -> Formula:
    """One fit evaluates a row too few times to repay compiling what could be hoisted from it."""
    assert formula.function is not None
    return formula._replace(function=formula.function.unhoisted, block_rows=spec.block_rows)


class OneSample(Backend):
    """The backend of a single fit or test. A large sample is spread over all cores."""

    def __init__(
        self,
        spec: MomentSpec,
        formula: Formula,
        sample: Sample,
        theta: Array,
        observer: Observer | None = None,
    ) -> None:
        self._devices = devices_for(spec.numbers, sample.observations)
        spec = spec.sized_for(self._devices)
        self._spec, self._sample, self._observer = spec, on_host(sample), observer
        self.formula, self.theta = _for_one_sample(formula, spec), np.asarray(theta)
        self.usable = usable_rows(spec, self._sample, self.theta)
        self.nobs, self.valid = self.usable.counts.sum(), self.usable.valid
        self.weight = given_weight(spec, self._sample, self.usable)
        self._device = self._devices[0]
        self.platform = self._device.platform
        self.in_numpy = self.platform == "cpu"
        loops = formula.function is not None and formula.function.loops
        self._small = is_small(spec.numbers + getattr(sample.omega, "size", 0)) and not loops
        self.brief = not spec.block_rows and self.formula.is_brief(spec.rows)
        self._programs: dict[Hashable, Callable[..., Tree]] = {}

    def under(self, formula: Formula) -> "OneSample":
        other = copy.copy(self)
        other.formula = _for_one_sample(formula, self._spec)
        vars(other).pop("_moments", None)
        return other

    def observe(
        self, stage: str | Array | None = None, x: Array | None = None, value: Array | None = None
    ) -> None:
        if self._observer is not None:
            self._observer(stage, x, value)

    def run(self, function: Callable[..., T], *arrays: Tree, **settings: Hashable) -> T:
        arrays = jax.tree.map(in_working_precision, arrays)
        cov = covariance_in(settings)
        averages = traits_of(function).averages and (cov is None or cov.averages)
        if self._spec.block_rows and averages:
            return self._shards.run(self.formula, function, arrays, settings)
        if self.compiles(function, settings):
            return self._run_compiled(function, arrays, settings)
        return jax.tree.map(in_working_precision, function(self._moments, *arrays, **settings))

    def anticipate_test(self, x: Array, cov: Hashable) -> None:
        if self.in_numpy and not self._spec.block_rows and self.formula.sampling is None:
            self._moments.anticipate_test(x, self._moments.offset if self.takes_hessian else None)

    def means(self, points: Array) -> Array:
        """ḡ at each column of a (k, points) matrix."""
        if not (self._small and self.in_numpy):
            return np.stack([self.run(mean, x) for x in points.T], axis=-1)
        stacked, count = jax.tree.map(lambda leaf: leaf[None], self._staged), points.shape[1]
        stack = Stack(stacked, 1, capacity_for(self._staged), self._device)
        return stack.run(self.formula, np.zeros(count, int), mean, (points,), {})

    def _run_compiled(self, function: Callable[..., T], arrays: Tree, settings: PassSettings) -> T:
        key = (function, *settings.items())
        known = (self.formula, key, shapes_of(arrays))
        if known not in self._programs:
            moments = needed_by(settings, self._resident, self.formula, function)
            options = UNOPTIMISED if self._small and not traits_of(function).often else ALL_CORES
            body = partial(function, **settings)
            compiled = executable(key, body, (moments, *arrays), options, self._device)
            self._programs[known] = partial(compiled, moments)
        return on_host(self._programs[known](*arrays))

    @cached_property
    def _staged(self) -> SampleMoments:
        spec, rows = self._spec, padded_rows(self._spec)
        return on_host(stage(spec, self.formula, self._sample, self.theta, self.usable, rows))

    @cached_property
    def _moments(self) -> SampleMoments:
        formula = self.formula._replace(block_rows=None)
        return replace(self._staged, formula=formula, evaluator=OneFit(self._device))

    @cached_property
    def _resident(self) -> SampleMoments:
        return jax.device_put(self._staged, self._device)

    @cached_property
    def _shards(self) -> Shards:
        return Shards(
            self._spec, self.formula, self._sample, self.theta, self.usable, self._devices
        )
