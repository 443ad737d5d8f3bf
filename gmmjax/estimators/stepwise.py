"""One-step, two-step and iterated GMM: one loop over stages."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import (
    Array,
    all_finite,
    epsilon,
    filled,
    magnitude,
    squared_norm,
    void_unless,
    where,
)
from gmmjax.base.drivers import amend, choose, repeat, when
from gmmjax.base.linalg import diagonal, is_semidefinite, times, whiten
from gmmjax.base.status import RUNNING, Status, first_status
from gmmjax.estimators.attempts import (
    BALANCED,
    SHARE,
    Attempts,
    is_led_astray,
    next_attempt,
    start_anew,
)
from gmmjax.estimators.estimator import Estimate, Estimator
from gmmjax.estimators.iteration import Moves, at_the_limit, record, wanders
from gmmjax.estimators.quadratic import Quadratic, SteadyQuadratic, lacks_variance, unsettled_mean
from gmmjax.passes.common import Evaluation, LongRun, long_run_at
from gmmjax.passes.protocol import Backend
from gmmjax.solvers.gauss_newton import GaussNewton
from gmmjax.solvers.minimize import Solution
from gmmjax.solvers.problem import Point, tolerance

# Whoever allows fewer steps than this wants no second attempt.
_FEW_STEPS = 100


class _Stages(NamedTuple):
    """What one stage hands to the next."""

    estimate: Estimate
    next_whitener: Array
    moves: Moves | None  # of iterated GMM
    attempts: Attempts | None


def stepwise(
    estimator: Estimator, backend: Backend, x: Array, at: Evaluation, whitener: Array, status: Array
) -> Estimate:
    """Run the stages from x, unless `status` already tells of a failure.

    CUE, EL and ET get two stages, and the bandwidth of the first.
    """
    lanes, size = backend.lanes, len(at.mean)
    nan, free, zero = filled(lanes, np.nan), filled(lanes, False, len(x)), filled(lanes, 0)
    start = Estimate(
        x=x,
        first=x,
        mean=at.mean,
        jacobian=at.jacobian,
        moment_cov=filled(lanes, np.nan, size, size),
        whitener=whitener,
        bandwidth=nan,
        multiplier=filled(lanes, 0.0, size),
        objective=nan,
        first_criterion=nan,
        held=free,
        first_held=free,
        status=first_status((status == Status.CONVERGED, RUNNING), otherwise=status),
        stages=zero,
        steps=zero,
    )
    if _takes_cov_once(estimator, backend):
        cov, bandwidth = long_run_at(backend, estimator.cov, x, at.mean)
        # From a wild start, the model's statistics would round the data's away.
        resolved = (epsilon() ** 0.5 * at.mean**2 < diagonal(cov)).all(axis=0)
        start = start._replace(moment_cov=void_unless(resolved, cov), bandwidth=bandwidth)
    solver = estimator.solver
    tries_again = isinstance(solver, GaussNewton) and solver.max_steps >= _FEW_STEPS
    state = _Stages(
        start,
        whitener,
        Moves.none(x) if estimator.method == "iterated" else None,
        # Under a limit on its steps, a fit that fails is run again in full.
        Attempts.first(start) if tries_again and backend.step_limit is None else None,
    )
    return repeat(partial(_stage, estimator), _goes_on, backend, state).estimate


def _takes_cov_once(estimator: Estimator, backend: Backend) -> bool:
    """Whether θ only shifts the moments, so that their centred S does not move."""
    cov, formula = estimator.cov, backend.formula
    if formula.sampling is not None or formula.function is None:
        return estimator.spec.has_constant_cov
    plain = "instruments" not in estimator.spec.parts and estimator.weights_leaf is None
    return (
        backend.in_numpy and plain and cov.center and cov.in_numpy and formula.function.only_shifts
    )


def _goes_on(backend: Backend, state: _Stages) -> Array:
    return state.estimate.status == RUNNING


def _stage(estimator: Estimator, backend: Backend, state: _Stages) -> _Stages:
    before, whitener, attempts = state.estimate, state.next_whitener, state.attempts
    iterated, one_step = state.moves is not None, estimator.method == "one-step"
    first = before.stages == 0
    backend.observe(stage=before.stages + 1)
    # A slow fixed-point iteration is further from its limit than its last step is long.
    tol = tolerance(estimator.solver) / (10 if iterated and not estimator.by_values else 1)
    common = backend, estimator.free_bounds(backend.lanes), estimator.cov.rule, tol, whitener
    problem = Quadratic(*common)
    if _takes_cov_once(estimator, backend):
        problem = SteadyQuadratic(*common, LongRun(before.moment_cov, before.bandwidth))
    start = problem.point(before.x, Evaluation(before.mean, before.jacobian))
    budget = filled(backend.lanes, estimator.solver.max_steps)
    cautious = attempts is not None and attempts.restart & (attempts.number == BALANCED)
    if attempts is not None:
        start = when(attempts.restart, partial(start_anew, attempts, problem), start)
        budget = where(attempts.restart, budget // SHARE, budget)
    budget = backend.allowed(budget, before.steps)
    solution = problem.minimize(estimator.solver, start, budget, ~first, cautious)
    point, (cov, bandwidth), held = solution.point, solution.verdict.report, solution.verdict.held
    next_whitener, usable = _next_weight(backend.nobs, solution, one_step)
    stages = before.stages + (solution.status == Status.CONVERGED)
    finished, cycling, moves = stages == (1 if one_step else 2), filled((), False), state.moves
    if moves is not None:
        # Among jumps, two solutions under one weight may lie some tolerances apart.
        close = _gap(point, before.x) <= ((4 if estimator.by_values else 1) * tol) ** 2
        unmoved = close if estimator.by_values else close | (solution.steps == 0)
        finished = ~first & unmoved & ~moves.leapt
        moves = amend(stages > 1, lambda moves: record(moves, point, point.x - before.x), moves)
        if estimator.by_values:
            moves = moves._replace(leapt=moves.leapt & False)
        next_whitener = amend(moves.leapt, partial(at_the_limit, moves, whitener), next_whitener)
        moves, cycling = wanders(moves, point, stages, tol)
    status = first_status(
        (solution.status != Status.CONVERGED, solution.status),
        (~usable, Status.SINGULAR_COVARIANCE),
        (finished, Status.CONVERGED),
        (cycling, Status.CYCLING),
        otherwise=RUNNING,
    )
    after = before._replace(
        x=point.x,
        mean=point.aux.mean,
        jacobian=point.aux.jacobian,
        moment_cov=cov,
        whitener=whitener,
        bandwidth=where(first | (estimator.method != "cue"), bandwidth, before.bandwidth),
        objective=point.value,
        held=held,
        status=status,
        stages=stages,
        steps=before.steps + solution.steps,
    )
    as_first = after._replace(first=point.x, first_held=held, first_criterion=point.value)
    after = choose(first, as_first, after)
    if attempts is not None:
        astray = first & is_led_astray(attempts, after, solution.status)
        attempts, after, next_whitener = when(
            astray,
            lambda ended: next_attempt(*ended, solved=solution.status, bounds=problem.bounds),
            (attempts._replace(restart=attempts.restart & False), after, next_whitener),
        )
    return _Stages(after, next_whitener, moves, attempts)


def _gap(point: Point, other: Array) -> Array:
    """The squared distance, in standard errors."""
    return squared_norm(times(point.jacobian, point.x - other))


def _next_weight(nobs: Array, solution: Solution, one_step: bool) -> tuple[Array, Array]:
    """The whitener of S at the solution, and whether S will do for what the method needs."""
    point, step, cov = solution.point, solution.verdict.step, solution.verdict.report.cov
    silent = lacks_variance(nobs, cov, point.x, point.aux, step)
    if not one_step:
        whitener, regular = whiten(cov)
        return whitener, regular & ~silent.any(axis=0)
    # S is not inverted here. But a moment that the fit makes exact gives false standard errors.
    exact = magnitude(point.aux.mean) <= unsettled_mean(point.x, point.aux, step)
    fitted = silent & exact & (point.aux.jacobian != 0).any(axis=1)
    return cov, all_finite(cov, lanes=point.lanes) & is_semidefinite(cov) & ~fitted.any(axis=0)
