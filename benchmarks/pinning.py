"""Keep this process on one core. It must run before NumPy or JAX is imported and counts them."""

import os
import sys


def pin_to_one_core() -> None:
    if not hasattr(os, "sched_setaffinity"):
        print("\nThis system cannot pin a process to one core.")
        sys.exit()
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
