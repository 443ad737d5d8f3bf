"""Explain a derivative D that lacks full rank where the solver stopped."""

import numpy as np

from gmmjax.base.arrays import Array, epsilon
from gmmjax.diagnosis.failure import Failure
from gmmjax.diagnosis.singular import dependent_columns, has_full_rank, how_many, unit_columns
from gmmjax.diagnosis.stops import remedy_for_steps, tested_cause
from gmmjax.diagnosis.words import named, point
from gmmjax.graphs.analysis import Roughness
from gmmjax.passes.common import linearize


def unidentified(failure: Failure) -> str:
    jacobian, moved = failure.found.jacobian, failure.found.x != failure.start
    flat = np.sum(jacobian**2, axis=0) == 0
    if (flat & moved).any() and failure.estimator.spec.roughness >= Roughness.STEPS:
        cause = None if failure.estimator.by_values else _plateau(failure, flat & moved)
    else:
        cause = tested_cause(failure)
    if cause or flat.any():
        return cause or _flat(failure, flat)
    at_start = failure.backend.run(linearize, failure.start).jacobian
    if moved.any() and has_full_rank(failure.found.whitener @ at_start):
        return (
            f"The solver stopped {failure.journey}, where the derivatives of the moments are "
            "linearly dependent or vanish, though at the start they are not. No standard error "
            "exists there. Try other starts (gj.multistart), or bounds."
        )
    spread = np.sqrt(np.abs(np.diag(failure.found.moment_cov)))
    balanced = _balanced(jacobian)
    if has_full_rank(balanced) and not failure.found.stages:
        return (
            f"Under the first weight the parameters are not identified at {failure.where}, "
            "though they are under another. The moments' standard deviations run from "
            f"{spread.min():.2g} to {spread.max():.2g}: put them on one scale, use "
            "gj.Instrumented with its 2SLS weight, or give a weight that does not ignore "
            "some of them."
        )
    return _dependent(failure, balanced)


def nowhere_identified(failure: Failure) -> str | None:
    """If the columns of D are dependent at arbitrary points too, as those of a product are."""
    start, end = failure.start, np.asarray(failure.found.x)
    if failure.estimator.by_values or (end == start).all():
        return None
    shares = np.random.default_rng(0).uniform(0.1, 0.9, (3, len(start)))
    points = [*(start + shares[:2] * (end - start)), shares[2] * end / 10, end]
    slopes = [failure.backend.run(linearize, x).jacobian for x in points]
    balanced = [_balanced(slope) for slope in slopes if np.isfinite(slope).all()]
    if len(balanced) < len(points) - 1 or not all(map(_is_exactly_dependent, balanced)):
        return None
    return _dependent(failure, balanced[0])


def _balanced(jacobian: Array) -> np.ndarray:
    return unit_columns(unit_columns(unit_columns(jacobian).T).T)


def _is_exactly_dependent(matrix: np.ndarray) -> bool:
    values = np.linalg.svd(matrix, compute_uv=False)
    return bool(matrix.any(axis=0).all() and values[-1] < epsilon() ** 0.75 * values[0])


def _dependent(failure: Failure, balanced: np.ndarray) -> str:
    dependent, surplus = dependent_columns(balanced)
    which = named(failure.names, dependent)
    return (
        f"The parameters {which} are not separately identified at {failure.where}: their "
        "derivatives are linearly dependent, as when they enter only as a sum or a product, or "
        f"regressors are collinear. Remove or fix {how_many(failure.names, surplus)}. If the "
        "point is far from any plausible value, try another start."
    )


def _plateau(failure: Failure, flat: np.ndarray) -> str:
    return (
        f"The solver stopped {failure.journey}, where the moments no longer depend on "
        f"{named(failure.names, flat)}. Set bounds that keep it where they do, or try other starts "
        "(gj.multistart)."
    )


def _flat(failure: Failure, flat: np.ndarray) -> str:
    which = named(failure.names, flat)
    # A walk by values drifts along a parameter that does nothing.
    x = np.where(flat & failure.estimator.by_values, failure.start, failure.found.x)
    if (x != failure.start)[flat].any():
        return _plateau(failure, flat)
    # Moves of every size, since the units of the parameters are unknown.
    moves = np.outer([s * 10.0**e for e in range(-8, 9) for s in (-1, 1)] + [0], flat)
    seen, where = (
        [failure.backend.run(linearize, x + move) for move in moves],
        point(failure.names, x),
    )
    means = np.array([at.mean for at in seen])
    # Far away, an overflow times zero is NaN.
    unused = flat & ((means == means[-1]) | np.isnan(means)).all()
    if failure.estimator.by_values and not unused.any():
        # A walk that is lost along one parameter may shrink until the others look flat too.
        for i in np.flatnonzero(flat):
            others = moves * (np.arange(len(x)) != i)
            without = [failure.backend.run(linearize, x + move).mean for move in others]
            unused[i] = (means == np.array(without)).all()
    if unused.any():
        return (
            f"The moments do not depend on parameter {named(failure.names, unused)} at {where}. "
            "Remove it, check its spelling, or hold it with fixed=. If a parameter at zero "
            "multiplies it, start elsewhere. If data that are zero do, this sample cannot identify "
            "it."
        )
    if failure.estimator.by_values:
        return f"The moments are flat in {which} around {where}. Start elsewhere."
    slopes = np.array([at.jacobian[:, flat] for at in seen])
    if failure.estimator.spec.roughness > Roughness.POSSIBLE and not np.nan_to_num(slopes).any():
        return (
            f"The derivative of the moments in {which} is zero everywhere it exists. "
            f"{remedy_for_steps(failure)}"
        )
    return (
        f"The derivative of the moments in {which} is zero at the start, and where the solver "
        f"stopped ({failure.where}), though the moments depend on it further away. Start elsewhere."
    )
