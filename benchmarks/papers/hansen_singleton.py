"""Hansen and Singleton's (1982) tables: 1 to 3 assets by 1, 2, 4 and 6 lags, so l = 3 to 75.

Last line: gamma, its error and J for each of the 12 cells.
"""

import numpy as np

from benchmarks.papers.by_hand import print_answer, quarterly, two_step

SETS = [["market"], ["market", "bill"], ["market", "bill", "S1V5"]]
NLAGS = [1, 2, 4, 6]


def with_gmmjax():
    import gmmjax as gj
    import jax.numpy as jnp

    q, out = quarterly(), []
    for assets in SETS:

        def errors(theta, obs, assets=assets):
            discount = theta["beta"] * obs["growth"] ** -theta["gamma"]
            return discount * jnp.array([obs[a] for a in assets]) - 1

        fits = {}
        for nlag in NLAGS:
            series = ["growth", *assets]
            z = [f"{s}_lag{j}" for j in range(1, nlag + 1) for s in series]
            model = gj.GMM(gj.Instrumented(errors, z, constant=True))
            data = gj.add_lags(q, series, nlag)
            fit = fits[f"NLAG={nlag}"] = model.fit(data, {"beta": 0.99, "gamma": 1.0})
            out += [fit.params["gamma"], fit.std_errors["gamma"], fit.j_test.statistic]
        print(gj.compare(fits))
    return out


def with_scipy():
    q = quarterly()

    def cell(assets, nlag):
        x = q[["growth", *assets]].to_numpy()
        n = len(x) - nlag
        z = np.column_stack([np.ones(n)] + [x[nlag - j : -j] for j in range(1, nlag + 1)])

        def g(t):
            u = t[0] * x[nlag:, :1] ** -t[1] * x[nlag:, 1:] - 1
            return (u[:, :, None] * z[:, None]).reshape(n, -1)

        t, se, j = two_step(g, [0.99, 1], np.kron(np.eye(len(assets)), z.T @ z / n))
        return t[1], se[1], j

    return [value for assets in SETS for nlag in NLAGS for value in cell(assets, nlag)]


if __name__ == "__main__":
    print_answer(with_gmmjax, with_scipy)
