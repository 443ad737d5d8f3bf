"""What the scripts share: US data, and GMM as a researcher writes it in SciPy."""

import sys

import numpy as np


def print_answer(with_gmmjax, with_scipy):
    """Run the side that the command line names."""
    numbers = {"gmmjax": with_gmmjax, "scipy": with_scipy}[sys.argv[1]]()
    print(" ".join(f"{float(v):.5g}" for v in numbers))


def quarterly():
    """US real consumption growth a head and real gross returns, 1959Q2 to 2009Q3."""
    from linearmodels.datasets import french
    from statsmodels.datasets import macrodata

    m, f = macrodata.load_pandas().data, french.load()
    f = f[(f.dates >= "1959-01-01") & (f.dates < "2009-10-01")].drop(columns="dates")
    f["market"], f["bill"] = f.MktRF + f.RF, f.RF
    q = (1 + f).groupby(np.arange(len(f)) // 3).prod().div(m.cpi / m.cpi.shift(), axis=0)
    c = m.realcons / m["pop"]
    q["growth"] = c / c.shift()
    return q.dropna().reset_index(drop=True)


def long_run(g, lags=0):
    """Centred Newey-West covariance of the rows of g."""
    g = g - g.mean(0)
    s = g.T @ g
    for j in range(1, lags + 1):
        c = g[j:].T @ g[:-j]
        s = s + (1 - j / (lags + 1)) * (c + c.T)
    return s / len(g)


def minimise(f, x):
    from scipy.optimize import leastsq

    return leastsq(f, x, xtol=1e-11, ftol=1e-12, full_output=True)[0]


def step(g, x, s):
    """Minimise gbar' inv(s) gbar."""
    root = np.linalg.inv(np.linalg.cholesky(s))
    return minimise(lambda t: root @ g(t).mean(0), np.asarray(x, float))


def slope(g, x):
    h = 1e-6 * np.maximum(np.abs(x), 1e-2)
    return np.column_stack(
        [(g(x + e).mean(0) - g(x - e).mean(0)) / (2 * e.sum()) for e in np.diag(h)]
    )


def inference(g, x, s_weight, s):
    """Sandwich errors and n gbar' W gbar, with W = inv(s_weight)."""
    rows, d = g(x), slope(g, x)
    wd = np.linalg.solve(s_weight, d)
    b = np.linalg.solve(d.T @ wd, wd.T)
    m = rows.mean(0)
    return np.sqrt(np.diag(b @ s @ b.T) / len(rows)), len(rows) * m @ np.linalg.solve(s_weight, m)


def two_step(g, x, s0, cov=long_run):
    first = step(g, x, s0)
    s = cov(g(first))
    x = step(g, first, s)
    return (x, *inference(g, x, s, cov(g(x))))
