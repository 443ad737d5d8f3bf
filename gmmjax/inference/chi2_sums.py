"""The tail of Σ λⱼχ²ⱼ(1), accurate however small, by inverting its moment generating function."""

import numpy as np

from gmmjax.base.arrays import Array, array_module, where, working_dtype
from gmmjax.base.drivers import for_loop

_HALVINGS = 60
# The contour is a hyperbola through the saddle point, which leans right so that exp(-sx) dies.
_LEAN, _STEP, _NODES = 0.3, 0.06, 600


def weighted_chi2_tail(statistic: Array, weights: Array) -> Array:
    """P(Σ λⱼχ²ⱼ > x) = ∫ M(s)·exp(-sx) ds / (2πi·s). `weights` has one more axis, at the end."""
    xp = array_module(statistic, weights)
    largest = xp.asarray(weights).max(axis=-1, keepdims=True)
    weights = xp.maximum(xp.asarray(weights), 0) / largest
    x = xp.maximum(xp.asarray(statistic)[..., None] / largest, 1e-12)
    # Below the mean the contour passes left of the pole at zero, and gives the tail less one.
    upper = x > weights.sum(axis=-1, keepdims=True)

    def rates(s: Array) -> Array:
        return weights / (1 - 2 * weights * s)

    def halve(_: Array | int, ends: Array) -> Array:
        middle = ends.mean(axis=0)
        rising = rates(middle).sum(axis=-1, keepdims=True) - x - 1 / middle > 0
        return xp.stack([where(rising, ends[0], middle), where(rising, middle, ends[1])])

    leftmost = -(1 + weights.shape[-1]) / x
    ends = xp.stack([where(upper, 0 * x, leftmost), where(upper, 0.5, 0 * x)])
    saddle = for_loop(_HALVINGS, halve, ends).mean(axis=0)
    width = (2 * (rates(saddle) ** 2).sum(axis=-1, keepdims=True) + saddle**-2) ** -0.5
    u = (_STEP * (np.arange(_NODES) + 0.5)).astype(working_dtype())
    s = saddle + width * (_LEAN * (np.cosh(u) - 1) + 1j * np.sinh(u))
    ds = width * (_LEAN * np.sinh(u) + 1j * np.cosh(u))
    log_mgf = -xp.log(1 - 2 * weights[..., None, :] * s[..., None]).sum(axis=-1) / 2
    integral = (xp.exp(log_mgf - s * x) * (ds / s)).imag.sum(axis=-1) * _STEP / np.pi
    return xp.clip(integral + ~upper[..., 0], 0, 1)
