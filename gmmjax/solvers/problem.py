"""What a solver is given, and what it must provide."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import all_finite, epsilon
from gmmjax.base.errors import InputError, require_count
from gmmjax.base.linalg import times


class Point(NamedTuple):
    """The objective at x: its gradient is 2·J'r, and it is often r'r."""

    x: jax.Array
    value: jax.Array
    residual: jax.Array
    jacobian: jax.Array
    aux: Any

    @property
    def finite(self) -> jax.Array:
        return all_finite(self.value, self.jacobian)


class Problem(NamedTuple):
    evaluate: Callable[[jax.Array, Point], Point]  # at x, coming from a nearby point
    curvature: Callable[[Point], jax.Array]  # half the Hessian, less J'J
    noise: Callable[[Point], tuple[jax.Array, Any]]  # the covariance of r, and what to report
    bounds: tuple[Any, Any] | None = None

    def clip(self, x: jax.Array) -> jax.Array:
        return x if self.bounds is None else jnp.clip(x, *self.bounds)

    def held(self, point: Point) -> jax.Array:
        """The coordinates that the gradient presses against a bound."""
        if self.bounds is None:
            return jnp.zeros(len(point.x), bool)
        slope, (lower, upper) = times(point.jacobian.T, point.residual), self.bounds
        return jnp.asarray(((point.x <= lower) & (slope > 0)) | ((point.x >= upper) & (slope < 0)))

    def free_jacobian(self, point: Point) -> jax.Array:
        return point.jacobian if self.bounds is None else point.jacobian * ~self.held(point)


class Progress(NamedTuple):
    """What passes between a solver's descent and the convergence test."""

    point: Point
    steps: jax.Array
    goal: jax.Array  # have the point tested once Gauss-Newton promises to gain less than this
    curvature: jax.Array  # from the last test; zero before the first
    stuck: jax.Array
    memory: Any  # the solver's own

    def reached(self, promise: jax.Array, tol: float) -> jax.Array:
        """Whether a test is due. A goal of NaN means that the scale of the noise is unknown.

        The part of the residual that no step can remove then stands in for it (Bates and Watts
        1981), and for a root, rounding does.
        """
        unexplained = (0.1 * tol) ** 2 * self.point.value
        terms = times(jnp.abs(self.point.jacobian), jnp.abs(self.point.x))
        guess = unexplained + epsilon() ** 1.5 * jnp.sum(terms**2)
        return promise <= jnp.where(jnp.isnan(self.goal), guess, self.goal)


class Solver(Protocol):
    """A way downhill. Whether it has arrived is decided elsewhere, alike for all solvers."""

    @property
    def max_steps(self) -> int: ...

    @property
    def tol(self) -> float | None: ...

    def begin(self, point: Point) -> Any:
        """The first memory."""

    def descend(self, problem: Problem, progress: Progress, budget: jax.Array) -> Progress:
        """Step until the goal is met, a test would help, or `steps` reaches the budget."""

    def describe(self) -> str: ...


def tolerance(solver: Solver) -> float:
    """In standard errors."""
    return solver.tol or (1e-6 if epsilon() < 1e-10 else 1e-3)


def require_limits(max_steps: Any, tol: Any) -> None:
    require_count("max_steps", max_steps)
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 < float(tol) < 1):
        raise InputError(f"tol is in standard errors and must lie between 0 and 1; got {tol!r}.")


def rounding(point: Point) -> jax.Array:
    """How much of the objective's value may be rounding error."""
    terms = times(jnp.abs(point.jacobian), jnp.abs(point.x))
    cancelled = 4 * epsilon() * jnp.sum(jnp.abs(point.residual) * terms)
    return jnp.asarray(epsilon() ** 0.7 * point.value + cancelled)
