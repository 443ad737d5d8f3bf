"""One sample's moments as functions of θ, in JAX. Arrays have their rows on the last axis."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.linalg import identity
from gmmjax.inputs.sample import Draw, Sample
from gmmjax.moments.replays import Replay
from gmmjax.moments.spec import Noise, Resampling, Selection
from gmmjax.sums.blocks import Block, in_blocks, scaled
from gmmjax.sums.reductions import inner, is_narrow, mirrored, rows_of, symmetric_inner

T = TypeVar("T")
# With more parameters than this, one reverse pass for each residual beats the forward passes.
_FEW_PARAMETERS = 3
_FEW_MOMENTS = 8


class Sampling(NamedTuple):
    """How S is found where the rows' contributions do not show all of the sampling error."""

    free: tuple[int, ...]
    resampling: Resampling | None
    of_rows: Replay | None
    noise: Noise | None
    of_shocks: Replay | None
    simulated_rows: int | None


class Formula(NamedTuple):
    """What a kernel computes. Equal formulas share compiled passes."""

    # From the free parameters, all of θ, shared values and features, to (m,) or (m, n).
    function: Callable[[Array, Array, Sequence[Array], Tree], Array]
    size: int  # l; of the original moments, if their derivatives are stacked below them
    per_row: bool = False
    affine: bool = False
    heavy: bool = False  # whether second derivatives would take long to compile
    block_rows: int | None = None  # how many rows to take at a time
    selection: Selection | None = None
    sampling: Sampling | None = None


class Dependence(NamedTuple):
    """What only a covariance reads."""

    labels: tuple[Array, ...] = ()
    draw: Draw | None = None
    omega: Array | None = None
    source: Sample | None = None  # the inputs from which a `Replay` starts


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SampleMoments:
    """Contributions gᵢ(θ), their mean ḡ and its derivatives, without an n×l×k array.

    Methods take x, the free parameters. The others are as in `theta`.
    """

    formula: Formula = field(metadata={"static": True})
    theta: Array
    shared: tuple[Array, ...]  # what the function reads that is neither θ nor a row
    block: Block
    nobs: Array
    offset: Array  # subtracted from every moment
    dependence: Dependence = Dependence()  # noqa: RUF009

    @classmethod
    def of_matrix(cls, rows: Array) -> "SampleMoments":
        """Given (l, n) contributions."""
        size, ones = len(rows), jnp.ones(rows.shape[1])
        block = Block(rows, None, ones, ones)
        return cls(Formula(_given, size), jnp.zeros(0), (), block, ones.sum(), jnp.zeros(size))

    def holding(self, rows: Array, instruments: Array | None = None) -> "SampleMoments":
        """Given values in place of the moments, with this sample's counts and clusters.

        Residuals and instruments take its sampling weights too. Other values hold them already.
        """
        size = len(rows) * (1 if instruments is None else len(instruments))
        weights = self.present if instruments is None else self.block.weights
        formula, block = Formula(_given, size), Block(rows, instruments, weights, self.block.counts)
        return replace(self, formula=formula, block=block, offset=jnp.zeros(size))

    @property
    def size(self) -> int:
        return self.formula.size

    @property
    def present(self) -> Array:
        """One in the rows that count, drawn or not, and zero in the others."""
        return (self.block.weights > 0).astype(self.block.weights.dtype)

    @property
    def _products(self) -> int:
        """Of residuals and instruments, whether they are moments or not."""
        selection, z = self.formula.selection, self.block.instruments
        return self.size if selection is None or z is None else selection.residuals * len(z)

    def chosen(self, products: Array) -> Array:
        """The moments among the products along the first axis, which derivatives may follow."""
        if (selection := self.formula.selection) is None:
            return products
        grouped = products.reshape(-1, self._products, *products.shape[1:])
        return grouped[:, jnp.array(selection.places)].reshape(-1, *products.shape[1:])

    def recounted(self, counts: Array) -> "SampleMoments":
        """The kernel in which row i counts counts[i] times."""
        return replace(self, block=self.block._replace(counts=counts), nobs=jnp.sum(counts))

    def with_derivatives(self) -> "SampleMoments":
        """The l·(1 + k) moments (g, ∂g/∂θ₁, ..., ∂g/∂θₖ)."""

        def stacked(x: Array, *rest: Tree) -> Array:
            value, slopes = _forward(lambda x: self.formula.function(x, *rest), x)
            return jnp.concatenate([value, *slopes])

        return replace(self, formula=self.formula._replace(function=stacked, affine=False))

    def total(self, summand: Callable[[Block], T]) -> T:
        """The sum over the sample of a function of some rows."""
        length = self.formula.block_rows
        if length is None or length >= self.block.rows:
            return summand(self.block)
        return in_blocks(summand, self.block, length)

    def values(self, x: Array, block: Block) -> Array:
        """(m, n): the residuals if there are instruments, else the moments, without weights."""
        if self.formula.sampling is not None:
            # A covariate reaches a simulator through args, where a missing value is not filled.
            return jnp.where(block.weights > 0, self._of_features(x, block.features), 0)
        if not self.formula.per_row:
            return self._of_features(x, block.features)
        return self._over_rows(self._of_features, x, block)

    def contributions(self, x: Array, block: Block, center: Array | None = None) -> Array:
        """(l, n): the weighted moments less the offset and `center`."""
        rows = self.values(x, block) * block.weights
        if block.instruments is not None:
            rows = self.chosen((rows[:, None] * block.instruments).reshape(-1, rows.shape[-1]))
        shift = jnp.pad(self.offset, (0, len(rows) - self.size))
        shift = shift if center is None else shift + center
        return rows - jnp.where(block.weights > 0, shift[:, None], 0)

    def mean(self, x: Array) -> Array:
        sums = self.total(lambda block: _sums([self.values(x, block)], block))
        return self.chosen(sums) / self.nobs - self.offset

    def linearize(self, x: Array) -> tuple[Array, Array]:
        """ḡ (l,) and D (l, k) in one pass."""

        def sums(block: Block) -> Array:
            if block.instruments is None and not is_narrow((1 + len(x)) * self.size):
                total, slopes = _forward(lambda x: _sums([self.values(x, block)], block), x)
                return jnp.vstack([total, slopes])
            products = _sums(self._values_and_slopes(x, block), block)
            return self.chosen(products).reshape(1 + len(x), -1)

        means = self.total(sums) / self.nobs
        return means[0] - self.offset, means[1:].T

    def curvature(self, x: Array, multiplier: Array) -> Array:
        """The Hessian of multiplier'ḡ(θ)."""
        if self.formula.affine:
            return jnp.zeros((len(x), len(x)))
        if (selection := self.formula.selection) is not None:
            multiplier = jnp.zeros(self._products).at[jnp.array(selection.places)].add(multiplier)

        def of_block(block: Block) -> Array:
            z = block.instruments
            loading = multiplier[:, None] if z is None else _combined(multiplier, z)
            loading = scaled(loading, block.weights, block.counts)
            if len(x) > _FEW_PARAMETERS:
                return _forward(jax.grad(lambda x: jnp.sum(loading * self.values(x, block))), x)[1]
            axes, places = identity(len(x)), range(len(x))

            def bend(i: int, j: int) -> Array:
                return _along(_along(lambda x: self.values(x, block), axes[i]), axes[j])(x).ravel()

            pairs = [(i, j) for i in places for j in places if i <= j]
            sums = inner([bend(*pair) for pair in pairs], loading.reshape(1, -1))[:, 0]
            return mirrored(sums, len(x))

        return self.total(of_block) / self.nobs

    def instrument_moments(self, weight_power: int = 1) -> Array:
        """Z'Z / n, with the sampling weights to the given power."""

        def gram(block: Block) -> Array:
            assert block.instruments is not None
            factors = [block.counts] + [block.weights] * weight_power
            return symmetric_inner(scaled(block.instruments, *factors), block.instruments)

        return self.total(gram) / self.nobs

    def _of_features(self, x: Array, features: Tree) -> Array:
        return self.formula.function(x, self.theta, self.shared, features)

    def _over_rows(self, function: Callable[[Array, Tree], T], x: Array, block: Block) -> T:
        return jax.vmap(function, (None, -1), -1, axis_size=block.rows)(x, block.features)

    def _values_and_slopes(self, x: Array, block: Block) -> list[Array]:
        """The (m, n) values and their (k·m, n) derivatives, taken in the cheaper mode."""
        residuals = self._products // (1 if block.instruments is None else len(block.instruments))

        def of_row(x: Array, features: Tree) -> tuple[Array, Array]:
            value, pull_back = jax.vjp(lambda x: self._of_features(x, features), x)
            return value, jax.vmap(pull_back, out_axes=1)(jnp.eye(len(value)))[0]

        if not self.formula.per_row or len(x) <= max(_FEW_PARAMETERS, residuals):
            values, slopes = _forward(lambda x: self.values(x, block), x)
        else:
            values, slopes = self._over_rows(of_row, x, block)
        return [values, slopes.reshape(-1, block.rows)]


def _given(x: Array, theta: Array, shared: Sequence[Array], rows: Array) -> Array:
    return rows


def _sums(matrices: Sequence[Array], block: Block) -> Array:
    """The weighted sum of each row of the matrices, times each instrument if there are any."""
    mass, z = block.weights * block.counts, block.instruments
    if not is_narrow(sum(map(len, matrices)) * (1 if z is None else len(z))):
        values = jnp.concatenate(matrices)
        return values @ mass if z is None else inner(values * mass, z).ravel()
    rows = [row for matrix in matrices for row in rows_of(matrix)]
    return (
        inner(rows, mass[None]) if z is None else inner([row * mass for row in rows], z)
    ).ravel()


def _combined(multiplier: Array, z: Array) -> Array:
    """(m, n): for each residual, its multipliers times the instruments."""
    loadings = multiplier.reshape(-1, len(z))
    if multiplier.size > _FEW_MOMENTS:
        return loadings @ z
    return functools.reduce(jnp.add, (loadings[:, j : j + 1] * z[j] for j in range(len(z))))


def _along(function: Callable[[Array], Array], direction: Array) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(function, (x,), (direction,))[1]


def _forward(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The value, and the derivatives along a new first axis."""
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(identity(len(x)))
