"""What a solver is given, and what it must provide."""

import numbers
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

from gmmjax.base.arrays import (
    Array,
    Mask,
    Shape,
    all_finite,
    array_module,
    epsilon,
    filled,
    magnitude,
    squared_norm,
    where,
    working_dtype,
)
from gmmjax.base.errors import InputError, require_count
from gmmjax.base.linalg import sandwich, times, transposed

T = TypeVar("T")
Bounds = tuple[Array, Array] | None  # (k,) each
# Pytrees that the solvers carry unread: what a problem keeps with a point or reports from a test,
# and what a solver remembers between its descents.
Aux: TypeAlias = Any
Report: TypeAlias = Any
Memory: TypeAlias = Any


class Point(NamedTuple):
    """The objective at x: its gradient is 2·J'r, and it is often r'r."""

    x: Array  # (k,)
    value: Array
    residual: Array  # (l,)
    jacobian: Array  # (l, k)
    aux: Aux

    @property
    def lanes(self) -> Shape:
        return self.x.shape[1:]

    @property
    def finite(self) -> Array:
        return all_finite(self.value, self.jacobian, lanes=self.lanes)

    @property
    def slope(self) -> Array:
        """J'r."""
        return times(transposed(self.jacobian), self.residual)

    @property
    def terms(self) -> Array:
        """|J|·|x|: the size of the terms that make up each residual, and so of its rounding."""
        return times(magnitude(self.jacobian), magnitude(self.x))


class ResidualNoise(NamedTuple):
    """The covariance of r is M·cov·M'. Kept apart, the factors need no l×l×l product."""

    whitener: Array  # (l, l)
    cov: Array  # (l, l)

    def of(self, combinations: Array) -> Array:
        """(p, p): the covariance of a (p, l) matrix times r."""
        return sandwich(times(combinations, self.whitener), self.cov)


class Examination(NamedTuple):
    """What a test of convergence needs beyond a point's own fields."""

    noise: ResidualNoise
    curvature: Array | None  # (k, k): half the Hessian, less J'J; None leaves it to differences
    report: Report  # whatever the caller wants to know of the last point examined


class Problem:
    """A least-squares problem. A subclass is a pytree, so that a driver can drop its lanes."""

    bounds: Bounds

    @property
    def rescues(self) -> bool:
        """Whether to include what few fits need. Where a failed fit is run again, it is not."""
        return True

    @property
    def may_kink(self) -> bool:
        """Whether to look for a minimum on a kink."""
        return False

    def evaluate(self, x: Array, near: Point) -> Point:
        """The objective at x, coming from a nearby point."""
        raise NotImplementedError

    def examine(self, point: Point) -> Examination:
        raise NotImplementedError

    def bend_towards(self, near: Point, point: Point) -> Array:
        """(k,): the curvature at `point` times the move to a point nearby."""
        return times(transposed(near.jacobian - point.jacobian), point.residual)

    def values(self, x: Array) -> Array:
        """For a solver without derivatives: the vector of which r is a linear map."""
        raise NotImplementedError

    def height(self, values: Array) -> Array:
        """The objective for such a vector."""
        raise NotImplementedError

    def modelled(self, x: Array, values: Array, slopes: Array) -> Point:
        """The point with such a vector and these slopes of it."""
        raise NotImplementedError

    def compiled(self, function: Callable[..., T], *arrays: object, **settings: Hashable) -> T:
        """``function(self, *arrays, **settings)`` as one JAX program, lane by lane."""
        raise NotImplementedError

    def observe(self, point: Point) -> None:
        """Hear of each step's outcome, to show progress."""

    def clip(self, x: Array) -> Array:
        x = x.astype(working_dtype())
        return x if self.bounds is None else array_module(x).clip(x, *self.bounds)

    def held(self, point: Point) -> Array:
        """The coordinates that the gradient presses against a bound."""
        if self.bounds is None:
            return filled(point.lanes, False, len(point.x))
        slope, (lower, upper) = point.slope, self.bounds
        return ((point.x <= lower) & (slope > 0)) | ((point.x >= upper) & (slope < 0))

    def free_jacobian(self, point: Point) -> Array:
        return point.jacobian if self.bounds is None else point.jacobian * ~self.held(point)


class Progress(NamedTuple):
    """What passes between a solver's descent and the convergence test."""

    point: Point
    steps: Array
    goal: Array  # have the point tested once Gauss-Newton promises to gain less than this
    curvature: Array  # from the last test; zero before the first
    stuck: Array
    memory: Memory

    def reached(self, promise: Array, tol: float) -> Array:
        """Whether a test is due. A goal of NaN means that the scale of the noise is unknown.

        The part of the residual that no step can remove then stands in for it (Bates and Watts
        1981), and for a root, rounding does.
        """
        unexplained = (0.1 * tol) ** 2 * self.point.value
        guess = unexplained + epsilon() ** 1.5 * squared_norm(self.point.terms)
        return promise <= where(self.goal != self.goal, guess, self.goal)


class Limits(Protocol):
    """What every solver lets the user set."""

    @property
    def max_steps(self) -> int: ...

    @property
    def tol(self) -> float | None: ...

    def describe(self) -> str: ...


class Solver(Limits, Protocol):
    """A way downhill. Whether it has arrived is decided elsewhere, alike for all solvers."""

    def begin(self, point: Point, cautious: Mask) -> Memory:
        """The first memory. A cautious descent begins with short steps."""

    def descend(self, problem: Problem, progress: Progress, budget: Array) -> Progress:
        """Step until the goal is met, a test would help, or `steps` reaches the budget."""


def tolerance(solver: Limits) -> float:
    """In standard errors."""
    return solver.tol or (1e-6 if epsilon() < 1e-10 else 1e-3)


def require_limits(max_steps: object, tol: object) -> None:
    require_count("max_steps", max_steps)
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 < float(tol) < 1):
        raise InputError(f"tol is in standard errors and must lie between 0 and 1; got {tol!r}.")


def resolution(point: Point) -> Array:
    """A change in the objective that is too small to tell by values, whatever their rounding."""
    return epsilon() ** 0.35 * point.value


def rounding(point: Point) -> Array:
    """How much of the objective's value may be rounding error."""
    cancelled = 4 * epsilon() * (magnitude(point.residual) * point.terms).sum(axis=0)
    return epsilon() ** 0.7 * point.value + cancelled
