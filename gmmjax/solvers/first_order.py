"""Any optax optimiser as a solver."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Mask, epsilon, filled, safe_divide
from gmmjax.base.drivers import choose
from gmmjax.base.errors import InputError
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.linalg import orthonormalize, times
from gmmjax.solvers.problem import Point, Problem, Progress, require_limits, rounding, tolerance

if TYPE_CHECKING:
    import optax

_FIRST_ROUND = 400
_REDUCTION = 1e-2


class _Memory(NamedTuple):
    """What one round hands to the next."""

    reach: Array  # the share of the Gauss-Newton step that has length one
    length: Array  # of the next round, at most


class _Iterate(NamedTuple):
    """The state within a round."""

    y: Array  # (k,): the place, in the coordinates of the round
    point: Point
    optimiser: "optax.OptState"
    best: Point
    steps: Array
    done: Array


@dataclass(frozen=True, eq=False)
class Optax:
    """An optax optimiser with limits. ``solver=optax.lbfgs()`` alone takes the defaults.

    The optimiser works in rounds. Each starts it afresh, schedule included, in coordinates where
    J'J = I and the Gauss-Newton step has length one, so one learning rate suits any units. A round
    ends when the gradient has fallen a hundredfold. The convergence test is Gauss-Newton's.

    Parameters
    ----------
    optimiser
        An ``optax.GradientTransformation``; one with a line search gets the objective.
    max_steps, tol
        As for `GaussNewton`.

    Examples
    --------
    >>> import optax
    >>> solver = gj.Optax(optax.adam(1e-2), max_steps=50_000)
    """

    optimiser: "optax.GradientTransformation"
    _: KW_ONLY
    max_steps: int = 30_000
    tol: float | None = None

    def __post_init__(self) -> None:
        require_limits(self.max_steps, self.tol)
        if not is_optimiser(self.optimiser):
            raise InputError(
                f"Optax takes an optimiser, such as optax.lbfgs() or optax.adam(1e-2); got "
                f"{self.optimiser!r}."
            )
        _require_usable(self.optimiser)

    def describe(self) -> str:
        return "optax"

    def begin(self, point: Point, cautious: Mask) -> _Memory:
        return _Memory(filled(point.lanes, 1.0), filled(point.lanes, _FIRST_ROUND))

    def descend(self, problem: Problem, progress: Progress, budget: Array) -> Progress:
        # An optimiser is JAX code, so each round is a compiled loop under either driver.
        after = problem.compiled(_round, progress, budget, solver=self)
        problem.observe(after.point)
        return after


def _round(problem: Problem, progress: Progress, budget: Array, *, solver: Optax) -> Progress:
    import optax

    optimiser = optax.with_extra_args_support(solver.optimiser)
    origin, memory = progress.point, progress.memory
    basis = orthonormalize(problem.free_jacobian(origin))
    promise = jnp.sum(times(basis.vectors, origin.residual) ** 2)
    unit = jnp.sqrt(promise) * memory.reach
    per_unit = safe_divide(1.0, unit)

    def place(y: Array) -> Array:
        return origin.x + unit * times(basis.transform, y)

    def scaled(point: Point) -> tuple[Array, Array]:
        slope = times(basis.transform.T, times(point.jacobian.T, point.residual)) * per_unit
        value = jnp.where(point.finite, point.value * per_unit**2 / 2, jnp.inf)
        return value, jnp.where(point.finite, slope, 0)

    def at(y: Array) -> tuple[Array, Array]:
        return scaled(problem.evaluate(problem.clip(place(y)), origin))

    objective = jax.custom_vjp(lambda y: at(y)[0])
    objective.defvjp(at, lambda slope, cotangent: (slope * cotangent,))

    def advance(state: _Iterate) -> _Iterate:
        value, slope = scaled(state.point)
        updates, inner_state = optimiser.update(
            slope, state.optimiser, state.y, value=value, grad=slope, value_fn=objective
        )
        y = state.y + updates
        x, blocked = _stop_at_bounds(problem, state.point.x, place(y))
        point = problem.evaluate(x, state.point)
        better = point.finite & (point.value <= state.best.value + rounding(state.best))
        flat = jnp.linalg.norm(scaled(point)[1]) * memory.reach < _REDUCTION
        done = (flat & better) | blocked | ~point.finite
        return _Iterate(
            y, point, inner_state, choose(better, point, state.best), state.steps + 1, done
        )

    y, last = jnp.zeros_like(origin.x), jnp.minimum(budget, progress.steps + memory.length)
    arrived = (progress.steps == 0) & progress.reached(promise, tolerance(solver))
    first = _Iterate(y, origin, optimiser.init(y), origin, progress.steps, arrived)
    end = jax.lax.while_loop(lambda state: ~state.done & (state.steps < last), advance, first)
    moved = jnp.any(end.best.x != origin.x)
    reach = jnp.where(moved | arrived, jnp.minimum(4 * memory.reach, 1), memory.reach / 16)
    length = jnp.where(end.done, memory.length, 2 * memory.length)
    stuck = (reach < epsilon()) | (promise == 0)
    return progress._replace(
        point=end.best, steps=end.steps, stuck=stuck, memory=_Memory(reach, length)
    )


@full_precision()
def _require_usable(given: "optax.GradientTransformation") -> None:
    """Trace a few steps on a bowl, as a round would take them."""
    import chex
    import optax

    optimiser = optax.with_extra_args_support(given)
    bowl = jax.custom_vjp(lambda y: y @ y / 2)
    bowl.defvjp(lambda y: (y @ y / 2, y), lambda y, cotangent: (y * cotangent,))

    def advance(_: Array, carry: tuple[Array, "optax.OptState"]) -> tuple[Array, "optax.OptState"]:
        y, state = carry
        updates, state = optimiser.update(y, state, y, value=bowl(y), grad=y, value_fn=bowl)
        chex.assert_trees_all_equal_shapes(updates, y)
        return y + updates, state

    try:
        jax.eval_shape(
            lambda y: jax.lax.fori_loop(0, 2, advance, (y, optimiser.init(y))), np.ones(2)
        )
    except Exception as error:
        raise InputError(
            "This optimiser cannot be used: it needs more than a vector of parameters, the "
            f"gradient and the objective's values ({type(error).__name__}: {error}). Use another, "
            "such as optax.lbfgs() or optax.adam(1e-2)."
        ) from error


def is_optimiser(value: object) -> bool:
    return callable(getattr(value, "init", None)) and callable(getattr(value, "update", None))


def _stop_at_bounds(problem: Problem, start: Array, end: Array) -> tuple[Array, Array]:
    """The move from start to end, cut short at the first new bound that it meets."""
    if problem.bounds is None:
        return end, jnp.zeros((), bool)
    inside = problem.clip(end)
    meets = (inside != end) & (inside != start)
    share = jnp.where(meets, (inside - start) / (end - start), 1)
    x = jnp.where(share == share.min(), inside, problem.clip(start + share.min() * (end - start)))
    return x, jnp.any(meets)
