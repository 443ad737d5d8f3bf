"""Catch moments that jump, whose automatic derivative is not the derivative of their mean."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import (
    Array,
    Mask,
    array_module,
    epsilon,
    filled,
    for_lanes,
    magnitude,
    safe_divide,
    where,
    working_dtype,
)
from gmmjax.base.drivers import choose, each, repeat
from gmmjax.base.linalg import as_diagonal, diagonal, times, transposed
from gmmjax.base.status import Status
from gmmjax.estimators.estimator import Estimate
from gmmjax.graphs.analysis import Roughness
from gmmjax.passes.common import Evaluation, directional, linearize
from gmmjax.passes.protocol import Backend

# Over a few standard errors, Simpson's rule is usually far closer than this.
_MISMATCH = 0.2
_REACH = 3.0
# Up to this many parameters, taking all of D costs less than compiling one derivative.
_FEW_PARAMETERS = 6


class _LinePoint(NamedTuple):
    """ḡ at a place on a line through the estimate, and its slope along the line."""

    place: Array
    mean: Array
    slope: Array


class _Line(NamedTuple):
    """The line x + place·move through the estimate."""

    backend: Backend
    x: Array
    move: Array
    precision: Array  # of each element of ḡ

    def at(self, place: Array) -> _LinePoint:
        x = self.x + place * self.move
        if len(x) > _FEW_PARAMETERS:
            return _LinePoint(place, *self.backend.run(directional, x, self.move))
        at = self.backend.run(linearize, x)
        return _LinePoint(place, at.mean, times(at.jacobian, self.move))

    def size(self, change: Array) -> Array:
        return (self.precision * change**2).sum(axis=0)

    def missed(self, low: _LinePoint, middle: _LinePoint, high: _LinePoint) -> Array:
        """How much of the change in ḡ Simpson's rule for the slopes leaves unexplained."""
        explained = (high.place - low.place) * (low.slope + 4 * middle.slope + high.slope) / 6
        return self.size(high.mean - low.mean - explained)

    def misled(self, low: _LinePoint, middle: _LinePoint, high: _LinePoint) -> Array:
        return self.missed(low, middle, high) > _MISMATCH**2 * self.size(high.mean - low.mean)


_Interval = tuple[_LinePoint, _LinePoint, _LinePoint]


def _halved(line: _Line, state: tuple[_Interval, Array]) -> tuple[_Interval, Array]:
    (low, middle, high), left = state
    halves = [(a, line.at((a.place + b.place) / 2), b) for a, b in ((low, middle), (middle, high))]
    return choose(line.missed(*halves[0]) > line.missed(*halves[1]), *halves), left - 1


def _is_rough_along(
    backend: Backend, estimate: Estimate, suspicion: Roughness, wanted: Array, move: Array
) -> Array:
    """Whether the slopes mislead, and go on doing so as the interval shrinks.

    A smooth function, however steep, agrees with its slopes on a short enough interval.
    """
    line, one = (
        _Line(backend, estimate.x, move, _precision(backend, estimate)),
        filled(backend.lanes, 1.0),
    )
    centre = _LinePoint(0 * one, estimate.mean, times(estimate.jacobian, move))
    wide = line.at(-one), centre, line.at(one)
    suspect = line.misled(*wide) & wanted & (move != 0).any(axis=0)
    halvings = where(suspect, filled(backend.lanes, round(-np.log2(epsilon()) / 2.6)), 0)
    (low, middle, high), _ = repeat(_halved, lambda _, state: state[1] > 0, line, (wide, halvings))
    missed, width = line.missed(low, middle, high), high.place - low.place
    turn = line.size(
        width * (magnitude(high.slope - middle.slope) + magnitude(middle.slope - low.slope))
    )
    terms = times(magnitude(estimate.jacobian), magnitude(estimate.x)) + magnitude(estimate.mean)
    rounding = (10 * epsilon()) ** 2 * (line.size(terms) + backend.nobs * len(terms))
    # Across a kink the slopes differ by as much as they miss. Across a jump they miss far more.
    rough = line.misled(low, middle, high) & (missed > 16 * turn) & (missed > rounding)
    if suspicion == Roughness.ORDER:
        rough |= turn > 1e-4 * line.size(width * middle.slope)
    return suspect & rough


def _precision(backend: Backend, estimate: Estimate) -> Array:
    return safe_divide(backend.nobs, magnitude(diagonal(estimate.moment_cov)))


def reaches(backend: Backend, estimate: Estimate) -> Array:
    """For each parameter, a move that changes ḡ by a few of its standard errors."""
    strength = times(transposed(estimate.jacobian) ** 2, _precision(backend, estimate))
    return _REACH * safe_divide(1.0, array_module(strength).sqrt(strength))


def rough_parameters(
    backend: Backend, estimate: Estimate, suspicion: Roughness, wanted: Array
) -> Array:
    """For each parameter, whether ḡ moves otherwise than its derivative says."""
    along = partial(_is_rough_along, backend, estimate, suspicion, wanted)
    return each(along, as_diagonal(reaches(backend, estimate)))


def is_worth_checking(found: Estimate, start: Evaluation) -> Array:
    """Not if the solver failed where the moments had sunk into rounding, which always jumps."""
    spread = magnitude(diagonal(found.moment_cov)) ** 0.5
    sunk = (spread <= epsilon() ** 0.75 * magnitude(start.mean)).all(axis=0)
    stopped = (found.status > Status.CONVERGED) & (found.status <= Status.NOT_A_MINIMUM)
    return (found.status == Status.CONVERGED) | (stopped & ~sunk)


def is_rough(backend: Backend, estimate: Estimate, suspicion: Roughness, wanted: Array) -> Mask:
    if suspicion > Roughness.POSSIBLE:
        return rough_parameters(backend, estimate, suspicion, wanted).any(axis=0)
    # One line that moves every parameter, in unequal shares so that their effects cannot cancel.
    shares = np.cos(np.arange(len(estimate.x)) * 2.4) / len(estimate.x) ** 0.5
    move = reaches(backend, estimate) * for_lanes(shares.astype(working_dtype()), backend.lanes)
    return _is_rough_along(backend, estimate, suspicion, wanted, move)
