"""Campbell and Cochrane's (1999) habit: the log surplus ratio is a recursion in the parameters.

Six assets times three instruments (l = 18), k = 3 and four Newey-West lags; then 199 block draws
of the rows, which differ between the two sides. Mean growth and the steady surplus ratio are
calibrated: with the latter tied to gamma and phi, neither side finds an interior minimum.

Last line: delta, gamma, phi, their errors and J.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from benchmarks.papers.by_hand import long_run, print_answer, quarterly, two_step

ASSETS = ["bill", "market", "S1V1", "S1V5", "S5V1", "S5V5"]
START, DRAWS = [0.97, 2.0, 0.966], 199
LEVEL = 0.057


def load():
    q = quarterly()
    return {"dc": np.log(q.growth.to_numpy()), "r": q[ASSETS].to_numpy()}


def with_gmmjax():
    import gmmjax as gj
    import jax
    import jax.numpy as jnp

    data = load()
    mean = data["dc"].mean()

    def moments(t, data):
        delta, gamma, phi = t

        def advance(s, dc):  # s is the log surplus ratio less its steady state
            sensitivity = jnp.where(s < (1 - LEVEL**2) / 2, jnp.sqrt(1 - 2 * s) / LEVEL - 1, 0)
            new = phi * s + sensitivity * (dc - mean)
            return new, new - s

        change = jax.lax.scan(advance, 0.0, data["dc"])[1]
        u = delta * jnp.exp(-gamma * (change + data["dc"]))[:, None] * data["r"] - 1
        z = jnp.column_stack([jnp.ones(len(u)), 100 * data["dc"], 100 * (data["r"][:, 0] - 1)])
        return (u[1:, :, None] * z[:-1, None]).reshape(len(u) - 1, -1)

    model = gj.GMM(gj.Vectorized(moments), cov=gj.HAC(lags=4))
    fit = model.fit(data, START)
    print(fit.summary())
    print(gj.bootstrap(model, data, fit, draws=DRAWS, seed=0, scheme=gj.Blocks(8)).summary())
    return [*fit.params, *fit.std_errors, fit.j_test.statistic]


def with_scipy():
    from math import sqrt

    data = load()
    dc, r = data["dc"], data["r"]
    shocks, n = (dc - dc.mean()).tolist(), len(dc) - 1
    z = np.column_stack([np.ones(n + 1), 100 * dc, 100 * (r[:, 0] - 1)])

    def g(t):
        delta, gamma, phi = map(float, t)
        s = [0.0]
        for e in shocks:
            s.append(phi * s[-1] + max(sqrt(max(1 - 2 * s[-1], 0)) / LEVEL - 1, 0) * e)
        u = delta * np.exp(-gamma * (np.diff(s) + dc))[:, None] * r - 1
        return (u[1:, :, None] * z[:-1, None]).reshape(n, -1)

    hac = partial(long_run, lags=4)
    t, se, j = two_step(g, START, np.eye(18), hac)
    centre, rng, stars = g(t).mean(0), np.random.default_rng(0), []
    for _ in range(DRAWS):
        i = (rng.integers(n, size=(n // 8 + 1, 1)) + np.arange(8)).ravel()[:n] % n
        with suppress(np.linalg.LinAlgError):
            stars.append(two_step(lambda t, i=i: g(t)[i] - centre, t, np.eye(18), hac)[0])
    print(len(stars), "draws, sd", np.std(stars, 0))
    return [*t, *se, j]


if __name__ == "__main__":
    print_answer(with_gmmjax, with_scipy)
