"""Gauss-Newton steps, damped when they fail and given curvature when they crawl."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import choose, epsilon, safe_divide, when
from gmmjax.base.linalg import identity, orthonormalize, sandwich, times, whiten
from gmmjax.solvers.problem import Point, Problem, Progress, require_limits, rounding, tolerance

# After this many slow steps in a row, the curvature that Gauss-Newton ignores is worth its cost.
_PATIENCE = 4
# A correction longer than this share of its step is not to be trusted.
_MOST_BEND = 0.2


class _Damping(NamedTuple):
    amount: jax.Array
    scale: jax.Array  # the largest squared norm of each column of J so far, as in Moré (1978)


class _Step(NamedTuple):
    x: jax.Array
    gain: jax.Array  # the fall in the objective that the model predicts
    promise: jax.Array  # the same for the Gauss-Newton step, before any bound
    stiffness: jax.Array  # the damping that would halve this step
    solver: jax.Array  # from a residual to the step that removes it; zero once corrected


class _State(NamedTuple):
    progress: Progress
    step: _Step
    slow: jax.Array
    shrink: jax.Array  # by how much the next failure divides the step
    done: jax.Array


@dataclass(frozen=True, kw_only=True)
class GaussNewton:
    """The default solver: steps δ = -(J'J + C + λ·diag(J'J))⁻¹J'r, by QR.

    The damping λ is zero until a step fails or leaves the region where the moments are finite
    (Levenberg and Marquardt). C, the rest of the exact Hessian, joins in when progress is slow.
    A step that fails because the valley bends is corrected once before it is shortened.

    Parameters
    ----------
    max_steps
        The limit for each step of the estimator.
    tol
        The distance to the optimum, in standard errors, that counts as converged: by default
        1e-6, or 1e-3 in float32.

    Examples
    --------
    >>> patient = gj.GaussNewton(max_steps=5000, tol=1e-8)
    """

    max_steps: int = 1000
    tol: float | None = None

    def __post_init__(self) -> None:
        require_limits(self.max_steps, self.tol)

    def describe(self) -> str:
        return "Gauss-Newton"

    def begin(self, point: Point) -> Any:
        return _Damping(jnp.zeros(()), jnp.sum(point.jacobian**2, axis=0))

    def descend(self, problem: Problem, progress: Progress, budget: jax.Array) -> Progress:
        step, tested = _propose(problem, progress), progress.steps > 0
        # After a failed test, always move: the goal may be met while the test is not.
        done = ~tested & progress.reached(step.promise, tolerance(self))
        state = _State(progress, step, jnp.zeros((), int), jnp.full((), 2.0), done)
        return jax.lax.while_loop(
            lambda state: ~state.done & (state.progress.steps < budget),
            lambda state: _try(problem, state, tolerance(self)),
            state,
        ).progress


def _propose(problem: Problem, progress: Progress) -> _Step:
    point, curvature, damping = progress.point, progress.curvature, progress.memory
    ridge = jnp.sqrt(damping.amount * damping.scale) * ~problem.held(point)
    basis = orthonormalize(jnp.vstack([problem.free_jacobian(point), ridge * identity(len(ridge))]))
    vectors = basis.vectors[:, : len(point.residual)]
    slope = times(vectors, point.residual)

    def with_curvature(plain: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        white, convex = whiten(identity(len(slope)) + sandwich(basis.transform.T, curvature))
        return choose(convex, (times(white.T, times(white, slope)), curvature), plain)

    direction, used = when(
        jnp.any(curvature != 0), with_curvature, (slope, jnp.zeros_like(curvature))
    )
    move = -times(basis.transform, direction)
    gain = jnp.sum(slope * direction)
    stiffness = safe_divide(gain, jnp.sum(damping.scale * move**2))
    x = problem.clip(point.x + move)
    if problem.bounds is None:
        gain = gain + jnp.sum((ridge * move) ** 2)
    else:
        move = x - point.x
        change = times(point.jacobian, move)
        gain = -jnp.sum(change * (2 * point.residual + change)) - jnp.sum(move * times(used, move))
    return _Step(x, gain, jnp.sum(slope**2), stiffness, times(basis.transform, vectors))


def _unbent(problem: Problem, progress: Progress, step: _Step, trial: Point) -> tuple[_Step, Any]:
    """The step corrected for the bend that its trial shows, and whether to trust that.

    This is the geodesic acceleration of Transtrum and Sethna (2012), by finite differences.
    """
    point, move = progress.point, step.x - progress.point.x
    correction = times(step.solver, trial.residual - point.residual - times(point.jacobian, move))
    size, reach = (jnp.sum(progress.memory.scale * part**2) for part in (correction, move))
    corrected = step._replace(x=problem.clip(step.x - correction), solver=0 * step.solver)
    return corrected, (size > 0) & (size < _MOST_BEND**2 * reach)


def _try(problem: Problem, state: _State, tol: float) -> _State:
    progress, step = state.progress, state.step
    point, damping = progress.point, progress.memory
    trial = problem.evaluate(step.x, point)
    fall, blur = point.value - trial.value, rounding(point)
    # Close to the optimum the objective cannot resolve a step that the gradient still can.
    quality = jnp.where(
        jnp.abs(step.gain) <= blur, jnp.where(fall >= -blur, 1, 0), fall / step.gain
    )
    sound = trial.finite & (step.gain >= -blur)
    corrected, trusted = _unbent(problem, progress, step, trial)
    retry = sound & trusted & (quality < jnp.where(damping.amount > 0, 0.75, 1e-4))
    accepted = sound & (quality > 1e-4) & ~retry

    amount = jnp.where(
        (accepted & (quality > 0.25)) | retry,
        damping.amount / jnp.where(quality > 0.75, 3, 1),
        damping.amount + step.stiffness * jnp.where(accepted, 1, state.shrink - 1),
    )
    norms = jnp.where(accepted, jnp.sum(trial.jacobian**2, axis=0), 0)
    # Fletcher and Xu (1987): while the objective falls fast, Gauss-Newton is the better model.
    swift = accepted & (fall > 0.2 * point.value)
    still = jnp.all(jnp.abs(step.x - point.x) <= epsilon() * jnp.abs(point.x))
    after = progress._replace(
        point=choose(accepted, trial, point),
        steps=progress.steps + 1,
        curvature=jnp.where(swift, 0, progress.curvature),
        stuck=still | ~jnp.isfinite(amount),
        memory=_Damping(amount, jnp.maximum(damping.scale, norms)),
    )
    following = choose(retry, corrected, _propose(problem, after))
    brisk = swift | (following.promise < 0.05 * step.promise)
    slow = jnp.where(accepted, jnp.where(brisk, 0, state.slow + 1), state.slow)
    stale = accepted & jnp.any(after.curvature != 0)
    arrived = accepted & after.reached(following.promise, tol)
    done = arrived | after.stuck | stale | (slow >= _PATIENCE)
    shrink = jnp.where(accepted, 2.0, jnp.where(retry, 1, 2) * state.shrink)
    return _State(after, following, slow, shrink, done)
