"""The HAC kernels and their automatic bandwidths."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from gmmjax.base.arrays import Array, safe_divide


class Window(NamedTuple):
    weight: Callable[[Array], Array]  # k(x) for x ≥ 0
    constant: float  # c and q of Andrews (1991)
    order: int
    pilot_rate: float | None  # r of Newey and West (1994)
    compact: bool = True
    definite: bool = True


def _parzen(x: Array) -> Array:
    return jnp.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * jnp.maximum(1 - x, 0) ** 3)


def _tukey_hanning(x: Array) -> Array:
    return jnp.where(x <= 1, (1 + jnp.cos(jnp.pi * x)) / 2, 0)


def _quadratic_spectral(x: Array) -> Array:
    a = 6 * jnp.pi * x / 5
    small = a < 0.3  # where the closed form cancels
    near, far = jnp.where(small, a, 0) ** 2, jnp.where(small, 1, a)
    series = sum(6 * (j + 1) * (-near) ** j / math.factorial(2 * j + 3) for j in range(6))
    return jnp.where(small, series, 3 * (jnp.sin(far) - far * jnp.cos(far)) / far**3)


WINDOWS = {
    "bartlett": Window(lambda x: jnp.maximum(1 - x, 0), 1.1447, 1, 2 / 9),
    "parzen": Window(_parzen, 2.6614, 2, 4 / 25),
    "quadratic-spectral": Window(_quadratic_spectral, 1.3221, 2, 2 / 25, compact=False),
    "tukey-hanning": Window(_tukey_hanning, 1.7462, 2, None, definite=False),
    "truncated": Window(lambda x: jnp.where(x <= 1, 1.0, 0.0), 0.6611, 2, None, definite=False),
}


def _bandwidth(window: Window, alpha: Array, rows: Array) -> Array:
    # The floor leaves lag 0 alone in S when the data show no dependence at all.
    return jnp.asarray(
        window.constant * jnp.maximum(alpha * rows, 1e-20) ** (1 / (2 * window.order + 1))
    )


def andrews(window: Window, rows: Array, present: Array) -> Array:
    """From an AR(1) with an intercept for each moment."""
    paired = present[1:] * present[:-1]
    pairs = jnp.sum(paired)

    def demeaned(x: Array) -> Array:
        return (x - jnp.sum(x * paired, axis=1, keepdims=True) / pairs) * paired

    now, before = demeaned(rows[:, 1:]), demeaned(rows[:, :-1])
    rho = safe_divide(jnp.sum(now * before, axis=1), jnp.sum(before**2, axis=1))
    variance = jnp.sum((now - rho[:, None] * before) ** 2, axis=1)
    weights = safe_divide(variance, jnp.max(variance)) ** 2 / (1 - rho) ** 4
    ratio = 2 * rho / (1 - rho**2 if window.order == 1 else (1 - rho) ** 2)
    return _bandwidth(window, safe_divide(weights @ ratio**2, jnp.sum(weights)), jnp.sum(present))


def newey_west(window: Window, rows: Array, nobs: Array, prewhitened: bool) -> Array:
    """From the first autocovariances of the moments' sum."""
    assert window.pilot_rate is not None
    total, factor = jnp.sum(rows, axis=0), 3 if prewhitened else 4
    most = min(int(factor * ((len(total) + 1) / 100) ** window.pilot_rate), len(total) - 1)
    lags = jnp.arange(1, most + 1)
    products = jnp.array([total[j:] @ total[:-j] for j in range(1, most + 1)])
    products = jnp.where(lags <= factor * (nobs / 100) ** window.pilot_rate, products, 0)
    level = total @ total + 2 * jnp.sum(products)
    alpha = safe_divide((2 * jnp.sum(lags**window.order * products)) ** 2, level**2)
    return _bandwidth(window, alpha, nobs)
