"""How the algebra reaches the data."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import jax
from jax.custom_batching import sequential_vmap

from gmmjax.base.arrays import Array, Shape, Tree, array_module
from gmmjax.inputs.sample import Sample
from gmmjax.moments.spec import MomentSpec
from gmmjax.sums.rows import usable_rows
from gmmjax.sums.sample_moments import Dependence, Formula, SampleMoments
from gmmjax.sums.staging import stage
from gmmjax.sums.weighting import given_weight

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., object])
Settings = Mapping[str, Hashable]

REPEATED: set[Callable[..., object]] = set()
AVERAGING: set[Callable[..., object]] = set()


def repeated(function: Function) -> Function:
    """Mark a pass that fits run often: one optimised program then serves one fit and many."""
    REPEATED.add(function)
    return function


def averaging(function: Function) -> Function:
    """Mark a pass whose result is the mean, by counts, of its results on parts of the sample."""
    AVERAGING.add(function)
    return repeated(function)


class Backend:
    """Runs passes on one sample, or on one for each lane.

    A pass is a function ``f(kernel, *arrays, **settings)`` in JAX, for one lane. It is compiled
    when first needed, and known by its identity and its settings, so it closes over nothing.
    """

    formula: Formula
    theta: Array  # the start, and the values of fixed parameters
    nobs: Array
    valid: Array  # whether the data are sound
    weight: Array | None  # the user's first weight
    # Where all lanes wait for the slowest, a fit fails after this many steps, and is run again.
    step_limit: Array | None = None

    @property
    def lanes(self) -> Shape:
        return self.theta.shape[1:]

    def allowed(self, budget: Array, taken: Array) -> Array:
        """The steps that a minimisation may take, after `taken` in the earlier ones."""
        if self.step_limit is None:
            return budget
        return array_module(budget, taken, self.step_limit).minimum(budget, self.step_limit - taken)

    def run(self, function: Callable[..., T], *arrays: Tree, **settings: Hashable) -> T:
        """The pass for each lane. Arrays go in and come out with their lanes last."""
        raise NotImplementedError

    def anticipate(self, function: Callable[..., T], *arrays: Tree, **settings: Hashable) -> None:
        """Hear that this pass will soon run, so that it may be compiled beside the others."""

    def under(self, formula: Formula) -> "Backend":
        """The same data, for another choice of the free parameters."""
        raise NotImplementedError

    def observe(
        self, stage: str | Array | None = None, x: Array | None = None, value: Array | None = None
    ) -> None:
        """Hear that a stage begins, or where a step ended."""


def needed_by(settings: Settings, moments: SampleMoments, formula: Formula) -> SampleMoments:
    """The kernel without what this pass cannot read, so that more samples share its program."""
    cov, dependence = settings.get("cov"), moments.dependence
    if not settings:
        dependence = Dependence()
    elif cov is not None and not getattr(cov, "reads_draw", True):
        dependence = dependence._replace(draw=None)
    return replace(moments, formula=formula, dependence=dependence)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Inline(Backend):
    """Under a trace, where a pass is part of the program around it."""

    moments: SampleMoments
    valid: Array
    weight: Array | None = None
    step_limit: Array | None = None
    # Under vmap on a CPU, lanes are quicker one at a time, each with its data in the cache.
    in_turn: bool = field(default=False, metadata={"static": True})

    @classmethod
    def of(
        cls, spec: MomentSpec, formula: Formula, sample: Sample, theta: Array, rows: int
    ) -> "Inline":
        usable = usable_rows(spec, sample, theta)
        moments = stage(spec, formula, sample, theta, usable, rows)
        return cls(moments, usable.valid, given_weight(spec, sample, usable))

    formula = property(lambda self: self.moments.formula)  # type: ignore[assignment]
    theta = property(lambda self: self.moments.theta)  # type: ignore[assignment]
    nobs = property(lambda self: self.moments.nobs)  # type: ignore[assignment]

    def run(self, function: Callable[..., T], *arrays: Tree, **settings: Hashable) -> T:
        bound = partial(function, **settings)
        return (sequential_vmap(bound) if self.in_turn else bound)(self.moments, *arrays)

    def under(self, formula: Formula) -> "Inline":
        return replace(self, moments=replace(self.moments, formula=formula))
