"""An ordinary script, in gmmjax or in SciPy by hand. Its last line is the answer.

One Euler sample gets a fit, a Wald test, a refit without its first 20 rows and 999 bootstrap
draws. Then 1,000 fresh samples are fitted.
"""

import sys

import numpy as np

from benchmarks import peers
from benchmarks.workloads import START, euler_samples, pick, pricing_error

samples = euler_samples(1000)
data = pick(samples, 0)
later = pick(data, slice(20, None))

if sys.argv[1] == "gmmjax":
    import gmmjax as gj

    model = gj.GMM(gj.Instrumented(pricing_error, "z"))
    fit = model.fit(data, START)
    print(fit.summary())
    gamma, wald = fit.params["gamma"], fit.wald(lambda theta: theta["gamma"] - 1).statistic
    refit = model.fit(later, START).params["gamma"]
    draws = gj.bootstrap(model, data, fit, draws=999, seed=0).params["gamma"]
    study = gj.fit_many(model, samples, START).params["gamma"]
else:
    _, gamma, _, error, _ = peers.scipy_euler(data)
    wald, refit = ((gamma - 1) / error) ** 2, peers.scipy_euler(later)[1]
    resamples = np.random.default_rng(0).integers(500, size=(999, 500))
    draws = np.array([peers.scipy_euler(pick(data, rows))[1] for rows in resamples])
    study = np.array([peers.scipy_euler(pick(samples, i))[1] for i in range(1000)])

print(*map(float, (gamma, wald, refit, study.mean(), draws.std())))
