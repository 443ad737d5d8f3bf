"""Tests that compare criteria under the fit's efficient weight."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Tree, is_traced
from gmmjax.base.cache import ByIdentity
from gmmjax.base.errors import EstimationError, InputError, listing
from gmmjax.base.linalg import whiten
from gmmjax.base.status import MEANING, Status, first_status
from gmmjax.inference import restricted
from gmmjax.inputs.parameters import flat, positions
from gmmjax.model.delta import of_flat
from gmmjax.model.fit import Fit
from gmmjax.model.fitted import efficient_cov, open_fit, run
from gmmjax.model.gmm import GMM
from gmmjax.model.hypothesis import Test

_REFUSALS = {
    restricted.REDUNDANT: "A restriction is redundant: it repeats the others, involves no free "
    "parameter, or has a zero or non-finite derivative at the estimate. Remove or restate it.",
    restricted.UNREACHABLE: "The restriction cannot be met: no parameters that satisfy it were "
    "found from the estimate. Check its signs and constants.",
    restricted.OUT_OF_BOUNDS: "The restriction cannot be met within the model's bounds at its "
    "minimum. Widen the bounds, or change the restriction.",
    Status.SINGULAR_COVARIANCE: "This test needs the efficient weight, and S is singular at the "
    "estimate. Use fewer moments, or fit.wald.",
}


def distance_test(
    model: GMM,
    data: Any,
    fit: Fit,
    restriction: Callable[[Tree], Tree],
    *,
    args: tuple[Any, ...] = (),
) -> Test:
    """Test ``restriction(theta) == 0`` by the rise in min n·ḡ'Wḡ that it causes: χ²(q).

    Both criteria are minimised under one efficient W: the fit's, or S(θ̂)⁻¹ after one step.
    Unlike Wald's, the statistic does not depend on how the q restrictions are written.

    Examples
    --------
    >>> gj.distance_test(model, data, fit, lambda theta: theta["gamma"] - 1).df
    1
    """
    return _test(model, data, fit, restriction, args, "Distance", restricted.distance_statistic)


def lm_test(
    model: GMM,
    data: Any,
    fit: Fit,
    restriction: Callable[[Tree], Tree],
    *,
    args: tuple[Any, ...] = (),
) -> Test:
    """Test ``restriction(theta) == 0`` by n·ḡ'WD(D'WD)⁻¹D'Wḡ at the restricted minimum: χ²(q).

    W is held fixed as in `distance_test`.

    Examples
    --------
    >>> gj.lm_test(model, data, fit, lambda theta: theta["gamma"] - 1).df
    1
    """
    return _test(model, data, fit, restriction, args, "LM", restricted.score_statistic)


def _test(
    model: GMM, data: Any, fit: Fit, restriction: Any, args: Any, name: str, statistic: Any
) -> Test:
    call = open_fit(model, data, fit, args, f"The {name} test")
    plan = call.prepared.plan
    function = of_flat(restriction, call.prepared.estimator.layout, "restriction")
    closed = jax.make_jaxpr(lambda theta: flat(function(theta)))(call.theta)
    (count,), jaxpr = closed.out_avals[0].shape, closed.jaxpr
    if count > len(plan.free):
        raise InputError(
            f"There are {count} restrictions on {len(plan.free)} free parameters, so some are "
            "redundant or cannot be met. Remove them."
        )

    def compute(sample: Any, theta: jax.Array, fit: Fit, constants: Any) -> restricted.Compared:
        white, regular = whiten(efficient_cov(plan, sample, theta, fit))

        def of_free(x: jax.Array) -> Any:
            return jax.core.eval_jaxpr(jaxpr, constants, plan.embed(x, theta))[0]

        result = statistic(plan, plan.kernel(sample, theta), white, plan.select(theta), of_free)
        return _unless_singular(result, regular)

    # The text of the trace is in the key, so a restriction that reads a changed global is seen.
    key = (name, ByIdentity(restriction), str(jaxpr))
    result = run(call, key, compute, fit, list(closed.consts))
    _require_success(result.status, fit, "under the restriction")
    return Test(result.statistic, count, name)


def c_test(
    model: GMM,
    data: Any,
    fit: Fit,
    suspect: str | int | Sequence[str | int],
    *,
    args: tuple[Any, ...] = (),
) -> Test:
    """Test the q moments named or indexed by ``suspect``, given that the others hold: χ²(q).

    The statistic is J less the J of the other moments alone, whose S is a block of the same S,
    so it is never negative.

    Examples
    --------
    >>> gj.c_test(model, data, fit, ["ret_lag1"])
    C: chi2(1) = 9.2414..., p = 0.0024
    """
    call = open_fit(model, data, fit, args, "The C test")
    plan, names = call.prepared.plan, fit.moment_names
    doubted = set()
    for item in [suspect] if isinstance(suspect, str | numbers.Integral) else list(suspect):  # type: ignore[arg-type]
        if isinstance(item, str):
            doubted.update(positions([item], names, "moment"))
        elif np.asarray(item).dtype.kind in "iu" and -len(names) <= item < len(names):
            doubted.add(int(item) % len(names))
        else:
            raise InputError(
                f"suspect takes the moments' names or their indices, 0 to {len(names) - 1}; got "
                f"{item!r}."
            )
    trusted = np.array([i for i in range(len(names)) if i not in doubted])
    if not doubted:
        raise InputError(f"suspect is empty. Name some of the moments: {listing(names)}.")
    unidentified = (
        f"Without the suspect moments {listing(names[i] for i in sorted(doubted))}, the other "
        f"{len(trusted)} do not identify the {len(plan.free)} parameters. Suspect fewer moments."
    )
    if len(trusted) < len(plan.free):
        raise InputError(unidentified)

    def compute(sample: Any, theta: jax.Array, fit: Fit) -> restricted.Compared:
        cov = efficient_cov(plan, sample, theta, fit)
        white, regular = whiten(cov)
        kernel, x = plan.kernel(sample, theta), plan.select(theta)
        return _unless_singular(
            restricted.c_statistic(plan, kernel, white, cov, x, trusted), regular
        )

    result = run(call, ("C", *trusted), compute, fit)
    if not is_traced(result.status) and result.status == Status.RANK_DEFICIENT:
        raise InputError(unidentified)
    _require_success(result.status, fit, "without the suspect moments")
    return Test(result.statistic, len(doubted), "C")


def _unless_singular(result: restricted.Compared, regular: jax.Array) -> restricted.Compared:
    status = first_status((~regular, Status.SINGULAR_COVARIANCE), otherwise=result.status)
    return restricted.Compared(jnp.where(regular, result.statistic, jnp.nan), status)


def _require_success(status: Any, fit: Fit, where: str) -> None:
    if is_traced(status) or status == Status.CONVERGED:
        return
    if int(status) in _REFUSALS:
        raise InputError(_REFUSALS[int(status)])
    raise EstimationError(
        f"The criterion could not be minimised {where}: {MEANING[Status(int(status))]}. The "
        "parameters may be unidentified there; fit.wald and gj.s_test need no minimisation.",
        fit,
    )
