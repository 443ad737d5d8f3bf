"""One sample's moments as functions of θ: one source for NumPy and `jax.numpy`.

Arrays have their rows on the last axis. In NumPy they may have lanes in front; see `sums.lanes`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from gmmjax.base.arrays import Array, array_module, filled, scaled, where
from gmmjax.base.memory import power_of_two
from gmmjax.inputs.sample import Draw, Sample
from gmmjax.moments.spec import Resamples, Selection, SimulationNoise
from gmmjax.moments.tracing import MomentPart
from gmmjax.sums import function as parts
from gmmjax.sums.blocks import Block, in_blocks
from gmmjax.sums.evaluators import TRACED, Evaluator, Part
from gmmjax.sums.function import Inputs, MomentFunction
from gmmjax.sums.lanes import in_batches, joined, take_rows
from gmmjax.sums.reductions import combinations, gram, inner, row_sums, weighted_inner

T = TypeVar("T")
# A batch of lanes holds about this many contributions.
_BATCH_NUMBERS = 1 << 17
# For a batch of fewer lanes than this, the user's function gets a narrower program.
_FEW_LANES = 8
# Passes over this many numbers take about as long as a Hessian takes to compile.
_BRIEF = 1 << 25


class Sampling(NamedTuple):
    """How S is found where the rows' contributions do not show all of the sampling error."""

    free: tuple[int, ...]
    resampling: Resamples | None
    of_rows: MomentPart | None
    noise: SimulationNoise | None
    of_shocks: MomentPart | None
    simulated_rows: int | None


class Formula(NamedTuple):
    """What the moments compute, apart from their arrays. Equal formulas share compiled passes."""

    function: MomentFunction | None  # None if the values are given, as the only feature
    size: int  # l; of the original moments, if their derivatives are stacked below them
    block_rows: int | None = None  # how many rows to take at a time
    selection: Selection | None = None
    sampling: Sampling | None = None

    @property
    def affine(self) -> bool:
        return self.function is None or self.function.affine

    @property
    def heavy(self) -> bool:
        return self.function is not None and self.function.heavy

    def is_brief(self, rows: int, fits: int = 1) -> bool:
        """Whether differences of the gradient take less time in all than compiling a Hessian."""
        assert self.function is not None
        function, k = self.function, len(self.function.whole.free)
        rows = 1 if fits > 1 and function.affine_in_features else rows
        return fits * k * (1 + k) * (rows * function.width + self.size**2) <= _BRIEF


class Dependence(NamedTuple):
    """What only a covariance reads."""

    labels: tuple[Array, ...] = ()  # each (n,)
    draw: Draw | None = None
    omega: Array | None = None
    source: Sample | None = None  # the inputs from which a replay starts


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SampleMoments:
    """Contributions gᵢ(θ), their mean ḡ and its derivatives, without an n×l×k array.

    Methods take x, the (k,) free parameters. The others are as in `theta`.
    """

    formula: Formula = field(metadata={"static": True})
    theta: Array
    shared: tuple[Array, ...]  # what the function reads that is neither θ nor a row
    block: Block
    nobs: Array  # ()
    offset: Array  # (l,), subtracted from every moment
    dependence: Dependence = Dependence()  # noqa: RUF009
    condensed: "SampleMoments | None" = None  # with the same ḡ at every θ, for less work
    evaluator: Evaluator = field(default=TRACED, metadata={"static": True})

    @classmethod
    def of_matrix(cls, rows: Array) -> "SampleMoments":
        """Given (l, n) contributions."""
        size, ones = len(rows), filled((), 1.0, rows.shape[1])
        block = Block([rows], None, ones, ones)
        return cls(Formula(None, size), ones[:0], (), block, ones.sum(), filled((), 0.0, size))

    def holding(self, rows: Array, instruments: Array | None = None) -> "SampleMoments":
        """Given values in place of the moments, with this sample's counts and clusters.

        Residuals and instruments take its sampling weights too. Other values hold them already.
        """
        size = len(rows) * (1 if instruments is None else len(instruments))
        weights = self.present if instruments is None else self.block.weights
        block = Block([rows], instruments, weights, self.block.counts)
        return replace(self, formula=Formula(None, size), block=block, offset=filled((), 0.0, size))

    def _with_values(self, values: Array, block: Block) -> "SampleMoments":
        formula, given = self.formula._replace(function=None), block._replace(features=[values])
        return replace(self, formula=formula, shared=(), block=given, condensed=None)

    def with_derivatives(self, x: Array) -> "SampleMoments":
        """The l·(1 + k) moments (g, ∂g/∂θ₁, ..., ∂g/∂θₖ), held at their values at x."""
        return self._with_values(self._slopes(x, self.block, self._ones(self.block)), self.block)

    def reordered(self, x: Array, order: Array) -> "SampleMoments":
        """These rows in this order, each counted once, and held at their values at x."""
        _, z, weights, _ = self.block
        weights, z = take_rows(weights, order), None if z is None else take_rows(z, order)
        block = Block((), z, weights, (weights > 0).astype(weights.dtype))
        return self._with_values(take_rows(self.values(x, self.block), order), block)

    def recounted(self, counts: Array) -> "SampleMoments":
        """The sample in which row i counts counts[i] times."""
        block = self.block._replace(counts=counts)
        return replace(self, block=block, nobs=counts.sum(axis=-1), condensed=None)

    @property
    def size(self) -> int:
        return self.formula.size

    @property
    def present(self) -> Array:
        """(n,): one in the rows that count, drawn or not, and zero in the others."""
        return (self.block.weights > 0).astype(self.block.weights.dtype)

    @property
    def noise_factor(self) -> Array:
        """(1, 1): 1 + n/N where S is simply multiplied for the noise of N simulated rows."""
        sampling, nobs = self.formula.sampling, self.nobs[..., None, None]
        if sampling is None or sampling.noise is None or sampling.simulated_rows is None:
            return np.ones(nobs.shape, nobs.dtype)
        return 1 + nobs / sampling.simulated_rows

    def per_row(self, sums: Array) -> Array:
        """A matrix of sums, over n."""
        return sums / self.nobs[..., None, None]

    def chosen(self, products: Array) -> Array:
        """Of a matrix's rows, one for each residual and instrument, those that are moments."""
        selection, z = self.formula.selection, self.block.instruments
        if selection is None or z is None:
            return products
        step = selection.residuals * z.shape[-2]
        places = np.add.outer(range(0, products.shape[-2], step), selection.places)
        return products[..., places.ravel(), :]

    def shift(self, center: Array | None, size: int) -> Array:
        """(size,): what is subtracted from the moments, and from any derivatives below them."""
        below = np.zeros((*self.offset.shape[:-1], size - self.size), self.offset.dtype)
        shift = joined([self.offset, below], -1) if size > self.size else self.offset
        return shift if center is None else shift + center

    def total(self, summand: Callable[[Block], T]) -> T:
        """The sum over the sample of a function of some rows."""
        length, block = self.formula.block_rows, self.block
        if length is None or length >= block.rows:
            return summand(block)
        return in_blocks(summand, block, length, self.evaluator is TRACED)

    def in_batches(self, function: Callable[..., T], *arrays: object, dense: bool = True) -> T:
        """``function(self, *arrays)``, for a few of any lanes at a time.

        Unless it is `dense`, it wants only ḡ and its derivatives, and holds no gᵢ.
        """
        if not self.evaluator.lanes:
            return function(self, *arrays)
        if self.condensed is not None and not dense:
            return self.condensed.in_batches(function, *arrays, dense=False)
        block = self.block
        rows, own = min(block.rows, self.formula.block_rows or block.rows), self.formula.function
        size = 1 if own is None else self.evaluator.batch(own, rows)
        moments = replace(self, condensed=None)
        if dense:
            held = power_of_two(_BATCH_NUMBERS / (block.rows * self.size))
            if held < min(size, _FEW_LANES):
                moments, size = replace(moments, evaluator=self.evaluator.narrowed(held)), held
            size = max(size, held)
        return in_batches(function, size, moments, *arrays)

    def values(self, x: Array, block: Block) -> Array:
        """(m, n): the residuals if there are instruments, else the moments, without weights."""
        if (function := self.formula.function) is None:
            return block.features[0]
        if self.evaluator.takes_all_from_slopes(function, block.rows):
            return self._slopes(x, block, self._ones(block))[..., : function.size, :]
        return self._evaluate(parts.values, block, x)

    def contributions(self, x: Array, block: Block, center: Array | None = None) -> Array:
        """(l, n): the weighted moments less the offset and `center`; zero in rows left out."""
        rows, z, present = self.values(x, block), block.instruments, block.weights > 0
        in_numpy = array_module(rows, block, center, self.offset) is np
        if not (in_numpy and np.array_equal(block.weights, present)):
            rows = rows * block.weights[..., None, :]
        if z is not None:
            rows = rows[..., None, :] * z[..., None, :, :]
            rows = self.chosen(rows.reshape(*rows.shape[:-3], -1, block.rows))
        shift = self.shift(center, rows.shape[-2])[..., None]
        if not in_numpy:
            return rows - where(present[..., None, :], shift, 0)
        # NumPy is spared further arrays as large as the contributions.
        shape = np.broadcast_shapes(rows.shape, shift.shape, present[..., None, :].shape)
        own = z is not None and rows.shape == shape
        out = np.asarray(rows) if own else np.empty(shape, rows.dtype)
        rows = np.subtract(rows, shift, out=out)
        if present.size == block.rows:
            rows[..., np.flatnonzero(~present)] = 0
        else:
            rows.mT[~present] = 0
        return rows

    def mean(self, x: Array) -> Array:
        """(l,): ḡ, and below it the means of any derivatives."""

        def sums(block: Block) -> Array:
            if block.instruments is not None:
                return weighted_inner(self.values(x, block), block.instruments, block.mass)
            if self._sums_inside(block):
                return self._evaluate(parts.value_sums, block, x, block.mass)[..., None]
            return inner(self.values(x, block), block.mass[..., None, :])

        means = self._flat(self.total(sums))
        return means - self.shift(None, means.shape[-1])

    def linearize(self, x: Array) -> tuple[Array, Array]:
        """ḡ (l,) and D (l, k) in one pass."""

        def sums(block: Block) -> Array:
            if block.instruments is None and self._sums_inside(block):
                return self._evaluate(parts.slope_sums, block, x, block.mass)[..., None]
            return self._times_instruments(self._slopes(x, block, block.mass), block)

        return self._mean_and_slopes(self.total(sums))

    def along(self, x: Array, move: Array) -> tuple[Array, Array]:
        """ḡ and D·move, for less than the cost of D."""

        def sums(block: Block) -> Array:
            rows = self._evaluate(parts.slope_along, block, x, block.mass, move)
            return self._times_instruments(rows, block)

        mean, slope = self._mean_and_slopes(self.total(sums))
        return mean, slope[..., 0]

    def curvature(self, x: Array, multiplier: Array) -> Array:
        """(k, k): the Hessian of multiplier'ḡ(θ)."""
        if self.formula.affine:
            return np.zeros((*x.shape, x.shape[-1]), x.dtype)

        def of_block(block: Block) -> Array:
            loading = self._loading(multiplier, block)
            return self._evaluate(parts.hessian, block, x, block.mass, loading)

        return self.per_row(self.total(of_block))

    def instrument_moments(self, weight_power: int = 1) -> Array:
        """(q, q): Z'Z / n, with the sampling weights to the given power."""

        def sums(block: Block) -> Array:
            assert block.instruments is not None
            return gram(block.instruments, scaled(block.counts, *[block.weights] * weight_power))

        return self.per_row(self.total(sums))

    def anticipate_test(self, x: Array, multiplier: Array | None) -> None:
        """Start to compile what S will need, and with a multiplier the curvature."""
        function, whole = self.formula.function, self.formula.block_rows is None
        assert function is not None
        if (
            whole
            and not self.evaluator.lanes
            and not self.evaluator.takes_all_from_slopes(function, self.block.rows)
        ):
            self.evaluator.anticipate(parts.values, function, self._inputs(self.block), x)
        means = self.condensed or self
        function, block = means.formula.function or function, means.block
        if (
            whole
            and multiplier is not None
            and type(means) is SampleMoments
            and not function.affine
        ):
            more = x, block.mass, means._loading(multiplier, block)
            self.evaluator.anticipate(parts.hessian, function, means._inputs(block), *more)

    def _inputs(self, block: Block) -> Inputs:
        return Inputs(self.theta, self.shared, block.features, block.weights)

    def _evaluate(self, part: Part, block: Block, *arrays: Array) -> Array:
        assert self.formula.function is not None
        return self.evaluator(part, self.formula.function, self._inputs(block), *arrays)

    def _slopes(self, x: Array, block: Block, mass: Array) -> Array:
        return self._evaluate(parts.slopes, block, x, mass)

    def _ones(self, block: Block) -> Array:
        """A mass that weighs nothing, and has the lanes of the true one, to share its program."""
        shape = np.broadcast_shapes(block.weights.shape, block.counts.shape)
        return np.ones(shape, block.weights.dtype)

    def _sums_inside(self, block: Block) -> bool:
        """Without instruments, the function can sum its own rows."""
        own = self.formula.function
        return own is not None and not self.evaluator.takes_all_from_slopes(own, block.rows)

    def _times_instruments(self, rows: Array, block: Block) -> Array:
        z = block.instruments
        return row_sums(rows)[..., None] if z is None else inner(rows, z)

    def _flat(self, sums: Array) -> Array:
        """The moments' means, from the sums of each value times each instrument."""
        return self.per_row(self.chosen(sums.reshape(*sums.shape[:-2], -1, 1)))[..., 0]

    def _mean_and_slopes(self, sums: Array) -> tuple[Array, Array]:
        means = self._flat(sums)
        means = means.reshape(*means.shape[:-1], -1, self.size)
        return means[..., 0, :] - self.offset, means[..., 1:, :].mT

    def _loading(self, multiplier: Array, block: Block) -> Array:
        """(m, n), or (m, 1) without instruments: each value's coefficient in multiplier'gᵢ."""
        z, selection = block.instruments, self.formula.selection
        if z is None:
            return multiplier[..., None]
        if selection is not None:
            products = np.eye(selection.residuals * z.shape[-2], dtype=z.dtype)
            multiplier = multiplier @ products[list(selection.places)]
        return combinations(multiplier.reshape(*multiplier.shape[:-1], -1, z.shape[-2]), z)
