"""Minimise n·ḡ'Wḡ for a fixed W, and judge where any minimisation ended."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import jax
import numpy as np

from gmmjax.base.arrays import (
    Array,
    Mask,
    all_finite,
    epsilon,
    filled,
    magnitude,
    negligible,
    squared_norm,
    where,
)
from gmmjax.base.drivers import when
from gmmjax.base.linalg import as_diagonal, diagonal, times, transposed
from gmmjax.base.status import Status, first_status
from gmmjax.covariance.protocol import Covariance
from gmmjax.passes import common
from gmmjax.passes.common import Evaluation, LongRun
from gmmjax.passes.protocol import Backend, Inline, data_pass
from gmmjax.solvers.derivative_free import DerivativeFree, minimize_by_values
from gmmjax.solvers.minimize import Solution, minimize
from gmmjax.solvers.problem import Bounds, Examination, Point, Problem, ResidualNoise, Solver
from gmmjax.sums.sample_moments import SampleMoments

T = TypeVar("T")
# A constant D with more entries than this is not worth taking again, even to save a program.
_LARGE_JACOBIAN = 64
_FEW_STEPS = 10


@dataclass(frozen=True)
class Criterion(Problem):
    """A problem that reaches its data through a backend."""

    backend: Backend
    bounds: Bounds
    cov: Covariance = field(metadata={"static": True})
    tol: float = field(metadata={"static": True})

    @property
    def rescues(self) -> bool:
        return not (self.backend.is_lean or self.backend.formula.affine)

    @property
    def may_kink(self) -> bool:
        function = self.backend.formula.function
        return self.rescues and function is not None and function.may_kink

    def compiled(self, function: Callable[..., T], *arrays: object, **settings: Hashable) -> T:
        detached, inner = replace(self, backend=None), tuple(settings.items())  # type: ignore[arg-type]
        return self.backend.run(_attached, detached, *arrays, body=function, settings=inner)

    def observe(self, point: Point) -> None:
        self.backend.observe(x=point.x, value=point.value)

    def noise(self, whitener: Array, cov: Array, x: Array, at: Evaluation) -> ResidualNoise:
        """The covariance of √n·Mḡ, widened so that `tol` asks for no more than rounding allows."""
        floor = self.backend.nobs * rounding_of_mean(x, at) ** 2 + epsilon() ** 2 * diagonal(cov)
        return ResidualNoise(whitener, cov + as_diagonal(floor / self.tol**2))


@data_pass(in_numpy=False, reads_dependence=True)
def _attached(
    moments: SampleMoments,
    problem: Criterion,
    *arrays: object,
    body: Callable[..., T],
    settings: tuple[tuple[str, Hashable], ...],
) -> T:
    return body(
        replace(problem, backend=Inline(moments, np.array(True))), *arrays, **dict(settings)
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Quadratic(Criterion):
    """r = √n·Mḡ, where M'M = W. An examination reports S and its bandwidth."""

    whitener: Array

    def point(self, x: Array, at: Evaluation) -> Point:
        root_n = self.backend.nobs**0.5
        residual, jacobian = (root_n * times(self.whitener, part) for part in at)
        return Point(x, squared_norm(residual), residual, jacobian, at)

    def at(self, x: Array) -> Point:
        return self.point(x, self.backend.run(common.linearize, x))

    def evaluate(self, x: Array, near: Point) -> Point:
        if self.backend.formula.affine and len(x) * len(near.aux.mean) > _LARGE_JACOBIAN:
            return self.point(x, near.aux._replace(mean=self.backend.run(common.mean, x)))
        return self.at(x)

    def examine(self, point: Point) -> Examination:
        multiplier = self.multiplier(point) if self.backend.takes_hessian else None
        inputs = point.x, point.aux.mean, filled(point.lanes, np.nan), multiplier
        spread, curvature = self.backend.run(common.examine, *inputs, cov=self.cov)
        return Examination(
            self.noise(self.whitener, spread.cov, point.x, point.aux), curvature, spread
        )

    def multiplier(self, point: Point) -> Array:
        """(l,): the curvature is the Hessian of this times ḡ."""
        return self.backend.nobs**0.5 * times(transposed(self.whitener), point.residual)

    def values(self, x: Array) -> Array:
        return self.backend.run(common.mean, x)

    def height(self, values: Array) -> Array:
        return self.backend.nobs * squared_norm(times(self.whitener, values))

    def modelled(self, x: Array, values: Array, slopes: Array) -> Point:
        return self.point(x, Evaluation(values, slopes))

    def evaluation(self, point: Point) -> Evaluation:
        """ḡ, and its derivative in the solver's coordinates."""
        return point.aux

    def minimize(
        self,
        solver: Solver | DerivativeFree,
        start: Point,
        budget: Array,
        efficient: Array,
        cautious: Mask = False,
    ) -> Solution:
        lanes, size = start.lanes, self.backend.formula.size
        if isinstance(solver, DerivativeFree):
            solution = minimize_by_values(self, start, tol=self.tol, budget=budget)
        else:
            solution = minimize(
                solver,
                self,
                start,
                tol=self.tol,
                # Under an efficient weight r has unit variance. Otherwise its scale is unknown.
                goal=where(efficient, filled(lanes, self.tol**2), np.nan),
                budget=budget,
                cautious=cautious,
                blank_report=LongRun(filled(lanes, 0.0, size, size), filled(lanes, 0.0)),
            )
        at = self.evaluation(solution.point)
        status = with_rank_check(solution, self.backend.nobs, self.whitener, at)
        if not (isinstance(solver, DerivativeFree) or self.backend.formula.affine):
            unsteady = self._has_unsteady_slopes(solution, status == Status.CONVERGED)
            status = first_status((unsteady, Status.RANK_DEFICIENT), otherwise=status)
        return solution._replace(status=status)

    def _has_unsteady_slopes(self, solution: Solution, wanted: Array) -> Array:
        """Whether D changes within the move that rounding ḡ could cause, as at a double root."""
        point, basis = solution.point, solution.verdict.basis
        rounding = 100 * epsilon() * magnitude(diagonal(solution.verdict.report.cov)) ** 0.5
        move = self.backend.nobs**0.5 * times(basis.solver, times(self.whitener, rounding))
        noticeable = (magnitude(move) > epsilon() ** 0.5 * magnitude(point.x)).any(axis=0)
        # That depends on θ's origin. But the way to a double root is long, whatever the origin.
        noticeable |= solution.steps > _FEW_STEPS

        def changes(_: Array) -> Array:
            moved = self.evaluate(self.clip(point.x + move), point)
            change = times(times(basis.vectors, moved.jacobian - point.jacobian), basis.transform)
            return magnitude(change).max(axis=(0, 1)) > 1

        return when(wanted & noticeable, changes, filled(point.lanes, False))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SteadyQuadratic(Quadratic):
    """For an S that does not move with θ. It is NaN where it is not yet known."""

    spread: LongRun

    def examine(self, point: Point) -> Examination:
        spread = when(
            ~all_finite(self.spread.cov, lanes=point.lanes),
            lambda _: common.long_run_at(self.backend, self.cov, point.x, point.aux.mean),
            self.spread,
        )
        curvature = None
        if self.backend.takes_hessian and self.backend.formula.sampling is None:
            curvature = self.backend.run(common.hessian, point.x, self.multiplier(point))
        noise = self.noise(self.whitener, spread.cov, point.x, point.aux)
        return Examination(noise, curvature, spread)


def rounding_of_mean(x: Array, at: Evaluation) -> Array:
    """What rounding θ alone does to each element of ḡ."""
    return 2 * epsilon() * times(magnitude(at.jacobian), magnitude(x))


def with_rank_check(solution: Solution, nobs: Array, whitener: Array, at: Evaluation) -> Array:
    """The solver's status, unless rounding D could make it singular, in whatever units."""
    verdict = solution.verdict
    magnified = times(
        times(magnitude(whitener), magnitude(at.jacobian)), magnitude(verdict.basis.transform)
    )
    independent = (verdict.basis.kept | verdict.held).all(axis=0)
    above_rounding = nobs**0.5 * magnified.max(axis=(0, 1)) < 1 / negligible()
    deficient = ~(independent & above_rounding)
    return first_status((deficient, Status.RANK_DEFICIENT), otherwise=solution.status)


def unsettled_mean(x: Array, at: Evaluation, step: Array) -> Array:
    """How much of each element of ḡ may be rounding, or what the solver left undone."""
    return 2 * magnitude(times(at.jacobian, step)) + 16 * rounding_of_mean(x, at)


def lacks_variance(nobs: Array, cov: Array, x: Array, at: Evaluation, step: Array) -> Array:
    """The moments whose whole variance is of that kind."""
    floor = nobs * unsettled_mean(x, at, step) ** 2 + (16 * epsilon() * at.mean) ** 2
    return magnitude(diagonal(cov)) <= floor


def start_status(valid_data: Array, valid_weight: Array, at: Evaluation) -> Array:
    lanes = at.mean.shape[1:]
    return first_status(
        (~valid_data, Status.INVALID_DATA),
        (~all_finite(at.mean**2, lanes=lanes), Status.NONFINITE_MOMENTS),
        (~all_finite(at.jacobian**2, lanes=lanes), Status.NONFINITE_JACOBIAN),
        (~valid_weight, Status.INVALID_WEIGHT),
    )
