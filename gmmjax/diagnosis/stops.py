"""Explain why the solver stopped short of a verified minimum. A cause is named only if tested."""

import numpy as np

from gmmjax.base.arrays import epsilon
from gmmjax.base.errors import counted, listing
from gmmjax.diagnosis.failure import Failure
from gmmjax.diagnosis.landscape import FURTHER
from gmmjax.diagnosis.not_finite import undefined_operation
from gmmjax.diagnosis.words import named
from gmmjax.estimators.smoothness import reaches, rough_parameters
from gmmjax.graphs.analysis import Roughness, searches_inside
from gmmjax.passes.common import linearize, long_run_at
from gmmjax.report.tables import number
from gmmjax.solvers.first_order import Optax

_RAN_OFF = (
    "If no finite value satisfies the moments, check their signs, and whether a regressor predicts "
    "the outcome perfectly. Otherwise try other starts (gj.multistart), or bounds."
)
_OTHER_STARTS = (
    "Try other starts (gj.multistart). gj.plot.criterion shows the criterion near there."
)
_SMOOTH = (
    "A step, such as an indicator or a discrete choice, has no useful derivative. Smooth it: "
    "replace (a < b) by jax.nn.sigmoid((b - a) / h) for a small h, and argmax by softmax."
)
_BISECTION = (
    "The parameters enter a loop that compares. If it is a bisection or another search for a root, "
    "its result is smooth but its automatic derivative is not: wrap it in jax.lax.custom_root, "
    "which differentiates the equation instead. "
)


def ran_off(failure: Failure) -> str | None:
    landscape = failure.landscape
    if not (gone := landscape.ran_off).any():
        return None
    return (
        f"Parameter{'s' * int(gone.sum() > 1)} {named(failure.names, gone)} ran off: the solver "
        f"stopped {failure.journey}, and the criterion does not rise again within {FURTHER} times "
        f"that distance. {_after_two_steps(failure) or _RAN_OFF}"
    )


def _after_two_steps(failure: Failure) -> str | None:
    """The remedy for CUE, EL or ET, which start from the two-step estimate."""
    if not failure.landscape.refining:
        return None
    estimator, backend, found = failure.estimator, failure.backend, failure.found
    first = long_run_at(
        backend, estimator.cov, found.first, backend.run(linearize, found.first).mean
    )
    growth = np.median(np.diag(found.moment_cov) / np.diag(first.cov))
    cause = (
        f" The moments' variances are {number(growth, 2)} times those of the first step, and the "
        "criterion can fall as S grows, when instruments are weak or the model is false."
    )
    return (
        f"The two-step estimate converged, and {estimator.method.upper()} left from there."
        f'{cause * bool(growth > 10)} Set bounds, use method="two-step", or report '
        "gj.confidence_set, which needs no minimum and takes this failed fit."
    )


def turning_point(failure: Failure) -> str | None:
    if (j := failure.landscape.turning) is None:
        return None
    name, found = failure.names[j], failure.found
    if not failure.estimator.exactly_identified:
        return (
            f"The criterion has a minimum at {failure.where}, where the moments turn back in "
            f"{name!r}, as they do in a standard deviation that is zero. Their derivative gives no "
            "standard error there. Hold that parameter with fixed=, or try other starts "
            "(gj.multistart)."
        )
    missed = int(np.abs(failure.landscape.here.residual).argmax())
    return (
        f"The moments have no root near {failure.where}: there they come closest to zero without "
        f"reaching it ({failure.moments[missed]!r} is {number(found.mean[missed], 3)}), and turn "
        f"back as {name!r} moves on. Such a point has no standard error. Other starts "
        "(gj.multistart) may find a root. If there is none, report gj.confidence_set, which needs "
        "no estimate and takes this failed fit."
    )


def _edge(failure: Failure) -> str | None:
    if (beyond := failure.landscape.beyond_edge) is None:
        return None
    bound = failure.bound
    operation = undefined_operation(bound, failure.estimator.embed(beyond, bound.theta))
    return (
        f"The solver stopped {failure.journey}, at the edge of the moments' domain: the criterion "
        "falls towards values at which they are not finite"
        f"{f', because of {operation}' if operation else ''}. Set bounds just inside the edge, or "
        "try other starts (gj.multistart)."
    )


def _kink(failure: Failure) -> str | None:
    """Whether D changes across the point far more than it does just beside it."""
    estimator, backend = failure.estimator, failure.backend
    if estimator.by_values or estimator.spec.roughness < Roughness.STEPS:
        return None
    for move in np.diag(epsilon() ** 0.3 * reaches(backend, failure.found)):
        low, high, further = (
            backend.run(linearize, failure.found.x + share * move).jacobian for share in (-1, 1, 3)
        )
        size = np.abs(high).max(axis=1, keepdims=True)
        if (np.abs(high - low) > 100 * np.abs(further - high) + epsilon() ** 0.5 * size).any():
            return (
                f"The solver stopped {failure.journey}, on a kink: the derivative of the moments "
                "jumps there, as that of a quantile, abs or maximum does. Use "
                f"{_by_values(failure)}"
            )
    return None


def tested_cause(failure: Failure) -> str | None:
    return _edge(failure) or ran_off(failure) or turning_point(failure)


def out_of_steps(failure: Failure) -> str:
    if cause := tested_cause(failure) or _kink(failure):
        return cause
    solver = failure.estimator.solver
    steps = counted(solver.max_steps, "step")
    seen = f"The solver did not converge in {steps}; it stopped {failure.journey}."
    if isinstance(solver, Optax):
        return f"{seen} Raise max_steps, change the learning rate, or use gj.GaussNewton()."
    if remedy := _after_two_steps(failure):
        return f"{seen} {remedy} If it was merely slow, raise max_steps."
    if failure.estimator.by_values or failure.landscape.still_falls:
        return (
            f"{seen} Start again from the exception's .fit.last_iterate with a larger max_steps, "
            "or try other starts (gj.multistart)."
        )
    return f"{seen} No Gauss-Newton step lowers the criterion there. {_OTHER_STARTS}"


def stalled(failure: Failure) -> str:
    return (
        tested_cause(failure)
        or _kink(failure)
        or (
            f"The solver did not converge: it stopped making progress {failure.journey}, and that "
            f"is not a verified minimum. {_after_two_steps(failure) or _OTHER_STARTS}"
        )
    )


def saddle(failure: Failure) -> str:
    return (
        tested_cause(failure)
        or _kink(failure)
        or (
            f"The solver stopped {failure.journey}, where the gradient is zero but the curvature "
            "of the criterion is not that of a minimum. Start elsewhere."
        )
    )


def jumps(failure: Failure) -> str:
    suspicion = failure.estimator.spec.roughness
    jumping = rough_parameters(failure.backend, failure.found, suspicion, np.array(True))
    which = named(failure.names, jumping) or listing(failure.names)
    if suspicion == Roughness.ORDER:
        return (
            f"The moments have kinks or jumps as {which} moves near {failure.where}: the slope of "
            f"a quantile is that of a single observation. Use {_by_values(failure)}"
        )
    return (
        f"The moments jump as {which} moves near {failure.where}, unseen by their derivative. "
        f"{remedy_for_steps(failure)}"
    )


def remedy_for_steps(failure: Failure) -> str:
    part = failure.estimator.spec.parts["moments"]
    search = _BISECTION * searches_inside(part.graph, part.theta)
    return f"{search}{_SMOOTH} Or use {_by_values(failure)}"


def _by_values(failure: Failure) -> str:
    stepwise = failure.estimator.method in ("one-step", "two-step", "iterated")
    method = "" if stepwise else ' with method="two-step"'
    return f"solver=gj.DerivativeFree(){method}, which works from values."
