"""Run a solver until the test of convergence is met, or there is no hope of that."""

from functools import partial
from typing import NamedTuple

from gmmjax.base.arrays import Array, Mask, array_module, filled, squared_norm, where
from gmmjax.base.drivers import amend, choose, repeat, when
from gmmjax.base.linalg import Basis
from gmmjax.base.status import RUNNING, Status, first_status
from gmmjax.solvers.convergence import Judgement, Verdict, judge
from gmmjax.solvers.kinks import Kink, Metric, search_kinks
from gmmjax.solvers.problem import Point, Problem, Progress, Report, Solver
from gmmjax.solvers.trend import Trend, follow

# Each search among kinks starts from fresh curvature. More than this many seldom help.
_MOST_SEARCHES = 4


class Solution(NamedTuple):
    """Where a minimisation ended, and how."""

    point: Point
    verdict: Verdict
    status: Array
    steps: Array


class _Round(NamedTuple):
    """The state after a descent and its test."""

    progress: Progress
    verdict: Verdict
    status: Array
    trend: Trend
    searches: Array  # among kinks, so far
    errors: Array  # (k,), in the verdict's basis
    zigzags: Array  # whether the next descent is a search among kinks


def minimize(
    solver: Solver,
    problem: Problem,
    start: Point,
    *,
    tol: float,
    goal: Array,
    budget: Array,
    blank_report: Report,
    cautious: Mask = False,
) -> Solution:
    """Descend and test in turns. `goal` is a first guess of the gain that `tol` amounts to."""
    size, height, lanes = len(start.x), len(start.residual), start.lanes
    zeros, no = filled(lanes, 0.0, size, size), filled(lanes, False)
    basis = Basis(filled(lanes, 0.0, size, height), zeros)
    memory = solver.begin(start, cautious)
    first = _Round(
        Progress(start, filled(lanes, 0), goal, curvature=zeros, stuck=no, memory=memory),
        Verdict(basis, held=filled(lanes, False, size), step=zeros[0], report=blank_report),
        status=first_status((start.finite & (budget > 0), RUNNING), otherwise=Status.STALLED),
        trend=Trend.blank(lanes),
        searches=filled(lanes, 0),
        errors=zeros[0],
        zigzags=no,
    )
    step = _rounds_until_a_search if lanes and problem.may_kink else _round
    end = repeat(partial(step, solver, tol), _is_running, (problem, budget), first)
    return Solution(end.progress.point, end.verdict, end.status, end.progress.steps)


def _is_running(context: tuple[Problem, Array], state: _Round) -> Array:
    return state.status == RUNNING


def _rounds_until_a_search(
    solver: Solver, tol: float, context: tuple[Problem, Array], state: _Round
) -> _Round:
    """A search among kinks takes many small steps, so lanes wait to take theirs together."""
    return repeat(
        partial(_round, solver, tol),
        lambda context, state: _is_running(context, state) & ~state.zigzags,
        context,
        _round(solver, tol, context, state),
    )


def _round(solver: Solver, tol: float, context: tuple[Problem, Array], state: _Round) -> _Round:
    (problem, budget), before, kink = context, state.progress, None
    going = before._replace(stuck=before.stuck & False)
    if problem.may_kink:
        after = solver.descend(problem, going, where(state.zigzags, 0, budget))
        search = partial(_search, problem, state, tol, where(state.zigzags, budget, 0))
        after, kink = when(
            state.zigzags,
            lambda _: search(going),
            (after, Kink.none(going.point.lanes, len(going.point.x))),
        )
    else:
        after = solver.descend(problem, going, budget)
    found = judge(problem, after.point, tol, kink)
    stationary = found.distance <= 1
    status = first_status(
        (stationary & found.convex, Status.CONVERGED),
        (stationary, Status.NOT_A_MINIMUM),
        (after.steps >= budget, Status.MAX_STEPS),
        # One fresh start, now with curvature and no damping, before giving up.
        ((after.stuck & before.stuck) | (kink is not None and kink.steep), Status.STALLED),
        otherwise=RUNNING,
    )
    tested = state._replace(progress=after, verdict=found.verdict, status=status)
    prepare = partial(_next_round, solver, context, before.steps, found)
    return amend(status == RUNNING, prepare, tested)


def _search(
    problem: Problem, state: _Round, tol: float, budget: Array, progress: Progress
) -> tuple[Progress, Kink]:
    metric = Metric.at(problem, progress, state.verdict.basis, state.errors)
    return search_kinks(problem, progress, metric, tol, budget)


def _next_round(
    solver: Solver,
    context: tuple[Problem, Array],
    steps_before: Array,
    found: Judgement,
    state: _Round,
) -> _Round:
    """Prepare to go on after a failed test, unless that is hopeless."""
    (problem, budget), progress, xp = context, state.progress, array_module(state)
    # A test that the solver called for short of its goal, near the optimum, may mean a kink.
    short = ~(found.promise <= progress.goal) & (found.promise <= squared_norm(found.errors))
    progress = progress._replace(
        # A round that goes on costs at least one step, so that the budget ends every loop.
        steps=xp.maximum(progress.steps, steps_before + 1),
        goal=found.promise / (2 * xp.maximum(found.distance, 2)) ** 2,
        curvature=found.curvature,
        memory=choose(progress.stuck, solver.begin(progress.point, False), progress.memory),
    )
    searches = state.searches + state.zigzags
    trend, hopeless = follow(state.trend, progress, found.promise, budget)
    return state._replace(
        progress=progress,
        status=first_status((hopeless, Status.STALLED), otherwise=RUNNING),
        trend=trend,
        errors=found.errors,
        searches=searches,
        zigzags=short & problem.may_kink & (searches < _MOST_SEARCHES),
    )
