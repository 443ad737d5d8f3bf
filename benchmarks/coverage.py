"""The bootstrap's coverage, size and power, each within three simulation errors of its aim."""

import numpy as np

from benchmarks.designs import bootstrap_study
from benchmarks.timing import main, target

SAMPLES, DRAWS, ROWS = 1000, 999, 400


def bootstrap() -> None:
    margin = np.round(3 * (0.05 * 0.95 / SAMPLES) ** 0.5, 3)
    for dependence in ("rows", "clusters", "blocks"):
        print(f"\n{dependence}: {SAMPLES:,} samples of {ROWS} rows, {DRAWS} draws each")
        found = bootstrap_study(dependence, SAMPLES, DRAWS, ROWS)
        for method, share in found.coverage.items():
            target(f"{dependence}, {method} coverage", share, 0.95 - margin, 0.95 + margin)
        target(f"{dependence}, J's size", found.size, 0.05 - margin, 0.05 + margin)
        target(f"{dependence}, J's power", found.power, least=0.9)


if __name__ == "__main__":
    main(bootstrap)
