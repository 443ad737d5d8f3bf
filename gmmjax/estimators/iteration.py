"""Watch the path of iterated GMM: end one that will not settle, and shorten one that will."""

from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import Array, array_module, filled, magnitude, squared_norm, where
from gmmjax.base.drivers import choose
from gmmjax.base.linalg import times
from gmmjax.solvers.problem import Point

MAX_STAGES = 1000
_WINDOW = 8  # stages
# A path in one direction may be passing a bottleneck, unless it is this long in a window.
_RUNNING_OFF = 4.0


class Moves(NamedTuple):
    """The moves from one stage's estimate to the next. Lengths are in standard errors."""

    last: Array  # (k,); NaN unless its weight came from the estimate before it
    ratio: Array  # of the last move to the one before
    leapt: Array  # whether the next weight is extrapolated
    anchor: Array  # (k,): the estimate at which this window began
    length: Array  # of the path since then
    length_before: Array  # the same for the last window

    @classmethod
    def none(cls, x: Array) -> "Moves":
        lanes = x.shape[1:]
        unknown = filled(lanes, np.nan)
        return cls(
            last=filled(lanes, np.nan, len(x)),
            ratio=unknown,
            leapt=filled(lanes, False),
            anchor=x,
            length=filled(lanes, 0.0),
            length_before=unknown,
        )


def record(moves: Moves, point: Point, move: Array) -> Moves:
    """Add the move to `point`, and decide whether to leap to the limit.

    That takes moves which shrink by a ratio so steady that it stays between -1 and 1 all the way
    there (Kantorovich's condition). The iteration then contracts to that limit and no other.
    """
    now, before = times(point.jacobian, move), times(point.jacobian, moves.last)
    length, size = squared_norm(now) ** 0.5, squared_norm(before)
    ratio = (now * before).sum(axis=0) / size
    surprise = (squared_norm(now - moves.ratio * before) / size) ** 0.5
    steady = surprise < 0.1 * (1 - magnitude(ratio)) * (1 - ratio)
    worthwhile = (magnitude(ratio) > 0.2) & (length < 0.25 * (1 - ratio))
    leaps = steady & worthwhile
    return moves._replace(
        last=where(leaps | moves.leapt, np.nan, move),
        ratio=ratio,
        leapt=leaps,
        length=moves.length + length,
    )


def at_the_limit(moves: Moves, whitener: Array, next_whitener: Array) -> Array:
    """The whitener where the moves would sum to (Aitken). Plain stages must then confirm it."""
    return next_whitener + (next_whitener - whitener) * (moves.ratio / (1 - moves.ratio))


def wanders(moves: Moves, point: Point, stages: Array, tol: float) -> tuple[Moves, Array]:
    """Whether the path cycles, regularly or not, or runs off, and shrinks too slowly to settle."""
    ends = (stages % _WINDOW == 0) & (stages > 0)
    shrinkage = array_module(moves).minimum(moves.length / moves.length_before, 1)
    final_length = moves.length * shrinkage ** (2 * MAX_STAGES / _WINDOW)
    # Moves of a few tolerances are the solver's own jitter, which may yet end by chance.
    persists = final_length > where(stages < 8 * _WINDOW, 100 * tol, tol)
    headway = squared_norm(times(point.jacobian, point.x - moves.anchor)) ** 0.5
    returns = headway < moves.length / 3
    runs_off = (stages >= 4 * _WINDOW) & (moves.length > _RUNNING_OFF)
    anew = moves._replace(anchor=point.x, length=0 * moves.length, length_before=moves.length)
    hopeless = (ends & persists & (returns | runs_off)) | (stages >= MAX_STAGES)
    return choose(ends, anew, moves), hopeless
