"""Passes over a stack of samples, for a stepped driver."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, in_working_precision
from gmmjax.base.linalg import for_the_algebra
from gmmjax.base.memory import power_of_two
from gmmjax.passes.common import directional, hessian, linearize, mean
from gmmjax.passes.compiled import CompiledPasses
from gmmjax.passes.protocol import Backend, PassSettings, needs_compiling, traits_of
from gmmjax.sums.condensing import condensed
from gmmjax.sums.evaluators import ManyFits
from gmmjax.sums.lanes import lanes_first, lanes_last
from gmmjax.sums.sample_moments import Dependence, Formula, SampleMoments

T = TypeVar("T")
# Enough lanes to spread the cost of each NumPy call, in little enough memory for every thread.
_MOST_LANES, _STACK_BYTES = 1024, 1 << 27
_SHARED_BLOCK = 1 << 12
_OF_MEANS = (linearize, mean, directional, hessian)


def size_in_bytes(tree: Tree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def lanes_within(lane_bytes: int) -> int:
    return min(power_of_two(_STACK_BYTES / max(lane_bytes, 1)), _MOST_LANES)


def capacity_for(moments: SampleMoments) -> int:
    """How many samples like this one make a stack. It does not depend on the covariance."""
    algebra = 32 * moments.size * (moments.size + moments.theta.size)
    return lanes_within(size_in_bytes(replace(moments, dependence=Dependence())) + algebra)


class Stack:
    """Staged samples. An array has `capacity` lanes, or one if they all share it."""

    def __init__(
        self,
        stacked: SampleMoments,
        count: int,
        capacity: int,
        device: jax.Device,
        *,
        in_numpy: bool = True,
        short_run: bool = False,
        check: Callable[[], object] = bool,
    ) -> None:
        """The first `count` lanes are in use. `check` is called before each pass, and may raise."""
        self.in_numpy, self._check = in_numpy and device.platform == "cpu", check
        self._stacked, self._count, self._short_run = stacked, count, short_run
        self._compiled = CompiledPasses(stacked, capacity, device)
        self._latest: dict[bool, tuple[Hashable, SampleMoments]] = {}
        self._device, self._prepared = device, dict[Formula, SampleMoments]()

    def run(
        self,
        formula: Formula,
        places: np.ndarray,
        function: Callable[..., T],
        arrays: tuple[Tree, ...],
        settings: PassSettings,
    ) -> T:
        """The pass for the samples at these places. Arrays have their lanes last."""
        self._check()
        if not self.in_numpy or needs_compiling(function, settings, formula):
            return self._compiled.run(formula, places, function, arrays, settings)
        count, body = len(places), partial(function, **settings)
        moments, arrays = self._in_numpy(formula, places, arrays, function in _OF_MEANS)
        if traits_of(function).batches_itself:
            found = body(moments, *arrays)
        else:
            found = moments.in_batches(body, *arrays)

        def turned(leaf: Array) -> Array:
            leaf = lanes_last(in_working_precision(leaf)[:count])
            return for_the_algebra(np.broadcast_to(leaf, (*leaf.shape[:-1], count)))

        return jax.tree.map(turned, found)

    def anticipate_test(
        self, formula: Formula, places: np.ndarray, x: Array, cov: Hashable, hessian: bool
    ) -> None:
        mean = np.zeros((formula.size, len(places)), x.dtype)
        multiplier = mean if hessian else None
        if self.in_numpy and formula.sampling is None:
            moments, arrays = self._in_numpy(formula, places, (x, multiplier))
            moments.anticipate_test(*arrays)
        else:
            self._compiled.anticipate_test(formula, (x, mean, mean[0], multiplier), cov)

    def _in_numpy(
        self,
        formula: Formula,
        places: np.ndarray,
        arrays: tuple[Tree, ...],
        only_means: bool = False,
    ) -> tuple[SampleMoments, tuple[Tree, ...]]:
        # A lane that is alone would look shared, so it runs twice.
        twice = len(places) == 1
        moments = self._in_use(formula)
        if moments.condensed is not None and only_means:
            moments = moments.condensed
        if twice or len(places) != self._count:
            key = formula, places.tobytes()
            if self._latest.get(only_means, (None,))[0] != key:
                kept = places.repeat(1 + twice)
                taken = jax.tree.map(lambda a: a[kept] if len(a) > 1 else a, moments)
                self._latest[only_means] = key, taken
            moments = self._latest[only_means][1]

        def turned(leaf: Array) -> Array:
            leaf = lanes_first(in_working_precision(leaf))
            return leaf.repeat(2, axis=0) if twice else np.ascontiguousarray(leaf)

        return moments, jax.tree.map(turned, arrays)

    def _in_use(self, formula: Formula) -> SampleMoments:
        if formula not in self._prepared:
            moments = jax.tree.map(lambda leaf: leaf[: self._count], self._stacked)
            moments = _for_shared_rows(
                replace(moments, formula=formula, evaluator=ManyFits(self._device))
            )
            few = condensed(replace(moments, dependence=Dependence()), self._device)
            evaluator = ManyFits(self._device, short_run=self._short_run and few is None)
            self._prepared[formula] = replace(moments, condensed=few, evaluator=evaluator)
        return self._prepared[formula]


def _for_shared_rows(moments: SampleMoments) -> SampleMoments:
    """Where lanes share many instruments' rows, a product takes many lanes and few of those."""
    z, formula = moments.block.instruments, moments.formula
    if z is None or len(z) > 1 or moments.block.rows < 2 * _SHARED_BLOCK:
        return moments
    # Sums by cluster read each row's instruments together.
    z = np.ascontiguousarray(z.mT).mT if moments.dependence.labels else z
    block, formula = (
        moments.block._replace(instruments=z),
        formula._replace(block_rows=_SHARED_BLOCK),
    )
    return replace(moments, formula=formula, block=block)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lanes(Backend):
    """The backend of many fits: the samples at some places of a stack."""

    stack: Stack = field(metadata={"static": True})
    formula: Formula = field(metadata={"static": True})
    places: np.ndarray
    theta: Array
    nobs: Array
    valid: Array
    weight: Array | None
    brief: bool = field(default=False, metadata={"static": True})
    step_limit: Array | None = None

    in_numpy = property(lambda self: self.stack.in_numpy)  # type: ignore[assignment]

    def run(self, function: Callable[..., T], *arrays: Tree, **settings: Hashable) -> T:
        return self.stack.run(self.formula, self.places, function, arrays, settings)

    def anticipate_test(self, x: Array, cov: Hashable) -> None:
        self.stack.anticipate_test(self.formula, self.places, x, cov, self.takes_hessian)

    def under(self, formula: Formula) -> "Lanes":
        return replace(self, formula=formula)
