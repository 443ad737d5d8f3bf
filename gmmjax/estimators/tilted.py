"""The inner problem of empirical likelihood and exponential tilting: max over λ of Σ ρ(λ'gᵢ)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Array, epsilon
from gmmjax.base.drivers import choose
from gmmjax.base.linalg import times, whiten
from gmmjax.sums.reductions import symmetric_inner
from gmmjax.sums.sample_moments import SampleMoments

_MAX_STEPS = 100


class _Newton(NamedTuple):
    multiplier: Array
    value: Array
    direction: Array
    decrement: Array
    separated: Array


_Search = tuple[_Newton, jax.Array, jax.Array]  # the best so far, a step length, a count


class Tilt(NamedTuple):
    """The implied probabilities, and the moments' D and S under them."""

    probabilities: Array
    jacobian: Array
    cov: Array
    mass: Array  # Σ -ρ'(λ'gᵢ)


@dataclass(frozen=True)
class Dual:
    moments: SampleMoments
    method: str

    def _rows(self, x: Array) -> Array:
        return self.moments.contributions(x, self.moments.block)

    def _terms(self, index: Array) -> tuple[Array, Array, Array]:
        """ρ, -ρ' and -ρ'', each times the counts. ρ(v) is log(1 - v) or 1 - exp(v)."""
        counts = self.moments.block.counts
        # A row that was not drawn sets no limit on λ.
        index = jnp.where(counts > 0, index, 0)
        if self.method == "el":
            value, slope = jnp.log1p(-index), 1 / (1 - index)
            bend = slope**2
        else:
            value, slope = -jnp.expm1(index), jnp.exp(index)
            bend = slope
        return value * counts, slope * counts, bend * counts

    def objective(self, x: Array, multiplier: Array) -> Array:
        """2·Σρ(λ'gᵢ): at the best λ, the likelihood-ratio statistic."""
        return 2 * jnp.sum(self._terms(multiplier @ self._rows(x))[0])

    def solve(self, x: Array, guess: Array) -> tuple[Array, Array]:
        """λ by Newton's method with step halving, and the objective: inf if there is no λ."""
        rows, counts = self._rows(x), self.moments.block.counts
        target = (1e3 * epsilon()) ** 1.75 * self.moments.nobs

        def at(multiplier: Array) -> _Newton:
            index = multiplier @ rows
            value, slope, bend = self._terms(index)
            whitener, regular = whiten(symmetric_inner(rows * bend, rows))
            score = times(whitener, -(rows @ slope))
            # If λ'gᵢ ≤ 0 for every i, a hyperplane separates zero from the moments.
            index = index * counts
            separated = (jnp.max(index) <= 0) & (jnp.min(index) < 0)
            total = jnp.where(regular, 2 * jnp.sum(value), jnp.nan)
            return _Newton(
                multiplier, total, times(whitener.T, score), jnp.sum(score**2), separated
            )

        def unfinished(state: _Search) -> Array:
            best, _, steps = state
            return ~(best.decrement <= target) & ~best.separated & (steps < _MAX_STEPS)

        def step(state: _Search) -> _Search:
            best, length, steps = state
            trial = at(best.multiplier + length * best.direction)
            better = trial.value >= best.value - epsilon() ** 0.5 * (1 + jnp.abs(best.value))
            return choose(better, trial, best), jnp.where(better, 1, length / 2), steps + 1

        # The first trial is the guess, and halving falls back toward λ = 0, whose value is 0.
        zero, no = jnp.zeros(()), jnp.zeros((), bool)
        origin = _Newton(jnp.zeros_like(guess), zero, guess, zero + jnp.inf, no)
        best = jax.lax.while_loop(unfinished, step, (origin, zero + 1, jnp.zeros((), int)))[0]
        found = (best.decrement <= target) | (best.decrement <= epsilon() * (1 + best.value))
        return best.multiplier, jnp.where(found & ~best.separated, best.value, jnp.inf)

    def implicit(self, x: Array, multiplier: Array) -> Array:
        """The known λ at x, with its derivatives from the first-order condition."""
        rows = self._rows(x)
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
        whitener, _ = whiten(symmetric_inner(rows * self._terms(multiplier @ rows)[2], rows))
        direct, cross = jax.jacfwd(jax.grad(self.objective, (0, 1)))(x, multiplier)
        through = times(whitener, cross)
        return jnp.asarray(direct + times(through.T, through) / 2)

    def tilt(self, x: Array, multiplier: Array) -> Tilt:
        rows = self._rows(x)
        slope = self._terms(multiplier @ rows)[1]
        probabilities = slope / jnp.sum(slope)
        jacobian = self.moments.recounted(probabilities).linearize(x)[1]
        return Tilt(
            probabilities, jacobian, symmetric_inner(rows * probabilities, rows), jnp.sum(slope)
        )
