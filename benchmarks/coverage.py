"""The coverage and size of the bootstrap, by nested studies, and of the tests for time series."""

from functools import partial

import numpy as np

import gmmjax as gj
from benchmarks.timing import main, target
from tests import designs
from tests.designs import COMMON_MEAN, LINEAR_IV, TRUTH, rejections, three_series

SAMPLES, DRAWS, ROWS = 1000, 999, 400
METHODS = ("studentized", "symmetric", "percentile")
# Three simulation errors.
MARGIN = np.round(3 * (0.05 * 0.95 / SAMPLES) ** 0.5, 3)

CASES = {
    "rows": ("rows", gj.Robust()),
    "clusters": ("clusters", gj.Cluster("group")),
    "blocks, bandwidth 3": ("blocks", gj.HAC(lags=2)),
    "blocks, bandwidth 8": ("blocks", gj.HAC(lags=7)),
    "blocks, bandwidth 25": ("blocks", gj.HAC(lags=24)),
}


def bootstrap() -> None:
    """Blocks have their default length, which lies between the bandwidths."""
    for name, (dependence, cov) in CASES.items():
        simulate = partial(designs.linear_iv, n=ROWS, dependence=dependence)
        run = partial(gj.monte_carlo, gj.GMM(LINEAR_IV, cov=cov), simulate, TRUTH, seed=0)
        study = run(reps=SAMPLES, bootstrap_draws=DRAWS)
        missed, size = rejections(study, TRUTH)
        print(f"\n{name}: {SAMPLES:,} samples of {ROWS} rows, {DRAWS} draws each; {study.scheme}")
        print(f"  asymptotic coverage {1 - missed:.3f}, and J's size {size:.3f}")
        for method in METHODS:
            share = study.bootstrap_coverage(TRUTH, method=method)[1]
            target(f"{name}, {method} coverage", share, 0.95 - MARGIN, 0.95 + MARGIN)
        target(f"{name}, J's size", study.bootstrap_j_rejection(), 0.05 - MARGIN, 0.05 + MARGIN)
        false = run(reps=SAMPLES // 5, bootstrap_draws=199, simulate_args=(0.5, 0.5))
        target(f"{name}, J's power", false.bootstrap_j_rejection(), least=0.9)


def series() -> None:
    print("\nOne mean for three AR(1) series of 200 rows: how often t and J reject at 5%")
    for cov in (gj.HAC(lags=4), gj.HAC(), gj.EWC()):
        run = partial(gj.monte_carlo, gj.GMM(COMMON_MEAN, cov=cov), three_series, 0.0, seed=0)
        t, j = rejections(run(reps=20_000), 0.0)
        print(f"  {cov.describe():62}t {t:.3f}  J {j:.3f}")
        if isinstance(cov, gj.EWC):
            target("t's size under EWC", t, 0.03, 0.08)
            target("J's size under EWC", j, 0.03, 0.08)
        study = run(reps=2000, bootstrap_draws=299)
        t = 1 - study.bootstrap_coverage(0.0, method="symmetric")
        length = study.scheme.partition(" (")[0]
        print(
            f"    {'bootstrapped by ' + length:60}t {t:.3f}  J {study.bootstrap_j_rejection():.3f}"
        )


if __name__ == "__main__":
    main(bootstrap, series)
