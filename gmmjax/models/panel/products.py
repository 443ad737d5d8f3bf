"""Z'y, Z'X and Z'HZ, in NumPy or under a trace.

Z is never written out, since most of its columns are zero in all equations but one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import Array, array_module, where
from gmmjax.base.linalg import gram, whiten
from gmmjax.base.memory import require_memory
from gmmjax.models.panel.design import Instrument, Specification
from gmmjax.models.panel.equations import Grids, PanelEquations

# Units are taken in blocks whose working arrays hold about this many numbers.
_BLOCK_NUMBERS = 1 << 22


class Products(NamedTuple):
    """What the estimator needs of a panel, for l instruments and k regressors."""

    zy: Array  # (units, l)
    zx: Array  # (units, l, k)
    gram: Array  # (l, l): Σ Zᵢ'HᵢZᵢ, where H is the covariance of the errors under white noise
    units: Array  # (l,): how many have each instrument

    def of(self, kept: np.ndarray) -> "Products":
        if np.array_equal(kept, np.arange(len(self.units))):
            return self
        return Products(
            self.zy[:, kept], self.zx[:, kept], self.gram[kept][:, kept], self.units[kept]
        )

    @property
    def first_weight(self) -> Array:
        return gram(whiten(self.gram / len(self.zy))[0])


def products_of(spec: Specification, grids: Grids, instruments: Sequence[Instrument]) -> Products:
    units, size, xp = grids[spec.y].shape[1], len(instruments), array_module(grids)
    needed = 8.0 * size * (3 * units * (1 + len(spec.names)) + 4 * size)
    require_memory(needed, "The instruments", "Limit their lags, or use collapse=True.")
    order = np.argsort([z.equation is not None for z in instruments], kind="stable")
    dense = [z for z in instruments if z.equation is None]
    sparse = [z for z in instruments if z.equation is not None]
    for_a_unit = (1 + len(dense) + len(spec.names)) * (len(spec.dates) + len(sparse))
    step, blocks = max(_BLOCK_NUMBERS // for_a_unit, 16), []
    total, having = np.zeros((size, size)), np.zeros(size, int)
    for first in range(0, units, step):
        block = {name: grid[:, first : first + step] for name, grid in grids.items()}
        found = _of_block(PanelEquations(spec, block), dense, sparse)
        total, having = total + found.gram, having + found.units
        blocks.append((found.zy, found.zx))
    zy, zx = map(xp.concatenate, zip(*blocks, strict=True))
    return Products(zy, zx, total, having).of(np.argsort(order))


def _of_block(
    equations: PanelEquations, dense: list[Instrument], sparse: list[Instrument]
) -> Products:
    """The dense instruments come first. Each of the sparse ones has only one equation."""
    xp, seen = array_module(equations.grids), equations.seen
    own = np.array([z.equation for z in sparse], int)
    by_equation = [equations.in_every_equation(z) for z in dense]
    everywhere = xp.stack(by_equation) if dense else np.zeros((0, *seen.shape))
    once = equations.in_one_equation(sparse) if sparse else np.zeros((0, seen.shape[1]))

    def instrumented(levels: Array) -> Array:
        """(l, m, units) from (m, periods, units)."""
        values = where(seen, equations.of(levels), 0)
        summed = xp.einsum("sen,men->smn", everywhere, values)
        return xp.concatenate([summed, once[:, None] * values.swapaxes(0, 1)[own]])

    def weighted_gram(pattern: np.ndarray, weight: Array | None) -> Array:
        left = everywhere if weight is None else everywhere * weight
        right = once if weight is None else once * weight[own]
        reached = xp.matmul(pattern, left)
        both_dense = xp.tensordot(left, reached, ((1, 2), (1, 2)))
        mixed = xp.einsum("sjn,jn->sj", reached[:, own], right)
        both_sparse = right @ right.T * pattern[np.ix_(own, own)]
        return xp.block([[both_dense, mixed], [mixed.T, both_sparse]])

    return Products(
        zy=instrumented(equations.outcome[None])[:, 0].T,
        zx=instrumented(equations.regressors).transpose(2, 0, 1),
        gram=xp.stack([weighted_gram(*term) for term in equations.error_covariance()]).sum(axis=0),
        units=xp.concatenate([(everywhere != 0).any(axis=1), once != 0]).sum(axis=1),
    )
