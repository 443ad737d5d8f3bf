"""The law of sup |B(π)|² / (π(1 - π)) over [trim, 1 - trim], for a k-dimensional Brownian bridge.

In the time log(π / (1 - π)), the normalised bridge is a stationary Ornstein-Uhlenbeck process
whose correlation is exp(-|t|/2). The tail is the chance that its radius ever reaches a bound.
"""

import functools

import numpy as np

from gmmjax.base.arrays import Array, array_module, where, working_dtype

_CELLS, _KNOTS = 160, 40
# Beyond this χ² tail the slowest decay rate is lost in rounding, and the asymptote is close.
_DEEPEST = 1e-9


def _reaches(bound: float, size: int, span: float, cells: int) -> float:
    """The chance of starting below the bound and then reaching it, by finite volumes."""
    from scipy.linalg import eigh_tridiagonal
    from scipy.special import gammainc, gammaincc, gammaincinv, gammaln

    # Cells are finer toward the bound. Where the radius hardly ever goes there are none.
    lowest = min(np.sqrt(2 * gammaincinv(size / 2, 1e-14)), bound / 2)
    edges = lowest + (bound - lowest) * np.sin(np.linspace(0, np.pi / 2, cells + 1))
    below, above = gammainc(size / 2, edges**2 / 2), gammaincc(size / 2, edges**2 / 2)
    mass = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
    faces, centres = edges[1:], (edges[1:] + edges[:-1]) / 2
    log_density = (size - 1) * np.log(faces) - faces**2 / 2 - (size / 2 - 1) * np.log(2)
    flow = np.exp(log_density - gammaln(size / 2)) / 2 / np.diff(np.append(centres, bound))
    root = np.sqrt(mass)
    _, modes = eigh_tridiagonal(
        (flow + np.append(0, flow[:-1])) / mass, -flow[:-1] / root[1:] / root[:-1]
    )
    # Each rate again from its own mode, as a sum of squares, which keeps a small one accurate.
    rates = flow @ np.diff(modes / root[:, None], axis=0, append=0) ** 2
    return float((root @ modes) ** 2 @ -np.expm1(-rates * span))


@functools.lru_cache(32)
def _table(size: int, trim: float) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the tail, on a fine grid of the statistic's square root."""
    from scipy.interpolate import CubicSpline
    from scipy.special import gammaincc, gammainccinv, gammaincinv

    span = 2 * np.log((1 - trim) / trim)
    ends = np.sqrt(2 * np.array([gammaincinv(size / 2, 1e-4), gammainccinv(size / 2, _DEEPEST)]))
    knots = np.linspace(ends[0], ends[1], _KNOTS)

    def log_tail(bound: float) -> float:
        # Richardson's extrapolation, for an error that goes with the square of the cells' size.
        coarse, fine = (_reaches(bound, size, span, n) for n in (_CELLS // 2, _CELLS))
        return float(np.log(gammaincc(size / 2, bound**2 / 2) + (4 * fine - coarse) / 3))

    grid = np.linspace(ends[0], ends[1], 4000)
    return grid, np.minimum(CubicSpline(knots, list(map(log_tail, knots)))(grid), 0)


def sup_tail(statistic: Array, size: int, trim: float) -> Array:
    xp = array_module(statistic)
    grid, logs = (part.astype(working_dtype()) for part in _table(size, trim))
    last, span = float(grid[-1] ** 2), 2 * np.log((1 - trim) / trim).item()

    def asymptote(c: Array | float) -> Array:
        """DeLong's (1981), up to a constant."""
        return size / 2 * xp.log(c) - c / 2 + xp.log((1 - size / c) * span + 4 / c)

    beyond = logs[-1] + asymptote(xp.maximum(statistic, last)) - asymptote(last)
    within = xp.interp(xp.sqrt(statistic), grid, logs, left=0)
    return xp.exp(where(statistic > last, beyond, within)) + 0 * statistic


def sup_quantile(level: float, size: int, trim: float) -> float:
    grid, logs = _table(size, trim)
    return float(np.interp(-np.log1p(-level), -logs, grid) ** 2)
