"""A researcher's whole script, in gmmjax or in statsmodels. Its last line is the answer."""

import sys
from pathlib import Path

import numpy as np

TABLE = Path(__file__).parents[1] / "gmmjax" / "datasets" / "us_consumption.csv"
table = np.genfromtxt(TABLE, delimiter=",", names=True)
growth, ret = table["growth"][1:], table["ret"][1:]
z = np.column_stack([np.ones(len(ret)), table["growth"][:-1], table["ret"][:-1]])

if sys.argv[1] == "gmmjax":
    import gmmjax as gj

    euler = gj.Instrumented(lambda t, obs: t[0] * obs["growth"] ** -t[1] * obs["ret"] - 1, "z")
    fit = gj.GMM(euler, cov=gj.Robust(center=False)).fit(
        {"growth": growth, "ret": ret, "z": z}, np.ones(2)
    )
    print(fit.summary())
    print(*np.asarray(fit.params), *np.asarray(fit.std_errors), fit.j_test.statistic)
else:
    from statsmodels.sandbox.regression.gmm import NonlinearIVGMM

    exog, weight = np.column_stack([growth, ret]), z.T @ z / len(z)
    model = NonlinearIVGMM(np.ones(len(z)), exog, z, lambda t, x: t[0] * x[:, 0] ** -t[1] * x[:, 1])
    tight = {"disp": 0, "gtol": 1e-10}
    fit = model.fit(np.ones(2), 2, weight, wargs={"centered": False}, optim_args=tight)
    print(fit.summary())
    print(*fit.params, *fit.bse, fit.jtest()[0])
