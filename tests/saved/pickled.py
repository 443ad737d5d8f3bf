"""What v2-objects.pickle holds. Run under a release, this file pickles that release's objects."""

import itertools
import pickle
import sys

import jax
import numpy as np

import gmmjax as gj
from tests.common import IV, ZERO, iv_data, linear_error

DATA = iv_data(n=60)


def simulate(key):
    return DATA | {"y": DATA["y"] + jax.random.normal(key, (60,))}


def covariances():
    widths = [{}, {"lags": 0}, {"lags": 3}]
    widths += [{"bandwidth": b} for b in (2.5, 4, "andrews", "newey-west")]
    kernels, flags = ("bartlett", "parzen", "quadratic-spectral"), (True, False)
    return [
        *(
            gj.HAC(kernel=kernel, prewhite=prewhite, center=center, **width)
            for width, kernel, prewhite, center in itertools.product(widths, kernels, flags, flags)
        ),
        *(gj.HAC(lags=2, kernel=kernel) for kernel in ("truncated", "tukey-hanning")),
        *(gj.Robust(center=center) for center in flags),
        *(gj.Cluster(by, center=c) for by in ("group", 3, ["a, from b", "year"]) for c in flags),
        *(gj.EWC(), gj.EWC(terms=9), gj.Homoskedastic(), gj.KnownOmega(np.ones(60))),
    ]


def objects():
    model = gj.GMM(IV, cov=gj.HAC(), solver=gj.GaussNewton(max_steps=50))
    fit, runs = model.fit(DATA, ZERO), {"seed": 0, "progress": False}
    plain = gj.GMM(IV, method="el")
    tilted = plain.fit(DATA, ZERO)
    firm, year = np.indices((40, 4)).reshape(2, -1)
    y = np.random.default_rng(0).normal(size=(40, 4)).cumsum(axis=1).ravel()
    long = {"y": y, "firm": firm, "year": year}
    panel = gj.models.DynamicPanel(long, "y", unit="firm", time="year", system=True)
    results = {
        "fit": fit,
        "test": fit.j_test,
        "delta": fit.moment_table(),
        "stability": gj.stability_test(model, DATA, fit),
        "identification": gj.identification(model, DATA, fit),
        "influence": gj.influence(plain, DATA, tilted),
        "tilting": gj.tilting(plain, DATA, tilted),
        "bootstrap": gj.bootstrap(model, DATA, fit, draws=9, **runs),
        "study": gj.monte_carlo(model, simulate, ZERO, reps=5, **runs),
        "nested": gj.monte_carlo(gj.GMM(IV), simulate, ZERO, reps=3, bootstrap_draws=19, **runs),
        "multistart": gj.multistart(model, DATA, np.eye(2)),
        "set": gj.confidence_set(model, DATA, fit, {"theta[1]": np.linspace(0, 1, 4)}),
        "panel": panel.fit(),
        "signed": panel.ar_test(panel.fit(), 1),
    }
    return {
        "results": results,
        "shown": {name: repr(result) for name, result in results.items()},
        "model": model,
        "panel": (panel.model, panel.data, panel.start),  # the release could not pickle the whole
        "covariances": [(cov, cov.describe()) for cov in covariances()],
        "solvers": [gj.GaussNewton(), gj.DerivativeFree()],
        "schemes": [gj.Rows(), gj.Blocks(4), gj.Clusters("group"), gj.Multiplier()],
        "parametric": gj.Parametric(simulate),
        "forms": [
            IV,
            gj.Vectorized(linear_error),
            gj.Aggregate(linear_error),
            gj.Simulated(linear_error, linear_error),
            gj.MinimumDistance(linear_error),
        ],
    }


if __name__ == "__main__":
    from tests.saved import pickled

    with open(sys.argv[1], "wb") as file:
        pickle.dump(pickled.objects(), file, protocol=4)
