"""Code cannot be hashed from one process to the next, so compare what it computes."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from gmmjax.base.arrays import Array, epsilon
from gmmjax.base.linalg import diagonal
from gmmjax.results.fit import Fit
from gmmjax.runner.job import Arrays
from gmmjax.runner.runner import Runner
from gmmjax.solvers.gauss_newton import GaussNewton
from gmmjax.solvers.problem import tolerance

_RECOMPUTED = 8
# Two runs agree to one tolerance, and what follows from an estimate may magnify that.
_TOLERANCES = 100
_MOST_SLACK = 0.5
_NUDGES = 6


def agree_with_refits(runner: Runner, kept: Arrays) -> bool:
    """Whether some of the kept replications come out again, but for rounding and the tolerance."""
    succeeded = np.flatnonzero(kept["status"] == 0)
    pool = succeeded if len(succeeded) else np.arange(len(kept["status"]))
    indices = np.unique(pool[np.linspace(0, len(pool) - 1, _RECOMPUTED).astype(int)])
    old = jax.tree.map(lambda leaf: leaf[indices].astype(float), kept)
    chunk = runner.job.chunk(0, indices[-1] + 1).take(indices)
    tol = max(runner.estimator.conventions.tol, tolerance(GaussNewton()))
    slack = min(_TOLERANCES * tol, _MOST_SLACK)

    def refit(seed: int | None = None) -> Arrays:
        nudge = None if seed is None else partial(_nudged, slack, np.random.default_rng(seed))
        return runner.arrays_of([a.astype(float) for a in runner.refit(chunk, nudge)])

    new = refit()
    allowed = jax.tree.map(lambda leaf: slack * (1 + np.abs(leaf)), new)
    # A failure may take another turn under other rounding, so only success is compared.
    for arrays in (old, new):
        arrays["status"] = np.minimum(arrays["status"], 1)
    allowed["status"] = np.zeros(len(indices))
    if "params" in new:
        allowed["params"] = allowed["std_errors"] = slack * new["std_errors"]
    if "bootstrap" in new:
        # One draw more or less, on the edge of failing, moves a quantile by a rank.
        errors = new["std_errors"].max(axis=1)
        allowed["bootstrap"] = jax.tree.map(partial(_by_a_rank, errors), new["bootstrap"])
        allowed["bootstrap"]["failed"] = np.inf + errors
    if new.get("statistics") is not None:
        # A statistic may be pure rounding, so its own size or spread is no scale for it.
        nudged = (refit(seed)["statistics"] for seed in range(_NUDGES))
        allowed["statistics"] = jax.tree.map(_reach, new["statistics"], *nudged)
    return all(jax.tree.leaves(jax.tree.map(_within, old, new, allowed)))


def _by_a_rank(errors: np.ndarray, leaf: np.ndarray) -> np.ndarray:
    scale = errors.reshape(-1, *[1] * (leaf.ndim - 1)) if leaf.ndim > 2 else 1 + np.abs(leaf)
    return np.broadcast_to(0.25 * scale, leaf.shape)


def _within(old: np.ndarray, new: np.ndarray, allowed: np.ndarray) -> bool:
    margin = np.nan_to_num(allowed) + 100 * epsilon()
    return bool(np.isclose(old, new, rtol=epsilon() ** 0.5, atol=margin, equal_nan=True).all())


def _reach(value: np.ndarray, *nudged: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(np.array(nudged) - value)).max(axis=0)


def _nudged(slack: float, random: np.random.Generator, fit: Fit) -> Fit:
    """The fits, with every number moved by as much as two runs may differ."""

    def moved(value: Array, scale: Array) -> Array:
        return value + slack * scale * random.choice([-1, 1], value.shape)

    with np.errstate(all="ignore"):
        rough = jax.tree.map(lambda a: moved(a, np.abs(a)) if a.dtype.kind == "f" else a, fit)
        errors = {n: moved(getattr(fit, n), fit.std_errors) for n in ("params", "first_step")}
        return replace(
            rough,
            **errors,
            last_iterate=errors["params"],
            moments=moved(fit.moments, (np.abs(diagonal(fit.moment_cov)) / fit.nobs) ** 0.5),
            steps=fit.steps + random.choice([-1, 1]) * (2 + fit.steps // 2),
        )
