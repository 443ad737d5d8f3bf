"""Andersen and Sørensen's (1996) Monte Carlo for stochastic volatility, with 14 and 24 moments.

(omega, beta, sigma) = (-0.736, 0.9, 0.363), T = 2,000, 200 samples and ten Bartlett lags. The first
weight is the inverse of S at the truth, which for these moments is a function of the data alone.

Last line: for each set of moments, the medians of the three parameters and of J.
"""

from math import gamma, pi

import numpy as np

from benchmarks.papers.by_hand import inference, long_run, print_answer, step

REPS, T, TRUTH = 200, 2000, np.array([-0.736, 0.9, 0.363])
SETS = {14: ([2, 4, 6, 8, 10], [1, 3, 5, 7, 9]), 24: (list(range(1, 11)), list(range(1, 11)))}
P = np.arange(1, 5)
ABS = np.array([2 ** (p / 2) * gamma((p + 1) / 2) / pi**0.5 for p in P])


def samples(first, second):
    from scipy.signal import lfilter

    u, z = np.random.default_rng(0).normal(size=(2, REPS, T + 210))
    y = np.abs(
        np.exp((TRUTH[0] / (1 - TRUTH[1]) + lfilter([TRUTH[2]], [1, -TRUTH[1]], u)) / 2) * z
    )[:, 200:]
    now = y[:, 10:]
    return np.stack(
        [now**p for p in P]
        + [now * y[:, 10 - j : -j] for j in first]
        + [(now * y[:, 10 - j : -j]) ** 2 for j in second],
        -1,
    )


def implied(t, first, second, xp):
    mean, var = t[0] / (1 - t[1]), t[2] ** 2 / (1 - t[1] ** 2)
    return xp.concatenate(
        [
            ABS * xp.exp(P * mean / 2 + P**2 * var / 8),
            2 / pi * xp.exp(mean + var / 4 * (1 + t[1] ** np.array(first))),
            xp.exp(2 * mean + var * (1 + t[1] ** np.array(second))),
        ]
    )


def with_gmmjax():
    import gmmjax as gj
    import jax.numpy as jnp

    out, hac = [], gj.HAC(lags=10)
    for lags in SETS.values():
        model = gj.GMM(
            lambda t, m, lags=lags: m - implied(t, *lags, jnp),
            cov=hac,
            weight=lambda m: jnp.linalg.inv(hac.estimate(m)),
        )
        study = gj.fit_many(model, samples(*lags), TRUTH)
        print(study.summary(truth=TRUTH))
        out += [*np.nanmedian(study.params, 0), np.nanmedian(study.j_test.statistic)]
    return out


def with_scipy():
    def estimates(m, lags):
        s, mean = long_run(m, 10), m.mean(0, keepdims=True)

        def g(t):
            return mean - implied(t, *lags, np)

        t = step(g, TRUTH, s)
        _, j = inference(g, t, s, s)
        return *t, T * j

    out = []
    for lags in SETS.values():
        out += list(np.median([estimates(m, lags) for m in samples(*lags)], 0))
    return out


if __name__ == "__main__":
    print_answer(with_gmmjax, with_scipy)
