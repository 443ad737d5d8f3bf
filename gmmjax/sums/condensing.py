"""Moments that are affine in their features need only a few means of them, and no rows."""

import numpy as np

from gmmjax.base.arrays import Array
from gmmjax.sums.blocks import Block
from gmmjax.sums.lanes import joined
from gmmjax.sums.reductions import weighted_inner

# Beyond this many standard deviations from zero, a feature's mean cancels too many digits.
_FARTHEST = 1e3
_LEAST_SAVING = 4


def condensed(block: Block) -> Block | None:
    """For lanes: 1 + q rows that give the same ḡ and D at every θ, if that is worth it.

    For f affine, Σ zⱼf(F) = z̄ⱼ·f(F̄) + sⱼ·(f(F̄ + cⱼ/sⱼ) - f(F̄)) per unit of mass, where cⱼ is the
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
