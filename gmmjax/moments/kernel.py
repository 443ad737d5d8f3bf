"""One sample's moments as functions of θ. Arrays have their rows on the last axis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp

from gmmjax.base.arrays import all_finite, when
from gmmjax.base.linalg import identity, inner, is_narrow, row_sums
from gmmjax.inputs.sample import Draw

T = TypeVar("T")
# With more parameters than this, one reverse pass for each residual beats the forward passes.
_FEW_PARAMETERS = 3


class Block(NamedTuple):
    """Some rows of the sample. None stands for all ones."""

    features: Any
    instruments: Any = None
    weights: Any = None  # sampling weights, zero in rows that are left out
    counts: Any = None  # zero in rows that are left out


def scaled(values: jax.Array, *factors: Any) -> jax.Array:
    for factor in factors:
        values = values if factor is None else values * factor
    return values


@dataclass(frozen=True)
class Kernel:
    """Contributions gᵢ(θ), their mean ḡ and its derivatives, without an n×l×k array."""

    function: Callable[[jax.Array, Any], jax.Array]  # to (m,) for a row, or (m, n) for all
    per_row: bool
    whole: Callable[[], Block]
    total: Callable[[Callable[[Block], Any]], Any]  # sums a function of a block over the sample
    nobs: Any
    size: int  # l; of the original moments, if their derivatives are stacked below them
    present: Any = None
    labels: tuple[Any, ...] = ()
    draw: Draw | None = None
    omega: Any = None
    inflation: Any = 1.0
    affine: bool = False
    screened: Any = True  # whether the data that were checked are sound
    raw_instruments: bool = False  # whether instruments are columns that were not checked

    @classmethod
    def of_matrix(cls, rows: jax.Array) -> "Kernel":
        """Given (l, n) contributions."""
        block, (size, nobs) = Block(rows), rows.shape
        return cls(_given, False, lambda: block, lambda summand: summand(block), nobs, size)

    def holding(self, rows: jax.Array, instruments: jax.Array | None = None) -> "Kernel":
        """Given values in place of the moments, with this sample's counts and clusters."""
        block = Block(rows, instruments, self.present, self.whole().counts)
        size = len(rows) * (1 if instruments is None else len(instruments))
        draw = self.draw and replace(self.draw, offset=None)
        return replace(self.on(block), function=_given, per_row=False, size=size, draw=draw)

    @property
    def offset(self) -> Any:
        return None if self.draw is None else self.draw.offset

    def valid(self, mean: jax.Array) -> Any:
        """Whether the data are sound. Instruments multiply into ḡ, so a finite ḡ clears them."""
        if not self.raw_instruments:
            return self.screened

        def inspect(sound: jax.Array) -> jax.Array:
            return sound & all_finite(self.total(lambda block: row_sums(block.instruments)))

        return when(~all_finite(mean), inspect, self.screened)

    def through(self, embed: Callable[[jax.Array], jax.Array], *, affine: bool) -> "Kernel":
        """The same moments as functions of x, where θ = embed(x)."""
        function = self.function
        return replace(
            self, function=lambda x, rows: function(embed(x), rows), affine=affine and self.affine
        )

    def on(self, block: Block) -> "Kernel":
        """The same function on other rows."""
        return replace(self, whole=lambda: block, total=lambda summand: summand(block))

    def recounted(self, shares: jax.Array) -> "Kernel":
        """The kernel in which row i has probability shares[i]."""
        return replace(self.on(self.whole()._replace(counts=shares)), nobs=1)

    def with_derivatives(self) -> "Kernel":
        """The l·(1 + k) moments (g, ∂g/∂θ₁, ..., ∂g/∂θₖ)."""

        def stacked(theta: jax.Array, features: Any) -> jax.Array:
            value, slopes = _forward(lambda theta: self.function(theta, features), theta)
            return jnp.concatenate([value, *slopes])

        return replace(self, function=stacked, affine=False)

    def values(self, theta: jax.Array, block: Block) -> jax.Array:
        """(m, n): the residuals if there are instruments, else the moments, without weights."""
        if not self.per_row:
            return self.function(theta, block.features)
        return self._over_rows(self.function, theta, block)

    def contributions(self, theta: jax.Array, block: Block, center: Any = None) -> jax.Array:
        """(l, n): the weighted moments less the offset and `center`."""
        rows = scaled(self.values(theta, block), block.weights)
        if block.instruments is not None:
            rows = (rows[:, None] * block.instruments).reshape(-1, rows.shape[-1])
        shifts = [shift for shift in (self.offset, center) if shift is not None]
        if not shifts:
            return rows
        present = None if block.weights is None else block.weights > 0
        return rows - scaled(sum(shifts[1:], shifts[0])[:, None], present)

    def mean(self, theta: jax.Array) -> jax.Array:
        return self._recentred(self.total(lambda block: _sums(self.values(theta, block), block)))

    def linearize(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """ḡ (l,) and D (l, k) in one pass."""

        def sums(block: Block) -> tuple[jax.Array, jax.Array]:
            if block.instruments is None:
                return _forward(lambda theta: _sums(self.values(theta, block), block), theta)
            values, slopes = self._slopes(theta, block)
            slopes = slopes.reshape(-1, values.shape[-1])
            if is_narrow(slopes, block.instruments):
                return _sums(values, block), _sums(slopes, block)
            both = _sums(jnp.concatenate([values, slopes]), block)
            both = both.reshape(1 + len(theta), -1)
            return both[0], both[1:]

        total, slopes = self.total(sums)
        jacobian = slopes.reshape(len(theta), -1).T / self.nobs
        chex.assert_shape(jacobian, (len(total), len(theta)))
        return self._recentred(total), jacobian

    def curvature(self, theta: jax.Array, multiplier: jax.Array) -> jax.Array:
        """The Hessian of multiplier'ḡ(θ)."""
        if self.affine:
            return jnp.zeros((len(theta), len(theta)))

        def of_block(block: Block) -> jax.Array:
            z = block.instruments
            loading = multiplier[:, None] if z is None else multiplier.reshape(-1, len(z)) @ z
            loading = scaled(loading, block.weights, block.counts)
            if len(theta) > _FEW_PARAMETERS:
                slope = jax.grad(lambda t: jnp.sum(loading * self.values(t, block)))
                return _forward(slope, theta)[1]
            axes, places = identity(len(theta)), range(len(theta))

            def bend(i: int, j: int) -> jax.Array:
                values = _along(_along(lambda t: self.values(t, block), axes[i]), axes[j])(theta)
                return row_sums((loading * values).reshape(1, -1))[0]

            upper = {(i, j): bend(i, j) for i in places for j in places if i <= j}
            return jnp.array([[upper[min(i, j), max(i, j)] for j in places] for i in places])

        return jnp.asarray(self.total(of_block) / self.nobs)

    def instrument_moments(self, weight_power: int = 1) -> jax.Array:
        """Z'Z / n, with the sampling weights to the given power."""

        def gram(block: Block) -> jax.Array:
            factors = [block.counts] + [block.weights] * weight_power
            return inner(scaled(block.instruments, *factors), block.instruments)

        return jnp.asarray(self.total(gram) / self.nobs)

    def _recentred(self, total: jax.Array) -> jax.Array:
        return jnp.asarray(total / self.nobs - (0 if self.offset is None else self.offset))

    def _over_rows(self, function: Callable[..., T], theta: jax.Array, block: Block) -> T:
        rows = None if block.instruments is None else block.instruments.shape[-1]
        return jax.vmap(function, (None, -1), -1, axis_size=rows)(theta, block.features)

    def _slopes(self, theta: jax.Array, block: Block) -> tuple[jax.Array, jax.Array]:
        """The residuals (m, n) and their derivatives (k, m, n), in the cheaper mode."""
        residuals = self.size // len(block.instruments)
        if len(theta) <= max(_FEW_PARAMETERS, residuals):
            return _forward(lambda theta: self.values(theta, block), theta)

        def of_row(theta: jax.Array, features: Any) -> tuple[jax.Array, jax.Array]:
            value, pull_back = jax.vjp(lambda theta: self.function(theta, features), theta)
            return value, jax.vmap(pull_back, out_axes=1)(jnp.eye(len(value)))[0]

        return self._over_rows(of_row, theta, block)


def _given(theta: jax.Array, rows: jax.Array) -> jax.Array:
    return rows


def _sums(values: jax.Array, block: Block) -> jax.Array:
    values = scaled(values, block.weights, block.counts)
    if block.instruments is None:
        return row_sums(values)
    return inner(values, block.instruments).ravel()


def _along(
    function: Callable[[jax.Array], jax.Array], direction: Any
) -> Callable[[jax.Array], jax.Array]:
    return lambda x: jax.jvp(function, (x,), (direction,))[1]


def _forward(
    function: Callable[[jax.Array], jax.Array], x: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The value, and the derivatives along a new first axis."""
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(identity(len(x)))
