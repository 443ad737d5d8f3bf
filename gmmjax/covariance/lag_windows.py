"""The HAC kernels and their automatic bandwidths."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import Array, array_module, safe_divide, where


class Window(NamedTuple):
    """A kernel, with the constants that its bandwidth rules need."""

    weight: Callable[[Array], Array]  # k(x) for x ≥ 0
    constant: float  # c and q of Andrews (1991)
    order: int
    pilot_rate: float | None  # r of Newey and West (1994)
    squared: float  # ∫k(x)² dx
    compact: bool = True
    definite: bool = True


def _bartlett(x: Array) -> Array:
    return array_module(x).maximum(1 - x, 0)


def _parzen(x: Array) -> Array:
    return where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * _bartlett(x) ** 3)


def _tukey_hanning(x: Array) -> Array:
    return where(x <= 1, (1 + array_module(x).cos(np.pi * x)) / 2, 0)


def _truncated(x: Array) -> Array:
    return (x <= 1).astype(x.dtype)


def _quadratic_spectral(x: Array) -> Array:
    xp, a = array_module(x), 6 * np.pi * x / 5
    small = a < 0.3  # where the closed form cancels
    near, far = where(small, a, 0) ** 2, where(small, 1, a)
    series = sum(6 * (j + 1) * (-near) ** j / math.factorial(2 * j + 3) for j in range(6))
    return where(small, series, 3 * (xp.sin(far) - far * xp.cos(far)) / far**3)


WINDOWS = {
    "bartlett": Window(_bartlett, constant=1.1447, order=1, pilot_rate=2 / 9, squared=2 / 3),
    "parzen": Window(_parzen, constant=2.6614, order=2, pilot_rate=4 / 25, squared=151 / 280),
    "quadratic-spectral": Window(
        _quadratic_spectral, constant=1.3221, order=2, pilot_rate=2 / 25, squared=1, compact=False
    ),
    "tukey-hanning": Window(
        _tukey_hanning, constant=1.7462, order=2, pilot_rate=None, squared=3 / 4, definite=False
    ),
    "truncated": Window(
        _truncated, constant=0.6611, order=2, pilot_rate=None, squared=2, definite=False
    ),
}


def _bandwidth(window: Window, alpha: Array, rows: Array) -> Array:
    # The floor leaves lag 0 alone in S when the data show no dependence at all.
    product = array_module(alpha, rows).maximum(alpha * rows, 1e-20)
    return window.constant * product ** (1 / (2 * window.order + 1))


def by_series(array: Array, series: int) -> Array:
    """(..., series, length), from so many series end to end on the last axis."""
    return array.reshape(*array.shape[:-1], series, -1)


def andrews(window: Window, rows: Array, present: Array, series: int) -> Array:
    """From an AR(1) with an intercept for each of the (l, n) moments, pooled over the series.

    `present` is zero in a gap. A series that counts c times has √c there, and its rows times √c.
    """
    length = present.shape[-1]
    within = np.arange(1, length) % (length // series) > 0
    paired = ((present[..., :-1] > 0) & within)[..., None, :] * present[..., None, 1:]

    def demeaned(x: Array) -> Array:
        mean = (x * paired).sum(-1, keepdims=True) / (paired**2).sum(-1, keepdims=True)
        return x * (paired > 0) - mean * paired

    now, before = demeaned(rows[..., 1:]), demeaned(rows[..., :-1])
    rho = safe_divide((now * before).sum(-1), (before**2).sum(-1))
    variance = ((now - rho[..., None] * before) ** 2).sum(-1)
    weights = safe_divide(variance, variance.max(-1, keepdims=True)) ** 2 / (1 - rho) ** 4
    ratio = 2 * rho / (1 - rho**2 if window.order == 1 else (1 - rho) ** 2)
    alpha = safe_divide((weights * ratio**2).sum(-1), weights.sum(-1))
    return _bandwidth(window, alpha, (present**2).sum(-1))


def newey_west(window: Window, rows: Array, nobs: Array, prewhitened: bool, series: int) -> Array:
    """From the first autocovariances of the sum of the (l, n) moments, within each series."""
    assert window.pilot_rate is not None
    xp, total, factor = array_module(rows), by_series(rows.sum(-2), series), 3 if prewhitened else 4
    length = total.shape[-1]
    most = min(int(factor * ((series * length + 1) / 100) ** window.pilot_rate), length - 1)
    lags = np.arange(most + 1, dtype=np.int32)
    products = xp.stack([xp.vecdot(total[..., j:], total[..., : length - j]) for j in lags], -1)
    products = products.sum(-2)
    wanted = lags <= factor * (nobs[..., None] / 100) ** window.pilot_rate
    products = where(wanted, products, 0)
    level = 2 * products.sum(-1) - products[..., 0]
    alpha = safe_divide((2 * (lags**window.order * products).sum(-1)) ** 2, level**2)
    return _bandwidth(window, alpha.astype(total.dtype), nobs)
