"""A Monte Carlo after Hansen, Heaton and Yaron (1996): two-step and iterated GMM, and CUE.

A lognormal VAR economy (not their calibration) with a stock and a bond: T = 100, l = 8, and 500
samples.

Last line: for two-step and iterated GMM, the 10%, 50% and 90% points of gamma and J's rejection
rate at 5%, without the samples that cycle. For CUE, the 10% and 50% points, with the failures
counted in the upper tail, where they run to.
"""

import numpy as np

from benchmarks.papers.by_hand import long_run, minimise, print_answer, step, two_step

REPS, T, BETA, GAMMA = 500, 100, 0.97, 1.3


def samples():
    rng = np.random.default_rng(0)
    e = rng.normal(size=(2, REPS, T + 51))
    c, mean = np.zeros((2, REPS, T + 51))
    for t in range(1, T + 51):
        mean[:, t] = 0.018 - 0.16 * (c[:, t - 1] - 0.018) + 0.002 * e[1, :, t - 1]
        c[:, t] = mean[:, t] + 0.035 * e[0, :, t]
    bond = -np.log(BETA) + GAMMA * mean - (GAMMA * 0.035) ** 2 / 2
    stock = bond + GAMMA * 0.035 * 0.06 - (0.06**2 + 0.1**2) / 2 + 0.06 * e[0] + 0.1 * e[1]
    x = np.exp(np.stack([c, stock, bond], -1)[:, 50:])
    return x[:, 1:], x[:, :-1]


def report(gamma, j, cue):
    ok = np.isfinite(gamma)
    print("failed:", (~ok).sum())
    if cue:
        return list(np.quantile(np.where(ok, gamma, 1e9), [0.1, 0.5]))
    return [*np.quantile(gamma[ok], [0.1, 0.5, 0.9]), np.mean(j[ok] > 12.5916)]


def with_gmmjax():
    import gmmjax as gj

    now, past = samples()
    euler = gj.Instrumented(
        lambda t, obs: t["beta"] * obs["now"][0] ** -t["gamma"] * obs["now"][1:] - 1,
        "past",
        constant=True,
    )
    out, truth = [], {"beta": BETA, "gamma": GAMMA}
    for method in ["two-step", "iterated", "cue"]:
        study = gj.fit_many(gj.GMM(euler, method=method), {"now": now, "past": past}, truth)
        print(study.summary(truth=truth))
        gamma, j = np.asarray(study.params["gamma"]), np.asarray(study.j_test.statistic)
        out += report(gamma, j, method == "cue")
    return out


def with_scipy():
    from scipy.linalg import solve_triangular

    def estimates(now, past):
        z = np.column_stack([np.ones(T), past])

        def g(t):
            return ((t[0] * now[:, :1] ** -t[1] * now[:, 1:] - 1)[:, :, None] * z[:, None]).reshape(
                T, -1
            )

        def whitened(t):
            rows = g(t)
            return solve_triangular(np.linalg.cholesky(long_run(rows)), rows.mean(0), lower=True)

        two, _, j = two_step(g, [BETA, GAMMA], np.kron(np.eye(2), z.T @ z / T))
        it = two
        for _ in range(1000):
            it, old = step(g, it, long_run(g(it))), it
            if np.abs(it - old).max() < 1e-6:
                break
        else:
            it = np.full(2, np.nan)
        cue = minimise(whitened, two)
        it_j, cue_j = (T * (whitened(t) ** 2).sum() for t in (np.nan_to_num(it, nan=1), cue))
        return two[1], j, it[1], it_j, cue[1], cue_j

    kept = np.array(list(map(estimates, *samples()))).T
    return [v for i in (0, 2, 4) for v in report(kept[i], kept[i + 1], i == 4)]


if __name__ == "__main__":
    print_answer(with_gmmjax, with_scipy)
