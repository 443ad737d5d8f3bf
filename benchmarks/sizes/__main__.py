"""`python -m benchmarks.sizes [JOB ...]`: processor time for a fit, on one core, once compiled.

"first call" is what the first call adds. Both sides must first give one estimate on one sample.
"""

from benchmarks.pinning import pin_to_one_core

pin_to_one_core()

import sys
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np
from scipy.stats import gmean

from benchmarks.sizes.jobs import JOBS, Comparison
from benchmarks.timing import chosen, report_missed, target


def seconds(run: Callable[[int], object], count: int) -> float:
    began = time.process_time()
    run(count)
    return time.process_time() - began


def times_faster(name: str, job: Comparison) -> float:
    estimate = np.hstack(jax.tree.leaves(job.model.fit(job.data, job.start).params))
    if not np.allclose(estimate, job.by_hand(job.data), rtol=1e-4):
        sys.exit(f"gmmjax and the loop disagree on {name}.")
    many, few = job.counts
    first = seconds(job.ours, many)
    if not job.ours(many).converged.mean() > 0.98:
        sys.exit(f"Too many fits fail in {name}.")
    turns = [(seconds(job.ours, many), seconds(job.loop, few)) for _ in range(3)]
    ours, loop = np.median(turns, axis=0) / job.counts
    cells = f"{ours * 1e6:9.0f} µs{loop * 1e6:9.0f} µs{loop / ours:14.1f}"
    print(f"  {name:24}{cells}{first - ours * many:+10.1f} s", flush=True)
    return loop / ours


if __name__ == "__main__":
    # The portfolios have many moments for their length, as such papers do.
    warnings.filterwarnings("ignore", "S is worth about")
    names = chosen(JOBS)
    heading = f"{'gmmjax':>12}{'the loop':>12}{'times faster':>14}{'first call':>12}"
    print(f"\n{'One fit of many':26}{heading}")
    ratios = [times_faster(name, JOBS[name]()) for name in names]
    target("times faster than the loop, geometric mean", gmean(ratios), least=3.5)
    target("times faster than the loop, worst job", min(ratios), least=1.5)
    report_missed()
