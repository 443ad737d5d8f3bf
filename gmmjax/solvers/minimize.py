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
    paused: "Paused | None" = None


class _State(NamedTuple):
    progress: Progress
    verdict: Verdict
    status: Array


class Paused(NamedTuple):
    """A minimisation to go on with, if `unfinished`."""

    unfinished: Array
    state: _State


class Pause(NamedTuple):
    at: Array  # steps
    earlier: Paused | None


def minimize(
    solver: Solver,
    problem: Problem,
    start: Point,
    *,
    tol: float,
    goal: Array,
    budget: Array,
    blank_report: Tree,
    pause: Pause | None = None,
) -> Solution:
    """Descend and test in turns. `goal` is a first guess of the gain that `tol` amounts to."""
    size, height, lanes = len(start.x), len(start.residual), start.lanes
    zeros = filled(lanes, 0.0, size, size)
    basis = Basis(filled(lanes, 0.0, size, height), zeros)
    untested = Verdict(basis, filled(lanes, False, size), zeros[0], blank_report)
    no, pausing = filled(lanes, False), pause is not None
    memory = solver.begin(start, pausing)
    progress = Progress(start, filled(lanes, 0), goal, zeros, no, memory, no if pausing else None)
    status = first_status((start.finite & (budget > 0), RUNNING), otherwise=Status.STALLED)
    state = _State(progress, untested, status)
    if pause is not None and pause.earlier is not None:
        state = choose(pause.earlier.unfinished, pause.earlier.state, state)
    context = problem, budget, None if pause is None else pause.at
    progress, verdict, status = state = repeat(
        partial(_round, solver, tol), _goes_on, context, state
    )
    paused = Paused(status == RUNNING, state) if pausing else None
    return Solution(progress.point, verdict, status, progress.steps, paused)


_Context = tuple[Problem, Array, Array | None]


def _goes_on(context: _Context, state: _State) -> Array:
    running, pause = state.status == RUNNING, context[2]
    return running if pause is None else running & (state.progress.steps < pause)


def _round(solver: Solver, tol: float, context: _Context, state: _State) -> _State:
    (problem, budget, pause), before, xp = context, state.progress, array_module(state)
    after = solver.descend(
        problem, before._replace(stuck=xp.zeros_like(before.stuck)), budget, pause
    )
    untested = state._replace(progress=after._replace(stuck=before.stuck))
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
        memory=choose(after.stuck, solver.begin(after.point, pause is not None), after.memory),
    )
    tested = _State(after, found.verdict, status)
    return tested if after.midway is None else choose(after.midway, untested, tested)
