"""Distance, score and C statistics: criteria under one fixed, efficient weight."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from gmmjax.base.arrays import (
    Array,
    array_module,
    epsilon,
    magnitude,
    squared_norm,
    void_unless,
    where,
)
from gmmjax.base.compilation import run_once
from gmmjax.base.drivers import choose, repeat
from gmmjax.base.linalg import identity, precise_basis, residual_of, times, whiten
from gmmjax.base.status import Status, first_status
from gmmjax.estimators.estimator import Estimator
from gmmjax.estimators.quadratic import Quadratic
from gmmjax.graphs.traced import TracedFunction
from gmmjax.passes.common import Evaluation, long_run_at
from gmmjax.passes.protocol import Backend
from gmmjax.solvers.problem import Examination, Point, tolerance

# Statuses of a restriction, beside those of a fit.
REDUNDANT, UNREACHABLE, OUT_OF_BOUNDS = 101, 102, 103
_NEWTON_STEPS = 200


class Compared(NamedTuple):
    """A statistic, which is NaN unless every minimisation behind it converged."""

    statistic: Array
    status: Array


def _criterion(estimator: Estimator, backend: Backend, whitener: Array) -> Quadratic:
    return Quadratic(
        backend, estimator.free_bounds(), estimator.cov.rule, tolerance(estimator.solver), whitener
    )


def _minimum(estimator: Estimator, problem: Quadratic, start: Point) -> tuple[Point, Array]:
    solution = problem.minimize(
        estimator.solver, start, np.asarray(estimator.solver.max_steps), np.array(True)
    )
    return solution.point, solution.status


def _interior_value(estimator: Estimator, point: Point) -> Array:
    """The minimum as if there were no bounds: a bound that binds would add its own score."""
    if estimator.bounds is None:
        return point.value
    return squared_norm(residual_of(point.residual, precise_basis(point.jacobian)))


def _compared(statistic: Array, *statuses: Array) -> Compared:
    status = first_status(*((status != Status.CONVERGED, status) for status in statuses))
    # The smaller criterion was minimised from the larger's point, so only rounding is negative.
    statistic = array_module(statistic).maximum(statistic, 0)
    return Compared(void_unless(status == Status.CONVERGED, statistic), status)


def c_statistic(
    estimator: Estimator, backend: Backend, cov: Array, trusted: np.ndarray
) -> Compared:
    """J of all moments less J of the trusted ones, whose S is a block of the same `cov`."""
    problem = _criterion(estimator, backend, whiten(cov)[0])
    full, status = _minimum(estimator, problem, problem.at(estimator.select(backend.theta)))
    subset = replace(
        problem, whitener=whiten(cov[np.ix_(trusted, trusted)])[0] @ identity(len(cov))[trusted]
    )
    part, part_status = _minimum(estimator, subset, subset.point(full.x, full.aux))
    return _compared(
        _interior_value(estimator, full) - _interior_value(estimator, part), status, part_status
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Restriction:
    """The restriction in coordinates y, where θ = origin + axes·y."""

    restriction: TracedFunction  # from θ to the values and their Jacobian
    origin: Array
    axes: Array

    def theta(self, y: Array) -> Array:
        return self.origin + times(self.axes, y)

    def linearize(self, y: Array) -> tuple[Array, Array]:
        values, jacobian = run_once(
            "replay", TracedFunction.__call__, self.restriction, self.theta(y)
        )
        return values, times(jacobian, self.axes)

    def from_(self, y: Array, directions: Array) -> "_Restriction":
        return replace(self, origin=self.theta(y), axes=times(self.axes, directions))


class _Projection(NamedTuple):
    """The search for a point that meets the restriction."""

    y: Array
    length: Array  # the share of a Newton step to try next
    met: Array
    steps: Array


def _project(equations: _Restriction) -> Array:
    """A nearby zero of the equations by damped least-norm Newton steps; NaN if none is found."""

    def step(equations: _Restriction, state: _Projection) -> _Projection:
        values, jacobian = equations.linearize(state.y)
        basis = precise_basis(jacobian.T)
        gap = times(basis.transform.T, values)
        trial = state.y - state.length * times(basis.vectors.T, gap)
        met = basis.kept.all() & (squared_norm(gap) <= epsilon())
        # Deuflhard's test: the gap, measured with the old Jacobian, must shrink.
        new_gap = times(basis.transform.T, equations.linearize(trial)[0])
        better = met | (squared_norm(new_gap) < squared_norm(gap))
        length = where(better, 1, state.length / 2)
        return _Projection(where(better, trial, state.y), length, met, state.steps + 1)

    zero = np.zeros(equations.axes.shape[1], equations.axes.dtype)
    start = _Projection(zero, np.ones((), zero.dtype), np.zeros((), bool), np.zeros((), int))
    end = repeat(step, lambda _, s: ~s.met & (s.steps < _NEWTON_STEPS), equations, start)
    return void_unless(end.met, end.y)


class _OnSurface(NamedTuple):
    """ḡ and D at a point that meets the restriction."""

    x: Array  # the free parameters
    at: Evaluation
    along: Evaluation  # with the derivative along the surface


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Surface(Quadratic):
    """The criterion where the equations hold. Their first coordinates cross that surface."""

    equations: _Restriction
    count: int = field(metadata={"static": True})
    free: tuple[int, ...] = field(metadata={"static": True})

    def at(self, along: Array) -> Point:
        xp, axes = array_module(self.equations, along), identity(len(self.free))
        crossing, lengthwise = axes[:, : self.count], axes[:, self.count :]
        across = _project(self.equations.from_(times(lengthwise, along), crossing))
        y = xp.concatenate([across, along])
        slopes = self.equations.linearize(y)[1]
        turn = -times(precise_basis(slopes[:, : self.count]).solver, slopes[:, self.count :])
        tangent = times(self.equations.axes, times(crossing, turn) + lengthwise)
        free = np.array(self.free)
        full = super().at(self.equations.theta(y)[free])
        moving = full.aux._replace(jacobian=times(full.aux.jacobian, tangent[free]))
        return self.point(along, moving)._replace(aux=_OnSurface(full.x, full.aux, moving))

    def evaluate(self, x: Array, near: Point) -> Point:
        return self.at(x)

    def evaluation(self, point: Point) -> Evaluation:
        return point.aux.along

    def observe(self, point: Point) -> None:
        pass

    def examine(self, point: Point) -> Examination:
        spread = long_run_at(self.backend, self.cov, point.aux.x, point.aux.at.mean)
        noise = self.noise(self.whitener, spread.cov, point.x, point.aux.along)
        return Examination(noise, None, spread)


def _restricted(
    estimator: Estimator, problem: Quadratic, start: Point, restriction: TracedFunction
) -> tuple[Point, Array]:
    """The minimum on the surface restriction(θ) = 0, found in coordinates along that surface."""
    # In y, one unit is one standard error in every direction.
    basis, xp = precise_basis(start.jacobian), array_module(start)
    equations = _Restriction(restriction, problem.backend.theta, estimator.widen(basis.transform))
    values, slopes = equations.linearize(0 * start.x)
    count, independent = len(values), precise_basis(slopes.T).kept.all()
    anchor = _project(equations)
    best, status = estimator.select(equations.theta(anchor)), first_status()
    if count < len(best):
        frame = xp.linalg.qr(equations.linearize(anchor)[1].T, mode="complete")[0]
        # The solver judges rounding by the size of its coordinates, so give them the size of θ.
        in_errors = times(basis.vectors, times(start.jacobian, best))
        shift = times(magnitude(frame[:, count:].T), magnitude(in_errors))
        framed = equations.from_(anchor - times(frame[:, count:], shift), frame)
        surface = _Surface(
            problem.backend,
            None,
            problem.cov,
            problem.tol,
            problem.whitener,
            framed,
            count,
            estimator.free,
        )
        point, status = _minimum(estimator, surface, surface.at(shift))
        best = point.aux.x
    slack = epsilon() ** 0.5 * magnitude(basis.transform).max(axis=1)
    status = first_status(
        (~independent, REDUNDANT),
        (xp.isnan(anchor).any(), UNREACHABLE),
        (
            (magnitude(best - problem.clip(best)) > slack + epsilon() * magnitude(best)).any(),
            OUT_OF_BOUNDS,
        ),
        otherwise=status,
    )
    return problem.at(best), status


def distance_statistic(
    estimator: Estimator, backend: Backend, cov: Array, restriction: TracedFunction
) -> Compared:
    problem = _criterion(estimator, backend, whiten(cov)[0])
    estimate = problem.at(estimator.select(backend.theta))
    restricted, status = _restricted(estimator, problem, estimate, restriction)
    start = choose(restricted.value < estimate.value, restricted, estimate)
    free, free_status = _minimum(estimator, problem, start)
    return _compared(restricted.value - _interior_value(estimator, free), status, free_status)


def score_statistic(
    estimator: Estimator, backend: Backend, cov: Array, restriction: TracedFunction
) -> Compared:
    """n·ḡ'WD(D'WD)⁻¹D'Wḡ at the restricted minimum."""
    problem = _criterion(estimator, backend, whiten(cov)[0])
    restricted, status = _restricted(
        estimator, problem, problem.at(estimator.select(backend.theta)), restriction
    )
    basis = precise_basis(restricted.jacobian)
    rank = first_status((~basis.kept.all(), Status.RANK_DEFICIENT))
    return _compared(squared_norm(times(basis.vectors, restricted.residual)), status, rank)
