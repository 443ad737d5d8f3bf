"""The inner problem of empirical likelihood and exponential tilting: max over λ of Σ ρ(λ'gᵢ)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import (
    Array,
    array_module,
    epsilon,
    filled,
    magnitude,
    squared_norm,
    void_unless,
    where,
)
from gmmjax.base.drivers import choose, repeat
from gmmjax.base.linalg import times, transposed, whiten
from gmmjax.sums.lanes import lanes_first, lanes_last
from gmmjax.sums.reductions import gram, inner
from gmmjax.sums.sample_moments import SampleMoments

T = TypeVar("T")
_MAX_STEPS = 100


class _Newton(NamedTuple):
    """A value of λ, and the step from it. Lanes are last, as in the algebra."""

    multiplier: Array  # (l,)
    value: Array
    direction: Array  # (l,)
    decrement: Array
    separated: Array  # whether λ shows that zero is outside the moments' hull


class _MultiplierSearch(NamedTuple):
    """The state of Newton's search for the multiplier."""

    best: _Newton
    length: Array  # of the next step
    steps: Array


class _SearchInputs(NamedTuple):
    """What the search reads, with lanes last so that a driver can drop them."""

    contributions: Array  # (l, n)
    counts: Array  # (n,)
    target: Array  # the decrement that is small enough


class Tilt(NamedTuple):
    """The implied probabilities, and the moments' D and S under them."""

    probabilities: Array  # (n,)
    jacobian: Array  # (l, k)
    cov: Array  # (l, l)
    mass: Array  # Σ -ρ'(λ'gᵢ)


def _index(multiplier: Array, rows: Array) -> Array:
    """(n,): λ'gᵢ."""
    return (multiplier[..., None, :] @ rows)[..., 0, :]


@dataclass(frozen=True)
class Dual:
    """The problem in λ, for a method "el" or "et"."""

    moments: SampleMoments
    method: str

    def _rows(self, x: Array) -> Array:
        return self.moments.contributions(x, self.moments.block)

    def _terms(self, index: Array, counts: Array | None = None) -> tuple[Array, Array, Array]:
        """ρ, -ρ' and -ρ'', each times the counts. ρ(v) is log(1 - v) or 1 - exp(v)."""
        xp, counts = array_module(index), self.moments.block.counts if counts is None else counts
        # A row that was not drawn sets no limit on λ.
        index = where(counts > 0, index, 0)
        if self.method == "el":
            value, slope = xp.log1p(-index), 1 / (1 - index)
            bend = slope**2
        else:
            value, slope = -xp.expm1(index), xp.exp(index)
            bend = slope
        return value * counts, slope * counts, bend * counts

    def objective(self, x: Array, multiplier: Array) -> Array:
        """2·Σρ(λ'gᵢ): at the best λ, the likelihood-ratio statistic."""
        return 2 * self._terms(_index(multiplier, self._rows(x)))[0].sum(axis=-1)

    def _turned(self, turn: Callable[[Array], Array], tree: T) -> T:
        return jax.tree.map(turn, tree) if self.moments.evaluator.lanes else tree

    def _newton(self, given: _SearchInputs, multiplier: Array) -> _Newton:
        (rows, counts, _), at = self._turned(lanes_first, (given, multiplier))
        index = _index(at, rows)
        value, slope, bend = self._terms(index, counts)
        # If λ'gᵢ ≤ 0 for every i, a hyperplane separates zero from the moments.
        separated = ((index * counts).max(axis=-1) <= 0) & ((index * counts).min(axis=-1) < 0)
        sums = gram(rows, bend), inner(rows, slope[..., None, :])[..., 0]
        hessian, gradient = self._turned(lanes_last, sums)
        whitener, regular = whiten(hessian)
        score, total = -times(whitener, gradient), void_unless(regular, 2 * value.sum(axis=-1))
        direction = times(transposed(whitener), score)
        return _Newton(multiplier, total, direction, squared_norm(score), separated)

    def _step(self, given: _SearchInputs, search: _MultiplierSearch) -> _MultiplierSearch:
        best, length, steps = search
        trial = self._newton(given, best.multiplier + length * best.direction)
        better = trial.value >= best.value - epsilon() ** 0.5 * (1 + magnitude(best.value))
        return _MultiplierSearch(
            choose(better, trial, best), where(better, 1, length / 2), steps + 1
        )

    def solve(self, x: Array, guess: Array) -> tuple[Array, Array]:
        """λ by Newton's method with step halving, and the objective: inf if there is no λ."""
        target = (1e3 * epsilon()) ** 1.75 * self.moments.nobs
        given = _SearchInputs(self._rows(x), self.moments.block.counts, target)
        given, guess = self._turned(lanes_last, (given, guess))

        def unfinished(given: _SearchInputs, search: _MultiplierSearch) -> Array:
            best = search.best
            return ~(best.decrement <= given.target) & ~best.separated & (search.steps < _MAX_STEPS)

        # The first trial is the guess, and halving falls back toward λ = 0, whose value is 0.
        lanes = guess.shape[1:]
        zero, no = filled(lanes, 0.0), filled(lanes, False)
        origin = _Newton(filled(lanes, 0.0, len(guess)), zero, guess, zero + np.inf, no)
        best = repeat(
            self._step, unfinished, given, _MultiplierSearch(origin, zero + 1, filled(lanes, 0))
        ).best
        found = (best.decrement <= target) | (best.decrement <= epsilon() * (1 + best.value))
        value = where(found & ~best.separated, best.value, np.inf)
        return self._turned(lanes_first, best.multiplier), value

    def implicit(self, x: Array, multiplier: Array) -> Array:
        """The known λ at x, with its derivatives from the first-order condition."""
        rows = self._rows(x)
        if array_module(rows) is np:
            return multiplier
        multiplier = jax.lax.stop_gradient(multiplier)
        found: Array = jax.lax.custom_root(
            lambda value: rows @ self._terms(value @ rows)[1],
            multiplier,
            lambda _, known: known,
            lambda linear, y: jnp.linalg.solve(jax.jacfwd(linear)(y), y),
        )
        return found

    def curvature(self, x: Array, multiplier: Array) -> Array:
        """The Hessian in θ of the objective, as λ follows θ."""
        rows = self._rows(x)
        whitener, _ = whiten(gram(rows, self._terms(multiplier @ rows)[2]))
        direct, cross = jax.jacfwd(jax.grad(self.objective, (0, 1)))(x, multiplier)
        through = times(whitener, cross)
        return jnp.asarray(direct + times(through.T, through) / 2)

    def tilt(self, x: Array, multiplier: Array) -> Tilt:
        rows = self._rows(x)
        slope = self._terms(_index(multiplier, rows))[1]
        mass = slope.sum(axis=-1)
        probabilities = slope / mass[..., None]
        jacobian = self.moments.recounted(probabilities).linearize(x)[1]
        return Tilt(probabilities, jacobian, gram(rows, probabilities), mass)
