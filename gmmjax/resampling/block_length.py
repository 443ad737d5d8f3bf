"""The block length of Politis and White (2004), corrected by Patton, Politis and White (2009)."""

import math

import numpy as np


def _for_series(series: np.ndarray, stationary: bool) -> float:
    n = len(series)
    run = max(5, math.ceil(math.sqrt(math.log10(n))))
    most = min(math.ceil(math.sqrt(n)) + run, n - 1)
    centred = series - series.mean()
    autocovariances = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * n)) ** 2)[:n] / n
    if autocovariances[0] <= 0:
        return 1.0
    # The window ends at twice the first lag after which a run of correlations is insignificant.
    quiet = np.abs(autocovariances[1:] / autocovariances[0]) < 2 * math.sqrt(math.log10(n) / n)
    first = next((m for m in range(most) if quiet[m : m + run].all()), most)
    lags = np.arange(1, min(2 * max(first, 1), most) + 1)
    weighted = np.minimum(1, 2 * (1 - lags / lags[-1])) * autocovariances[lags]
    slope, level = 2 * weighted @ lags, autocovariances[0] + 2 * weighted.sum()
    spread = (2 if stationary else 4 / 3) * level**2
    return float((2 * slope**2 * n / spread) ** (1 / 3)) if spread > 0 else math.inf


def block_length(rows: np.ndarray, *, stationary: bool) -> int:
    """The longest of the lengths for the series in the (l, n) rows, at most min(3√n, n/3)."""
    n = rows.shape[1]
    longest = max(_for_series(series, stationary) for series in rows)
    return max(round(min(longest, 3 * math.sqrt(n), n / 3)), 1)
