"""How a fit ended. The algebra returns the number; the host explains it."""

import enum

import numpy as np

from gmmjax.base.arrays import Array, Mask, array_module, where


class Status(enum.IntEnum):
    """The outcome of a fit. ``fit.status`` is an integer array that compares with the members.

    Examples
    --------
    >>> gj.Status(0).name
    'CONVERGED'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NOT_A_MINIMUM = 3
    INVALID_DATA = 4
    NONFINITE_MOMENTS = 5
    NONFINITE_JACOBIAN = 6
    INVALID_WEIGHT = 7
    SINGULAR_COVARIANCE = 8
    RANK_DEFICIENT = 9
    CYCLING = 10
    OUTSIDE_HULL = 11
    NOT_SMOOTH = 12


MEANING = {
    Status.CONVERGED: "every step ended at a verified minimum",
    Status.MAX_STEPS: "the solver ran out of steps",
    Status.STALLED: "the solver could make no progress, away from a minimum",
    Status.NOT_A_MINIMUM: "the solver stopped at a saddle point or a maximum",
    Status.INVALID_DATA: "the data hold missing or infinite values, or negative weights",
    Status.NONFINITE_MOMENTS: "the moments are not finite at the start",
    Status.NONFINITE_JACOBIAN: "the derivative of the moments is not finite at the start",
    Status.INVALID_WEIGHT: "the first weight is invalid, or the instruments are collinear",
    Status.SINGULAR_COVARIANCE: "the covariance S of the moments is not positive definite",
    Status.RANK_DEFICIENT: "the moments do not identify the parameters where the solver stopped",
    Status.CYCLING: "iterated GMM does not settle on one point",
    Status.OUTSIDE_HULL: "zero is outside the convex hull of the moments",
    Status.NOT_SMOOTH: "the moments jump as the parameters move",
}

RUNNING = -1


def first_status(*cases: tuple[Mask, Array | int], otherwise: Array | int = 0) -> Array:
    """The status of the first (condition, status) pair whose condition holds, or `CONVERGED`."""
    status = _as_code(otherwise)
    for condition, value in reversed(cases):
        status = where(condition, _as_code(value), status)
    return status


def _as_code(status: Array | int) -> Array:
    return array_module(status).asarray(status, np.int32)
