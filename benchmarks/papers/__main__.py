"""`python -m benchmarks.papers [SCRIPT ...]`: each script's wall time over its SciPy twin's.

Every run is a new process, so the times include importing and compiling.
"""

import sys
import time

import numpy as np
from scipy.stats import gmean

from benchmarks.timing import chosen, compile_bytecode, last_line, report_missed, target

SCRIPTS = (
    "campbell_cochrane",
    "ckls",
    "hansen_singleton",
    "hhy_monte_carlo",
    "household_euler",
    "stochastic_volatility",
    "stock_wright",
)
TURNS, ENOUGH_SECONDS = 3, 40


def run(script: str, side: str, **variables: str) -> tuple[float, np.ndarray]:
    """The seconds that one side takes, and its answer."""
    began = time.perf_counter()
    answer = last_line(f"papers.{script}", side, **variables)
    return time.perf_counter() - began, np.array(answer.split(), float)


def time_over_scipys(script: str) -> float:
    turns: list[tuple[float, float]] = []
    while len(turns) < TURNS and np.sum(turns) < ENOUGH_SECONDS:
        ours, our_answer = run(script, "gmmjax")
        # SciPy is quickest with one BLAS thread.
        theirs, their_answer = run(script, "scipy", OPENBLAS_NUM_THREADS="1")
        if not np.allclose(our_answer, their_answer, rtol=2e-3):
            sys.exit(f"The two sides of {script} disagree: {our_answer} and {their_answer}.")
        turns.append((ours, theirs))
    ours, theirs = np.median(turns, axis=0)
    print(f"  {script:24}{ours:8.1f} s{theirs:8.1f} s{ours / theirs:8.2f}", flush=True)
    return ours / theirs


if __name__ == "__main__":
    scripts = chosen(SCRIPTS)
    compile_bytecode()
    print(f"\n{'Whole scripts':26}{'gmmjax':>10}{'SciPy':>10}{'ratio':>8}")
    ratios = [time_over_scipys(script) for script in scripts]
    target("time over SciPy's, geometric mean", gmean(ratios), most=1)
    target("time over SciPy's, worst script", max(ratios), most=2)
    report_missed()
