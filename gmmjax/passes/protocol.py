"""How the algebra reaches the data."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
from jax.custom_batching import sequential_vmap

from gmmjax.base.arrays import Array, Shape, Tree, array_module
from gmmjax.covariance.protocol import Covariance, needs_replays
from gmmjax.inputs.sample import Sample
from gmmjax.moments.spec import MomentSpec
from gmmjax.sums.rows import usable_rows
from gmmjax.sums.sample_moments import Dependence, Formula, SampleMoments
from gmmjax.sums.staging import stage
from gmmjax.sums.weighting import given_weight

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., object])
PassSettings = Mapping[str, Hashable]


class Traits(NamedTuple):
    """What a pass says of itself. A function that says nothing is JAX code that runs seldom."""

    in_numpy: bool = False  # whether it is one source for NumPy and JAX, and so compiles nothing
    often: bool = False  # whether fits run it often enough to repay optimised code
    averages: bool = False  # whether it is the mean, by counts, of its results on parts of a sample
    batches_itself: bool = False  # whether it takes all lanes at once
    reads_dependence: bool = True  # whether it needs cluster labels, a draw's order and the like


_TRAITS: dict[Callable[..., object], Traits] = {}


def data_pass(
    *,
    in_numpy: bool = True,
    averages: bool = False,
    batches_itself: bool = False,
    reads_dependence: bool = False,
) -> Callable[[Function], Function]:
    """Declare a pass with these `Traits`."""

    def declare(function: Function) -> Function:
        _TRAITS[function] = Traits(in_numpy, True, averages, batches_itself, reads_dependence)
        return function

    return declare


def traits_of(function: Callable[..., object]) -> Traits:
    return _TRAITS.get(function) or Traits()


def covariance_in(settings: PassSettings) -> Covariance | None:
    """The covariance whose S a pass computes, which it takes as the setting `cov`."""
    return cast(Covariance | None, settings.get("cov"))


def needs_compiling(
    function: Callable[..., object], settings: PassSettings, formula: Formula
) -> bool:
    cov = covariance_in(settings)
    replays = cov is not None and needs_replays(formula, stacked=bool(settings.get("stacked")))
    return not traits_of(function).in_numpy or (cov is not None and not cov.in_numpy) or replays


class Backend:
    """Runs passes on one sample, or on one for each lane.

    A pass is a function ``f(moments, *arrays, **settings)``. Where it is compiled it is known by
    its identity and its settings, so it closes over nothing.
    """

    in_numpy: bool = False  # whether passes that can do so run in NumPy
    platform: str | None = None  # of one sample's device; a runner records that of many
    formula: Formula
    theta: Array  # the start, and the values of fixed parameters
    nobs: Array
    valid: Array  # whether the data are sound
    weight: Array | None  # the user's first weight
    # Where all lanes wait for the slowest, a fit fails after this many steps, and is run again.
    step_limit: Array | None = None
    brief: bool = False  # as in `Formula.is_brief`

    @property
    def is_lean(self) -> bool:
        """Whether to leave out what few fits need, since it would have to be compiled."""
        return False

    @property
    def takes_hessian(self) -> bool:
        """Whether the curvature comes from autodiff, and not from differences of the gradient."""
        function = self.formula.function
        if function is None or function.heavy:
            return function is None
        return function.affine or function.may_step or not self.brief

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

    def compiles(self, function: Callable[..., object], settings: PassSettings) -> bool:
        return not self.in_numpy or needs_compiling(function, settings, self.formula)

    def anticipate_test(self, x: Array, cov: Hashable) -> None:
        """Hear that S and the curvature will soon be wanted, to compile for them meanwhile."""

    def under(self, formula: Formula) -> "Backend":
        """The same data, for another choice of the free parameters."""
        raise NotImplementedError

    def observe(
        self, stage: str | Array | None = None, x: Array | None = None, value: Array | None = None
    ) -> None:
        """Hear that a stage begins, or where a step ended."""


def needed_by(
    settings: PassSettings,
    moments: SampleMoments,
    formula: Formula,
    function: Callable[..., object] = bool,
) -> SampleMoments:
    """The moments without what a pass does not read, so that more samples share its program."""
    dependence = moments.dependence if traits_of(function).reads_dependence else Dependence()
    if (cov := covariance_in(settings)) is not None and not cov.reads_draw:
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

    @property
    def is_lean(self) -> bool:
        return self.step_limit is not None

    def run(self, function: Callable[..., T], *arrays: Tree, **settings: Hashable) -> T:
        bound = partial(function, **settings)
        return (sequential_vmap(bound) if self.in_turn else bound)(self.moments, *arrays)

    def under(self, formula: Formula) -> "Inline":
        return replace(self, moments=replace(self.moments, formula=formula))
