"""What is known about an estimation when it is compiled, and what it yields."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from gmmjax.base.arrays import array_module
from gmmjax.covariance.protocol import Covariance
from gmmjax.inputs.sample import Sample
from gmmjax.moments.binding import bind
from gmmjax.moments.kernel import Kernel
from gmmjax.moments.program import Program
from gmmjax.solvers.problem import Solver

METHODS = ("two-step", "one-step", "iterated", "cue", "el", "et")
TILTED = ("el", "et")


@dataclass(frozen=True, eq=False)
class Plan:
    program: Program
    cov: Covariance
    method: str
    weight: str  # "identity", "2sls", "diagonal", "matrix" or "function"
    solver: Solver
    size: int  # the number of parameters, fixed ones included
    free: tuple[int, ...]
    bounds: tuple[np.ndarray, np.ndarray] | None  # of all parameters

    @property
    def exactly_identified(self) -> bool:
        return len(self.free) == len(self.program.names)

    @property
    def free_bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self.bounds and (self.select(self.bounds[0]), self.select(self.bounds[1]))

    def on_bound(self, x: Any) -> Any:
        """Which free parameters, along the last axis, are at a bound."""
        if self.free_bounds is None:
            return array_module(x).zeros(x.shape, bool)
        lower, upper = self.free_bounds
        return (x <= lower) | (x >= upper)

    def select(self, theta: Any) -> Any:
        return theta if len(self.free) == self.size else theta[np.array(self.free, int)]

    def embed(self, x: jax.Array, theta: Any) -> jax.Array:
        """θ with its free parameters replaced by x."""
        if len(self.free) == self.size:
            return x
        return jax.numpy.asarray(theta).at[np.array(self.free, int)].set(x)

    def kernel(self, sample: Sample, theta: jax.Array) -> Kernel:
        """The kernel of the free parameters, the others being as in θ."""
        kernel = bind(self.program, sample, theta, self.free)
        return kernel.through(lambda x: self.embed(x, theta), affine=True)


class Evaluation(NamedTuple):
    """ḡ and D at one point; for EL and ET, D is tilted."""

    mean: jax.Array
    jacobian: jax.Array


class Estimate(NamedTuple):
    """Free parameters only. After a failure, the state where it happened."""

    x: jax.Array
    first: jax.Array
    mean: jax.Array
    jacobian: jax.Array
    moment_cov: jax.Array
    white: jax.Array  # M with M'M = W, or an equivalent W if exactly identified
    bandwidth: jax.Array  # NaN if there is none
    multiplier: jax.Array  # λ of EL and ET
    objective: jax.Array  # what the solver minimised, at x and at `first`
    first_criterion: jax.Array
    held: jax.Array  # by a bound, at x and at `first`
    first_held: jax.Array
    status: jax.Array
    stages: jax.Array  # how many minimisations succeeded
    steps: jax.Array
