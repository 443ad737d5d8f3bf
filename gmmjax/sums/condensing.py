"""For many fits: moments with the same ḡ at every θ, which the graph shows to be cheaper."""

from dataclasses import replace

import jax
import numpy as np

from gmmjax.base.arrays import Array, filled
from gmmjax.sums import function as parts
from gmmjax.sums.blocks import Block
from gmmjax.sums.evaluators import OneFit
from gmmjax.sums.lanes import joined
from gmmjax.sums.reductions import inner, weighted_inner
from gmmjax.sums.sample_moments import SampleMoments
from gmmjax.sums.single_index import SingleIndex

# Beyond this many times its range from zero, a feature's mean cancels too many digits.
_FARTHEST = 1e3
_LEAST_SAVING = 4
_MOST_NUMBERS = 1 << 23


def condensed(moments: SampleMoments, device: jax.Device) -> SampleMoments | None:
    """The arrays of `moments` have lanes."""
    function = moments.formula.function
    assert function is not None
    if function.affine_in_features and (few := _few_rows(moments.block)):
        return replace(moments, formula=moments.formula._replace(block_rows=None), block=few)
    shared = jax.tree.leaves((moments.shared, moments.block[:2]))
    if any(len(leaf) > 1 for leaf in shared) or function.heavy or function.lacks_a_mode:
        return None
    if function.size >= _LEAST_SAVING and moments.size * moments.block.rows <= _MOST_NUMBERS:
        return _one_residual(moments, device)
    many = len(function.free) >= _LEAST_SAVING and not function.affine
    plain = moments.block.instruments is None or moments.formula.selection is not None
    return SingleIndex.of(moments, device) if many and not plain else None


def _one_residual(moments: SampleMoments, device: jax.Device) -> SampleMoments | None:
    """Values a + b·φ(θ) are one residual φ with the instruments b ⊗ z, and a constant."""
    function, block, z = moments.formula.function, moments.block, moments.block.instruments
    if function is None or function.factors is None:
        return None
    core, rest = function.factors
    zero, ones = filled((), 0.0, 1), filled((), 1.0, block.rows)
    shared, features = jax.tree.map(lambda leaf: leaf[0], (moments.shared, block.features))
    rows = OneFit(device)(
        parts.slopes, rest, parts.Inputs(zero, shared, features, ones), zero, ones
    )
    if z is not None:
        rows = moments.chosen((rows[:, None] * z).reshape(-1, block.rows))
    levels, slopes = rows.reshape(2, 1, moments.size, block.rows)
    constant = moments.per_row(inner(block.mass[:, None], levels))[:, 0]
    return replace(
        moments,
        formula=moments.formula._replace(function=core, selection=None),
        block=block._replace(instruments=slopes),
        offset=moments.offset - constant,
    )


def _few_rows(block: Block) -> Block | None:
    """Where the function f is affine in its features, 1 + q rows do for all.

    Σ zⱼf(F) = z̄ⱼ·f(F̄) + sⱼ·(f(F̄ + cⱼ/sⱼ) - f(F̄)) per unit of mass, where cⱼ is the
    covariance of zⱼ with the features F. Any sⱼ would do; the size of zⱼ keeps the rounding small.
    """
    z, mass = block.instruments, block.mass
    size = 1 if z is None else 1 + z.shape[1]
    flat = [feature.reshape(len(feature), -1, block.rows) for feature in block.features]
    if not flat or block.rows < _LEAST_SAVING * size or any(map(_is_far_from_zero, flat)):
        return None
    total = mass.sum(axis=1, keepdims=True)
    shares, ones = mass / total, np.ones((1, 1, block.rows), mass.dtype)
    factors = ones if z is None else joined([ones, z], -2)
    means = [weighted_inner(feature, factors, shares) for feature in flat]
    instruments = None
    if z is not None:
        centre = weighted_inner(ones, z, shares)
        scale = np.maximum(z.max(axis=2), -z.min(axis=2))[:, None]
        scale = np.where(scale > 0, scale, 1)
        instruments = joined([(centre - scale).mT, scale * np.eye(size - 1, dtype=z.dtype)], -1)
        for mean in means:
            mean[..., 1:] = mean[..., :1] + (mean[..., 1:] - centre * mean[..., :1]) / scale
    shapes = (feature.shape[1:-1] for feature in block.features)
    features = [mean.reshape(-1, *shape, size) for mean, shape in zip(means, shapes, strict=True)]
    return Block(features, instruments, np.ones((1, size), mass.dtype), total.repeat(size, axis=1))


def _is_far_from_zero(feature: Array) -> bool:
    """Judged by the first lane. A constant loses nothing."""
    spread = np.ptp(feature[0], axis=-1)
    return bool(((spread > 0) & (np.abs(feature[0, :, 0]) > _FARTHEST * spread)).any())
