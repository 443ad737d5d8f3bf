"""Residuals that θ moves only through one linear index s, as in logit and exponential models.

Then D = Σ (∂u/∂s)·z·(∂s/∂θ)'. Lanes that share their rows share z and ∂s/∂θ, so each lane's D is
one row of a matrix product, and the user's function gives one derivative in place of k.
"""

from dataclasses import dataclass, field, replace

import jax
import numpy as np

from gmmjax.base.arrays import Array, filled
from gmmjax.graphs.hoisting import around_one_index
from gmmjax.sums import function as parts
from gmmjax.sums.blocks import Block
from gmmjax.sums.evaluators import OneFit, Part
from gmmjax.sums.function import Inputs, MomentFunction
from gmmjax.sums.reductions import inner, weighted_inner
from gmmjax.sums.sample_moments import SampleMoments


def _bends(function: MomentFunction, inputs: Inputs, x: Array, mass: Array) -> Array:
    """(n,): ∂²u/∂s² times the mass."""
    return jax.jvp(lambda x: parts.slopes(function, inputs, x, mass)[1], (x,), (1 + 0 * x,))[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SingleIndex(SampleMoments):
    """Its function's one parameter is a shift of the index. The last feature is ∂s/∂θ, (k, n)."""

    free: tuple[int, ...] = field(default=(), metadata={"static": True})

    @staticmethod
    def of(moments: SampleMoments, device: jax.Device) -> "SingleIndex | None":
        """For lanes that share their rows and instruments, if the graph has such an index."""
        function, block = moments.formula.function, moments.block
        assert function is not None
        if function.size > 1 or (found := around_one_index(function.split)) is None:
            return None
        index, shifted = (replace(function, split=split) for split in found)
        first_lane = jax.tree.map(lambda a: a[0], (moments.theta, moments.shared, block.features))
        theta, shared, features = first_lane
        zero, ones = filled((), 0.0, len(function.free)), filled((), 1.0, block.rows)
        inputs = Inputs(theta, shared, features, ones)
        loadings = OneFit(device)(parts.slopes, index, inputs, zero, ones)[None, 1:]
        return replace(
            SingleIndex(**vars(moments), free=function.free),
            formula=moments.formula._replace(function=replace(shifted, free=(0,))),
            block=block._replace(features=[*block.features, loadings]),
        )

    def _in_the_index(self, part: Part, x: Array, block: Block, *mass: Array) -> Array:
        assert self.formula.function is not None
        theta = np.array(np.broadcast_to(self.theta, (len(x), self.theta.shape[1])))
        theta[:, self.free] = x
        zero = np.zeros((len(x), 1), x.dtype)
        inputs = Inputs(zero[:1], (theta, *self.shared), block.features[:-1], block.weights)
        return self.evaluator(part, self.formula.function, inputs, zero, *mass)

    def values(self, x: Array, block: Block) -> Array:
        return self._in_the_index(parts.values, x, block)

    def linearize(self, x: Array) -> tuple[Array, Array]:
        def sums(block: Block) -> tuple[Array, Array]:
            rows, z = self._in_the_index(parts.slopes, x, block, block.mass), block.instruments
            assert z is not None
            return inner(rows[:, :1], z), weighted_inner(z, block.features[-1], rows[:, 1])

        mean, jacobian = map(self.per_row, self.total(sums))
        return mean[:, 0] - self.offset, jacobian

    def along(self, x: Array, move: Array) -> tuple[Array, Array]:
        mean, jacobian = self.linearize(x)
        return mean, (jacobian @ move[..., None])[..., 0]

    def curvature(self, x: Array, multiplier: Array) -> Array:
        def sums(block: Block) -> Array:
            mass, loadings = block.mass * self._loading(multiplier, block)[:, 0], block.features[-1]
            return weighted_inner(loadings, loadings, self._in_the_index(_bends, x, block, mass))

        return self.per_row(self.total(sums))
