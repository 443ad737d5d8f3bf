"""Test what the criterion does around the last iterate of a failed fit."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import epsilon
from gmmjax.base.linalg import whiten
from gmmjax.calls.binding import BoundModel
from gmmjax.estimators.estimator import TILTED, Estimate
from gmmjax.graphs.analysis import Roughness
from gmmjax.passes import common
from gmmjax.passes.common import Evaluation, linearize, long_run_at

FURTHER = 16  # a parameter that ran off is followed to this many times its distance
_SUSPECTS, _STEPS = 6, 8
_UNFINISHED = 0.01  # of the fall in the criterion


class Spot(NamedTuple):
    """A value of the free parameters, with Mḡ (l,) and MD (l, k) there, where M'M = W."""

    x: np.ndarray
    residual: np.ndarray
    jacobian: np.ndarray

    @property
    def value(self) -> float:
        """The criterion over n; infinite where the moments are not defined."""
        value = float(self.residual @ self.residual)
        return value if np.isfinite(value) else np.inf

    def step(self, held: int | None = None) -> np.ndarray:
        """The Gauss-Newton step."""
        jacobian = np.nan_to_num(self.jacobian, posinf=0, neginf=0)
        jacobian = jacobian * (np.arange(len(self.x)) != held)
        size = np.abs(jacobian).max(axis=0)
        size = np.where(size > 0, size, np.inf)
        return np.asarray(-np.linalg.lstsq(jacobian / size, self.residual, 1e-14)[0] / size)

    def own_slope(self, j: int) -> np.ndarray:
        """The part of column j that the other parameters cannot make up for."""
        column = self.jacobian[:, j]
        return np.asarray(column + self.jacobian @ self._replace(residual=column).step(j))


class Landscape:
    """The criterion that the solver was minimising when it stopped."""

    def __init__(self, bound: BoundModel, found: Estimate) -> None:
        self.estimator, self.backend, self.found = bound.estimator, bound.backend(), found
        self.bounds = self.estimator.free_bounds()
        self.refining = found.stages == 2 and self.estimator.method in ("cue", *TILTED)
        went_on = found.stages > 0 and (found.x != found.first).any()
        self.origin = np.asarray(found.first if went_on else self.estimator.select(bound.theta))
        self.move = np.asarray(found.x - self.origin)
        self.reach = np.abs(self.move) + np.abs(found.x)  # a length in each parameter's own units

    def at(self, x: np.ndarray) -> Spot:
        x = np.asarray(x if self.bounds is None else np.clip(x, *self.bounds), self.move.dtype)
        (mean, jacobian), whitener = self._linearized(x), self.found.whitener
        if self.refining:
            cov = long_run_at(self.backend, self.estimator.cov, x, mean, self.found.bandwidth).cov
            whitener, regular = whiten(cov)
            whitener = whitener if regular else whitener * np.nan
        return Spot(x, np.asarray(whitener @ mean), np.asarray(whitener @ jacobian))

    def _linearized(self, x: np.ndarray) -> Evaluation:
        if not self.estimator.by_values:
            return self.backend.run(linearize, x)
        mean, jacobian = self.backend.run(common.mean, x), np.zeros_like(self.found.jacobian)
        if self.estimator.spec.roughness < Roughness.STEPS:
            for j, move in enumerate(np.diag(epsilon() ** 0.5 * self.reach)):
                jacobian[:, j] = (self.backend.run(common.mean, x + move) - mean) / (move[j] or 1)
        return Evaluation(mean, jacobian)

    @cached_property
    def here(self) -> Spot:
        return self.at(np.asarray(self.found.x))

    def _lowest(self, held: int, guesses: Iterable[np.ndarray]) -> Spot:
        """The lowest spot found from the guesses, with one parameter held."""
        spot = min(map(self.at, guesses), key=lambda spot: spot.value)
        for _ in range(_STEPS if len(spot.x) > 1 and spot.value < np.inf else 0):
            step = spot.step(held)
            trials = (self.at(spot.x + share * step) for share in (1, 0.25))
            better = next((trial for trial in trials if trial.value < spot.value), None)
            if better is None:
                break
            spot, gain = better, spot.value - better.value
            if gain < epsilon() ** 0.75 * spot.value:
                break
        return spot

    def _along(self, j: int, spot: Spot, move: np.ndarray) -> Spot:
        """The lowest spot with parameter j moved so, and the others moved with it or not."""
        return self._lowest(j, [spot.x + move, spot.x + move * (np.arange(len(move)) == j)])

    @cached_property
    def _suspects(self) -> list[int]:
        """The parameters that moved, those that are least determined beside their move first."""
        # The criteria of EL and ET are not at hand here.
        if self.here.value == np.inf or (self.refining and self.estimator.method in TILTED):
            return []
        moved: list[int] = np.flatnonzero(self.move).tolist()
        if len(moved) > _SUSPECTS:
            moved.sort(key=lambda j: np.abs(self.here.own_slope(j) * self.move[j]).max())
        return moved[:_SUSPECTS]

    @cached_property
    def ran_off(self) -> np.ndarray:
        """The parameters that left for infinity: the criterion fell on their way, and levels off
        without rising far beyond it. Those that must follow them count too."""
        gone = np.zeros(len(self.move), bool)
        for j in self._suspects:
            outwards = abs(self.here.x[j]) > abs(self.origin[j])
            if outwards and not gone[j] and (end := self._far_end(j)):
                gone |= (end.x - self.origin) * np.sign(self.move) > FURTHER / 2 * np.abs(self.move)
        return gone & (self.move != 0)

    def _far_end(self, j: int) -> Spot | None:
        path, start = [self._lowest(j, [self.here.x])], self.at(self.origin).value
        # While the other parameters have far to go, they make up for whatever this one does.
        if self.here.value - path[0].value > _UNFINISHED * (start - path[0].value):
            return None
        rounding = (100 * epsilon()) ** 2 * start
        while 2 ** len(path) <= FURTHER:
            last = path[-1]
            spot = self._along(j, last, last.x - self.origin)
            blocked = abs(spot.x[j] - last.x[j]) < abs(last.x[j] - self.origin[j]) / 2
            passed_a_root = spot.residual @ last.residual < -rounding and not self.refining
            if (
                blocked
                or passed_a_root
                or spot.value > last.value * (1 + epsilon() ** 0.5) + rounding
            ):
                return None
            path.append(spot)
        slack = epsilon() ** 0.5 * self.here.value + rounding
        falls = -np.diff([spot.value for spot in path])
        # Along a direction that is not identified, the way back is level too.
        climb = self._along(j, self.here, -self.move).value - self.here.value
        return (
            path[-1]
            if climb > 100 * slack + epsilon() * start and falls[-1] <= falls[0] + slack
            else None
        )

    @cached_property
    def turning(self) -> int | None:
        """A parameter in which the criterion has a minimum only because the moments turn back."""
        if self.refining:
            return None
        for j in self._suspects:
            centre, slope = self._lowest(j, [self.here.x]), self.here.own_slope(j)
            for share in (1e-3, 1e-2, 1e-1):
                move = share * self.move * (np.arange(len(self.move)) == j)
                # A root, or an ordinary minimum, may lie this close.
                if abs(slope @ centre.residual) < 3 * abs(move[j]) * (slope @ slope):
                    break
                sides = [self._lowest(j, [centre.x + side * move]) for side in (-1, 1)]
                higher = all(centre.value < side.value < np.inf for side in sides)
                near = all((np.abs(side.x - centre.x) <= self.reach / 2).all() for side in sides)
                if higher and near and sides[0].own_slope(j) @ sides[1].own_slope(j) < 0:
                    return j
        return None

    @cached_property
    def beyond_edge(self) -> np.ndarray | None:
        """A point just ahead of the last iterate at which the moments are not defined."""
        if self.here.value == np.inf:
            return None
        step, reach = self.here.step(), self.reach
        length = np.max(np.abs(step) / np.where(reach > 0, reach, np.inf))
        if not length:
            return None
        ahead = self.at(self.here.x + 1e-4 * step / length).x
        return None if np.isfinite(self._linearized(ahead).mean).all() else ahead

    @cached_property
    def still_falls(self) -> bool:
        """Whether part of a Gauss-Newton step lowers the criterion by more than rounding."""
        here, step = self.here, self.here.step()
        values = (self.at(here.x + 10.0**-power * step).value for power in range(7))
        return any(value < here.value * (1 - epsilon() ** 0.75) for value in values)
