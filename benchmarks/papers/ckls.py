"""Chan, Karolyi, Longstaff and Sanders (1992): the nine short-rate models of their Table III.

The data are French's one-month bill, from June 1964 to December 1989. The eight nested models are
fitted and tested under the unrestricted model's weight.

Last line: the unrestricted alpha, beta, sigma2, gamma and gamma's error; the eight chi-squares.
"""

import numpy as np

from benchmarks.papers.by_hand import inference, long_run, print_answer, step, two_step

START = {"alpha": 0.04, "beta": -0.5, "sigma2": 1.0, "gamma": 1.0}
NESTED = {
    "Merton": {"beta": 0.0, "gamma": 0.0},
    "Vasicek": {"gamma": 0.0},
    "CIR SR": {"gamma": 0.5},
    "Dothan": {"alpha": 0.0, "beta": 0.0, "gamma": 1.0},
    "GBM": {"alpha": 0.0, "gamma": 1.0},
    "Brennan-Schwartz": {"gamma": 1.0},
    "CIR VR": {"alpha": 0.0, "beta": 0.0, "gamma": 1.5},
    "CEV": {"alpha": 0.0},
}


def load():
    from linearmodels.datasets import french

    d = french.load()
    return 12 * d.RF[(d.dates >= "1964-06-01") & (d.dates < "1990-01-01")].to_numpy()


def with_gmmjax():
    import gmmjax as gj

    def errors(t, obs):
        e = obs["r"] - obs["r_lag1"] - (t["alpha"] + t["beta"] * obs["r_lag1"]) / 12
        return [e, e**2 - t["sigma2"] * obs["r_lag1"] ** (2 * t["gamma"]) / 12]

    data, moments = (
        gj.add_lags({"r": load()}, ["r"], 1),
        gj.Instrumented(errors, "r_lag1", constant=True),
    )
    full = gj.GMM(moments).fit(data, START)
    fits = {"Unrestricted": full}
    for name, held in NESTED.items():
        model = gj.GMM(moments, method="one-step", weight=full.weight, fixed=list(held))
        fits[name] = model.fit(data, START | held)
    print(gj.compare(fits))
    return [
        *(full.params[k] for k in START),
        full.std_errors["gamma"],
        *(fits[k].criterion for k in NESTED),
    ]


def with_scipy():
    r = load()
    lag, change = r[:-1], np.diff(r)

    def g(t):
        e = change - (t[0] + t[1] * lag) / 12
        v = e**2 - t[2] * lag ** (2 * t[3]) / 12
        return np.column_stack([e, e * lag, v, v * lag])

    z = np.column_stack([np.ones_like(lag), lag])
    full, se, _ = two_step(g, list(START.values()), np.kron(np.eye(2), z.T @ z / len(z)))
    s = long_run(g(full))

    def chi_square(held):
        free = [k for k in START if k not in held]

        def restricted(x):
            return g(list((START | held | dict(zip(free, x, strict=True))).values()))

        return inference(restricted, step(restricted, [START[k] for k in free], s), s, s)[1]

    return [*full, se[3], *map(chi_square, NESTED.values())]


if __name__ == "__main__":
    print_answer(with_gmmjax, with_scipy)
