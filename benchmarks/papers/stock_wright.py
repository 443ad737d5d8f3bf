"""Stock and Wright (2000): CUE and the concentrated S set for Epstein-Zin preferences.

u = delta^lambda growth^(-gamma lambda) market^(lambda - 1) R - 1 for a stock and a bill, so l = 8.
delta is concentrated out on a 30 × 30 grid.

Last line: CUE's three parameters and J; the least S on the grid, and the points in the 99.9% set.
"""

import numpy as np

from benchmarks.papers.by_hand import long_run, minimise, print_answer, quarterly, two_step

GAMMAS, LAMBDAS = np.linspace(-10, 60, 30), np.linspace(0.1, 3, 30)


def with_gmmjax():
    import gmmjax as gj
    import jax.numpy as jnp

    def errors(t, obs):
        m = (t["delta"] * obs["growth"] ** -t["gamma"]) ** t["lambda"] * obs["market"] ** (
            t["lambda"] - 1
        )
        return m * jnp.array([obs["market"], obs["bill"]]) - 1

    data = gj.add_lags(quarterly(), ["growth", "market", "bill"], 1)
    z = ["growth_lag1", "market_lag1", "bill_lag1"]
    data[z] -= 1
    model = gj.GMM(gj.Instrumented(errors, z, constant=True), method="cue")
    fit = model.fit(data, {"delta": 0.99, "gamma": 1.0, "lambda": 1.0})
    print(fit.summary())
    region = gj.confidence_set(model, data, fit, {"gamma": GAMMAS, "lambda": LAMBDAS}, level=0.999)
    print(region.summary())
    return [
        *fit.params.values(),
        fit.j_test.statistic,
        np.nanmin(region.statistics),
        region.accepted.sum(),
    ]


def with_scipy():
    from scipy.stats import chi2

    x = quarterly()[["growth", "market", "bill"]].to_numpy()
    now, n = x[1:], len(x) - 1
    z = np.column_stack([np.ones(n), x[:-1] - 1])

    def g(t):
        m = (t[0] * now[:, :1] ** -t[1]) ** t[2] * now[:, 1:2] ** (t[2] - 1)
        return ((m * now[:, 1:] - 1)[:, :, None] * z[:, None]).reshape(n, -1)

    def whitened(t):
        rows = g(t)
        return np.sqrt(n) * np.linalg.solve(np.linalg.cholesky(long_run(rows)), rows.mean(0))

    cue = minimise(whitened, two_step(g, [0.99, 1, 1], np.kron(np.eye(2), z.T @ z / n))[0])

    def concentrated(a, b):
        start = (g([1, a, b])[:, 4].mean() + 1) ** (-1 / b)  # prices the bill on average
        d = minimise(lambda d: whitened([d[0], a, b]), [start])
        return (whitened([d[0], a, b]) ** 2).sum()

    s = [concentrated(a, b) for a in GAMMAS for b in LAMBDAS]
    return [*cue, (whitened(cue) ** 2).sum(), min(s), np.sum(np.array(s) < chi2.ppf(0.999, 7))]


if __name__ == "__main__":
    print_answer(with_gmmjax, with_scipy)
