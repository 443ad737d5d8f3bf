"""CUE, EL and ET: criteria whose weight moves with θ, minimised from the two-step estimate."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Array, epsilon, filled, magnitude, squared_norm, void_unless, where
from gmmjax.base.drivers import choose
from gmmjax.base.linalg import as_diagonal, diagonal, gram, times, transposed, weighted_by, whiten
from gmmjax.base.status import Status, first_status
from gmmjax.covariance.protocol import Covariance, MomentsAt, moment_cov
from gmmjax.estimators.estimator import Estimate, Estimator
from gmmjax.estimators.quadratic import Criterion, with_rank_check
from gmmjax.estimators.tilted import Dual
from gmmjax.passes.common import Evaluation, slopes_times, updating
from gmmjax.passes.protocol import Backend, data_pass
from gmmjax.solvers.derivative_free import DerivativeFree
from gmmjax.solvers.minimize import minimize
from gmmjax.solvers.problem import Examination, Point, tolerance
from gmmjax.sums.sample_moments import SampleMoments

# Up to this many parameters, or entries of D, differences cost less than compiling a Hessian.
_FEW_PARAMETERS, _SMALL_JACOBIAN = 6, 1024


class _Local(NamedTuple):
    """ḡ, D, S, its whitener and the (l,) multiplier at one θ."""

    at: Evaluation
    cov: Array
    whitener: Array
    multiplier: Array


@dataclass(frozen=True)
class _Moving(Criterion):
    """A criterion whose weight moves with θ."""

    def at(self, x: Array, guess: Array) -> Point:
        """The objective at x, given a guess of the multiplier."""
        raise NotImplementedError

    def half_hessian(self, point: Point) -> Array:
        raise NotImplementedError

    def evaluate(self, x: Array, near: Point) -> Point:
        return self.at(x, near.aux.multiplier)

    def bend_towards(self, near: Point, point: Point) -> Array:
        """Here J is not the derivative of r, so the whole gradient is differenced."""
        return near.slope - point.slope - weighted_by(point.jacobian, near.x - point.x)

    def examine(self, point: Point) -> Examination:
        size, formula = len(point.x), self.backend.formula
        large = size > _FEW_PARAMETERS and size * formula.size > _SMALL_JACOBIAN
        exact = large and not formula.heavy
        curvature = self.half_hessian(point) - gram(point.jacobian) if exact else None
        local = point.aux
        # Rounding S moves S⁻¹ḡ as this much error in ḡ would, so no finer step can be asked for.
        spread = magnitude(diagonal(local.cov)) ** 0.5
        weighted = times(transposed(local.whitener), point.residual)
        error = 4 * epsilon() * spread * (spread * magnitude(weighted)).sum(axis=0)
        cov = local.cov + as_diagonal((error / self.tol) ** 2)
        return Examination(self.noise(local.whitener, cov, point.x, local.at), curvature, ())


def _saddle_hessian(
    moments: SampleMoments, x: Array, multiplier: Array, bandwidth: Array, *, cov: Covariance
) -> tuple[Array, Array]:
    """The derivatives in θ of the gradient of v'ḡ - v'Sv/2, whose maximum over v is CUE's."""

    def saddle(x: Array, v: Array) -> Array:
        mean = moments.mean(x)
        return jnp.sum(
            v * (mean - times(moment_cov(cov, MomentsAt(moments, x, mean, bandwidth)), v) / 2)
        )

    return jax.jacfwd(jax.grad(saddle, (0, 1)))(x, multiplier)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Updated(_Moving):
    """CUE's criterion, with the bandwidth held fixed."""

    bandwidth: Array

    def at(self, x: Array, guess: Array) -> Point:
        at, cov, slopes = updating(self.backend, self.cov, x, self.bandwidth)
        root_n = self.backend.nobs**0.5
        whitener, regular = whiten(cov)
        residual, weighted = root_n * times(whitener, at.mean), weighted_by(whitener, at.mean)
        # With D - ½(∂S/∂θ)S⁻¹ḡ in place of D, 2·J'r is the exact gradient.
        corrected = at.jacobian - slopes_times(slopes, weighted) / 2
        value = void_unless(regular, squared_norm(residual))
        local = _Local(at, cov, whitener, weighted)
        return Point(x, value, residual, root_n * times(whitener, corrected), local)

    def half_hessian(self, point: Point) -> Array:
        inputs = point.x, point.aux.multiplier, self.bandwidth
        direct, cross = self.backend.run(_saddle_hessian, *inputs, cov=self.cov)
        return self.backend.nobs * (direct + gram(times(point.aux.whitener, cross)))


@data_pass()
def _tilt(moments: SampleMoments, x: Array, guess: Array, *, method: str) -> tuple[Array, ...]:
    dual = Dual(moments, method)
    multiplier, value = dual.solve(x, guess)
    tilt = dual.tilt(x, multiplier)
    return multiplier, value, moments.mean(x), tilt.jacobian, tilt.cov, tilt.mass


def _dual_hessian(moments: SampleMoments, x: Array, multiplier: Array, *, method: str) -> Array:
    return Dual(moments, method).curvature(x, multiplier)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Tilted(_Moving):
    """The criterion of EL or ET, with the multiplier maximised out."""

    method: str = field(metadata={"static": True})

    def at(self, x: Array, guess: Array) -> Point:
        found, root_n = (
            self.backend.run(_tilt, x, guess, method=self.method),
            self.backend.nobs**0.5,
        )
        multiplier, value, mean, jacobian, cov, mass = found
        whitener, regular = whiten(cov)
        # The gradient is -2·mass·D'λ, which makes r a multiple of M·S·λ.
        residual = -mass / root_n * times(whitener, times(cov, multiplier))
        local = _Local(Evaluation(mean, jacobian), cov, whitener, multiplier)
        value = void_unless(regular, value)
        return Point(x, value, residual, root_n * times(whitener, jacobian), local)

    def half_hessian(self, point: Point) -> Array:
        return (
            self.backend.run(_dual_hessian, point.x, point.aux.multiplier, method=self.method) / 2
        )


def refine(estimator: Estimator, backend: Backend, two_step: Estimate) -> Estimate:
    """Go on from the two-step estimate to the minimum of the estimator's own criterion."""
    tol, cue = tolerance(estimator.solver), estimator.method == "cue"
    common = backend, estimator.free_bounds(backend.lanes), estimator.cov.rule, tol
    problem = _Updated(*common, two_step.bandwidth) if cue else _Tilted(*common, estimator.method)
    backend.observe(stage=estimator.method)
    assert not isinstance(estimator.solver, DerivativeFree)
    ready = two_step.status == Status.CONVERGED
    start = problem.at(two_step.x, -weighted_by(two_step.whitener, two_step.mean))
    solution = minimize(
        estimator.solver,
        problem,
        start,
        tol=tol,
        goal=filled(backend.lanes, tol**2),
        budget=backend.allowed(where(ready, estimator.solver.max_steps, 0), two_step.steps),
        blank_report=(),
    )
    local = solution.point.aux
    status = first_status(
        (~start.finite, Status.SINGULAR_COVARIANCE if cue else Status.OUTSIDE_HULL),
        otherwise=with_rank_check(solution, backend.nobs, local.whitener, local.at),
    )
    refined = two_step._replace(
        x=solution.point.x,
        mean=local.at.mean,
        jacobian=local.at.jacobian,
        moment_cov=local.cov,
        whitener=local.whitener,
        multiplier=local.multiplier,
        objective=solution.point.value,
        held=solution.verdict.held,
        status=status,
        stages=two_step.stages + (status == Status.CONVERGED),
        steps=two_step.steps + solution.steps,
    )
    return choose(ready, refined, two_step)
