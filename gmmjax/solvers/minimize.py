"""Run a solver until the test of convergence is met."""

from functools import partial
from typing import NamedTuple

from gmmjax.base.arrays import Array, Tree, array_module, filled, where
from gmmjax.base.drivers import choose, repeat
from gmmjax.base.linalg import Basis
from gmmjax.base.status import RUNNING, Status, first_status
from gmmjax.solvers.convergence import Verdict, judge
from gmmjax.solvers.problem import Point, Problem, Progress, Solver


class Solution(NamedTuple):
    point: Point
    verdict: Verdict
    status: Array
    steps: Array


class _State(NamedTuple):
    progress: Progress
    verdict: Verdict
    status: Array


def minimize(
    solver: Solver,
    problem: Problem,
    start: Point,
    *,
    tol: float,
    goal: Array,
    budget: Array,
    blank_report: Tree,
) -> Solution:
    """Descend and test in turns. `goal` is a first guess of the gain that `tol` amounts to."""
    size, height, lanes = len(start.x), len(start.residual), start.lanes
    zeros = filled(lanes, 0.0, size, size)
    basis = Basis(filled(lanes, 0.0, size, height), zeros)
    untested = Verdict(basis, filled(lanes, False, size), zeros[0], blank_report)
    progress = Progress(
        start, filled(lanes, 0), goal, zeros, filled(lanes, False), solver.begin(start)
    )
    status = first_status((start.finite & (budget > 0), RUNNING), otherwise=Status.STALLED)
    progress, verdict, status = repeat(
        partial(_round, solver, tol),
        lambda _, state: state.status == RUNNING,
        (problem, budget),
        _State(progress, untested, status),
    )
    return Solution(progress.point, verdict, status, progress.steps)


def _round(solver: Solver, tol: float, context: tuple[Problem, Array], state: _State) -> _State:
    (problem, budget), before, xp = context, state.progress, array_module(state)
    after = solver.descend(problem, before._replace(stuck=xp.zeros_like(before.stuck)), budget)
    found = judge(problem, after.point, tol)
    stationary = found.distance <= 1
    status = first_status(
        (stationary & found.convex, Status.CONVERGED),
        (stationary, Status.NOT_A_MINIMUM),
        (after.steps >= budget, Status.MAX_STEPS),
        # One fresh start, now with curvature and no damping, before giving up.
        (after.stuck & before.stuck, Status.STALLED),
        otherwise=RUNNING,
    )
    # A round that goes on costs at least one step, so that the budget ends every loop.
    steps = where(status == RUNNING, xp.maximum(after.steps, before.steps + 1), after.steps)
    after = after._replace(
        steps=steps,
        goal=found.promise / (2 * xp.maximum(found.distance, 2)) ** 2,
        curvature=found.curvature,
        memory=choose(after.stuck, solver.begin(after.point), after.memory),
    )
    return _State(after, found.verdict, status)
