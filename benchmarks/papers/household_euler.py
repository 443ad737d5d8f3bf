"""A household Euler equation, after Alan, Attanasio and Browning (2009).

It has lognormal measurement error and taste shifters, and equations over one and two periods
identify the noise. There are 3,000 households and 12 years, with 10% of the rows missing; k = 11
and l = 2 × 19. S is clustered by household, and the 99 cluster draws differ between the two sides.

Last line: beta, gamma, the noise factor, their errors and J.
"""

import numpy as np

from benchmarks.papers.by_hand import inference, print_answer, step

H, T, K, DRAWS = 3000, 12, 8, 99
SHIFT = [f"d{j}" for j in range(K)]


def load():
    import pandas as pd

    rng = np.random.default_rng(0)
    d, news = 0.3 * rng.normal(size=(T, H, K)), rng.normal(size=(T, H))
    rate = np.zeros((T, H))
    for t in range(T):
        rate[t] = 0.6 * rate[t - 1] + 0.04 * rng.normal(size=H)
    gamma, ret = 2.0, 0.04 + rate
    shock = 0.15 * news + 0.15**2 / 2
    log_c = np.cumsum((np.log(0.95) + ret + d @ np.linspace(-0.3, 0.3, K) + shock) / gamma, 0)
    year, house = np.indices((T, H)).reshape(2, -1)
    frame = pd.DataFrame(d.reshape(-1, K), columns=SHIFT).assign(
        year=year, house=house, ret=np.exp(ret).ravel()
    )
    frame["c"] = np.exp(log_c + 0.1 * rng.normal(size=(T, H))).ravel()
    return frame[rng.random(T * H) > 0.1]


Z = [*SHIFT, *(f"{s}_lag1" for s in SHIFT), "ret_lag2", "ret_lag3"]


def with_gmmjax():
    import gmmjax as gj
    import jax.numpy as jnp

    def errors(t, o):
        taste = jnp.exp(jnp.array([o[s] for s in SHIFT]) @ t["taste"])
        before = jnp.exp(jnp.array([o[f"{s}_lag1"] for s in SHIFT]) @ t["taste"])
        one = t["beta"] * o["ret"] * taste * (o["c"] / o["c_lag1"]) ** -t["gamma"]
        two = t["beta"] ** 2 * o["ret"] * o["ret_lag1"] * taste * before
        two *= (o["c"] / o["c_lag2"]) ** -t["gamma"]
        return [one - t["noise"], two - t["noise"]]

    data = gj.add_lags(load(), ["c", "ret", *SHIFT], 3, by="house", time="year")
    model = gj.GMM(
        gj.Instrumented(errors, Z, constant=True), cov=gj.Cluster("house"), missing="drop"
    )
    fit = model.fit(data, {"beta": 0.95, "gamma": 2.0, "noise": 1.0, "taste": np.zeros(K)})
    print(fit.summary())
    print(gj.bootstrap(model, data, fit, draws=DRAWS, seed=0).summary())
    names = ["beta", "gamma", "noise"]
    return [
        *(fit.params[k] for k in names),
        *(fit.std_errors[k] for k in names),
        fit.j_test.statistic,
    ]


def with_scipy():
    from scipy.sparse import csr_array

    d = base = load()
    for j in (1, 2, 3):
        d = d.merge(
            base.assign(year=base.year + j), on=["house", "year"], suffixes=("", f"_lag{j}")
        )
    n, z = len(d), np.column_stack([np.ones(len(d)), d[Z]])
    x1 = np.column_stack([np.log(d.c_lag1 / d.c), d[SHIFT]])
    x2 = np.column_stack(
        [np.log(d.c_lag2 / d.c), d[SHIFT].to_numpy() + d[[f"{s}_lag1" for s in SHIFT]].to_numpy()]
    )
    r1, r2 = d.ret.to_numpy(), (d.ret * d.ret_lag1).to_numpy()
    ids = np.unique(d.house, return_inverse=True)[1]
    sums = csr_array((np.ones(n), (ids, np.arange(n))))

    def u(t):
        return (
            np.stack([t[0] * r1 * np.exp(x1 @ t[2:]), t[0] ** 2 * r2 * np.exp(x2 @ t[2:])]) - t[1]
        )

    def fit(start, count, centre):
        zw = z * count[ids, None]

        def g(t):
            return (u(t) @ zw).reshape(1, -1) / len(z) - centre * count[ids].mean()

        def cov(t):
            rows = np.hstack([e[:, None] * z for e in u(t)])
            s = sums @ (rows - count[ids] @ rows / count[ids].sum())
            return (s.T * count) @ s / n

        first = step(g, start, np.kron(np.eye(2), zw.T @ z / n))
        s = cov(first)
        t = step(g, first, s)
        se, j = inference(g, t, s, cov(t))
        return t, se / n**0.5, n * j, g(t)

    houses, rng = ids.max() + 1, np.random.default_rng(1)
    t, se, j, centre = fit(np.r_[0.95, 1, 2, np.zeros(K)], np.ones(houses), 0)
    stars = [
        fit(t, rng.multinomial(houses, np.ones(houses) / houses), centre)[0] for _ in range(DRAWS)
    ]
    print("draws' sd", np.std(stars, 0)[[0, 2, 1]])
    return [*t[[0, 2, 1]], *se[[0, 2, 1]], j]


if __name__ == "__main__":
    print_answer(with_gmmjax, with_scipy)
