"""What is known about an estimation before it sees numbers, and what it yields."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import Array, Shape, array_module, for_lanes
from gmmjax.base.cache import Cache
from gmmjax.base.support import DERIVATIVES, Cov, Form, Method, Need, Support
from gmmjax.covariance.protocol import Covariance
from gmmjax.estimators.conventions import Conventions
from gmmjax.inputs.parameters import Layout
from gmmjax.inputs.sample import Sample
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature
from gmmjax.solvers.derivative_free import DerivativeFree
from gmmjax.solvers.problem import Bounds, Solver
from gmmjax.sums.sample_moments import Formula
from gmmjax.sums.staging import formula_of

_INDEPENDENT = (
    "it needs independent observations and exact moments: cov=gj.Robust(), and moments for each "
    'row. Otherwise use "cue", "iterated" or "two-step".'
)
_TILTING = (DERIVATIVES, Need(Form.EXACT, _INDEPENDENT), Need(Cov.INDEPENDENT, _INDEPENDENT))
_SETTLED = (Method.EFFICIENT, Method.WEIGHT_FREE)
METHODS = {
    name: Support(f'method="{name}"', Method, offers, needs)
    for name, offers, needs in [
        ("two-step", (Method.TWO_STEP, Method.EFFICIENT), ()),
        ("one-step", (Method.ONE_STEP,), ()),
        ("iterated", _SETTLED, ()),
        ("cue", _SETTLED, (DERIVATIVES,)),
        ("el", _SETTLED, _TILTING),
        ("et", _SETTLED, _TILTING),
    ]
}
TILTED = ("el", "et")


class Recipe(NamedTuple):
    """The part of an estimator that a pass may take as a setting."""

    method: str
    cov: Covariance
    two_stage: bool  # whether the first weight is 2SLS
    diagonal: bool  # whether it is 1/diag(S), taken from the sample
    is_root: bool  # whether the estimate solves ḡ = 0, so that no weight can change it


@dataclass(frozen=True, eq=False)
class Estimator:
    """A model that has been traced and checked for one shape of data and of θ."""

    signature: Signature
    spec: MomentSpec
    cov: Covariance
    method: str
    weight: str  # "identity", "2sls", "diagonal", "efficient", "matrix" or "function"
    solver: Solver | DerivativeFree
    free: tuple[int, ...]  # the places in θ of the parameters that are not fixed
    bounds: tuple[np.ndarray, np.ndarray] | None  # (k,) each, of all parameters
    conventions: Conventions
    weights_leaf: int | None  # the columns of the data that hold weights and cluster labels
    label_leaves: tuple[int, ...]
    constants: Sample  # a sample that still lacks its observations and args
    cache: Cache = field(default_factory=Cache)  # of its fused programs

    @property
    def layout(self) -> Layout:
        return self.signature.layout

    @property
    def size(self) -> int:
        """The number of parameters, fixed ones included."""
        return self.layout.size

    @property
    def leaves(self) -> list[int]:
        """Every leaf of the data that the model reads."""
        weights = [] if self.weights_leaf is None else [self.weights_leaf]
        return list(dict.fromkeys([*self.spec.leaves, *weights, *self.label_leaves]))

    @cached_property
    def formula(self) -> Formula:
        return formula_of(self.spec, self.free, not self.by_values)

    @property
    def by_values(self) -> bool:
        return isinstance(self.solver, DerivativeFree)

    @property
    def recipe(self) -> Recipe:
        is_root = self.exactly_identified and self.bounds is None
        # The targets of a distance come with their variances, so theirs is a weight function.
        diagonal = self.weight == "diagonal" and self.spec.given_covariance is None
        return Recipe(self.method, self.cov.rule, self.weight == "2sls", diagonal, is_root)

    @property
    def exactly_identified(self) -> bool:
        return len(self.free) == len(self.spec.names)

    def free_bounds(self, lanes: Shape = ()) -> Bounds:
        if self.bounds is None:
            return None
        lower, upper = (for_lanes(self.select(side), lanes) for side in self.bounds)
        return lower, upper

    def on_bound(self, x: Array) -> Array:
        """Which free parameters are at a bound."""
        lower, upper = self.free_bounds(x.shape[1:]) or (-np.inf, np.inf)
        return (x <= lower) | (x >= upper)

    def select(self, theta: Array) -> Array:
        """The entries, along the first axis, for the free parameters."""
        return theta if len(self.free) == self.size else theta[np.array(self.free, int)]

    def embed(self, x: Array, theta: Array) -> Array:
        """θ with its free parameters replaced by x."""
        if len(self.free) == self.size:
            return x
        places = np.arange(self.size) + len(self.free)
        places[list(self.free)] = range(len(self.free))
        return array_module(x, theta).concatenate([x, theta])[places]

    def widen(self, rows: Array) -> Array:
        """Add rows of zeros for the fixed parameters."""
        return self.embed(rows, np.zeros((self.size, *rows.shape[1:]), rows.dtype))


class Estimate(NamedTuple):
    """Free parameters only. After a failure, the state where it happened."""

    x: Array
    first: Array
    mean: Array
    jacobian: Array
    moment_cov: Array
    whitener: Array  # M with M'M = W, or an equivalent W if exactly identified
    bandwidth: Array  # NaN if there is none
    multiplier: Array  # λ of EL and ET
    objective: Array  # what the solver minimised, at x and at `first`
    first_criterion: Array
    held: Array  # by a bound, at x and at `first`
    first_held: Array
    status: Array
    stages: Array  # how many minimisations succeeded
    steps: Array
    first_whitener: Array | None = None  # kept where no derivative has to follow it
