"""Tests that compare criteria under the fit's efficient weight."""

import numbers
from collections.abc import Callable, Sequence

import numpy as np

from gmmjax.base.arrays import Array, Tree, array_module, is_traced, void_unless
from gmmjax.base.compilation import as_jax
from gmmjax.base.errors import EstimationError, InputError, NotIdentifiedError, listing
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.linalg import whiten
from gmmjax.base.status import MEANING, Status, first_status
from gmmjax.base.support import CHI_SQUARED, DERIVATIVES, Support
from gmmjax.calls.binding import BoundModel
from gmmjax.calls.options import require_support
from gmmjax.estimators.estimator import Estimator
from gmmjax.graphs.traced import TracedFunction
from gmmjax.inference import restricted
from gmmjax.inference.restricted import Compared
from gmmjax.inference.variance import small_sample_factor
from gmmjax.inputs.parameters import flat, positions
from gmmjax.model.gmm import GMM
from gmmjax.passes.protocol import Backend
from gmmjax.postestimation.matching import efficient_cov, flattened, open_fit
from gmmjax.results.delta import of_flat, with_jacobian
from gmmjax.results.fit import Fit
from gmmjax.results.hypothesis import Test, as_f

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
    data: Tree,
    fit: Fit,
    restriction: Callable[[Tree], Tree],
    *,
    args: tuple[Tree, ...] = (),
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
    data: Tree,
    fit: Fit,
    restriction: Callable[[Tree], Tree],
    *,
    args: tuple[Tree, ...] = (),
) -> Test:
    """Test ``restriction(theta) == 0`` by n·ḡ'WD(D'WD)⁻¹D'Wḡ at the restricted minimum: χ²(q).

    W is held fixed as in `distance_test`.

    Examples
    --------
    >>> gj.lm_test(model, data, fit, lambda theta: theta["gamma"] - 1).df
    1
    """
    return _test(model, data, fit, restriction, args, "LM", restricted.score_statistic)


def _open(model: GMM, data: Tree, fit: Fit, args: Sequence[Tree], what: str) -> BoundModel:
    require_support(model, Support(what, needs=(DERIVATIVES, CHI_SQUARED)))
    return open_fit(model, data, fit, args, what, also=["small_sample"])


def _result(statistic: Array, count: int, name: str, fit: Fit) -> Test:
    """With `small_sample`, scaled and read as Wald's is."""
    if fit.df is None:
        return as_jax(Test(statistic, count, name))
    xp = array_module(statistic, fit.df)
    nobs, free = xp.asarray(fit.nobs), len(fit.names) - len(fit.conventions.fixed)
    clusters = None if fit.clusters is None else xp.asarray(fit.clusters)
    factor = small_sample_factor(nobs, free, clusters)
    return as_jax(as_f(statistic / factor, count, name, fit.df))


@full_precision()
def _test(
    model: GMM,
    data: Tree,
    fit: Fit,
    restriction: Callable[[Tree], Tree],
    args: Sequence[Tree],
    name: str,
    statistic: Callable[[Estimator, Backend, Array, TracedFunction], Compared],
) -> Test:
    bound = _open(model, data, fit, args, f"The {name} test")
    estimator = bound.estimator
    function = of_flat(restriction, bound.estimator.layout, "restriction")
    recorded = TracedFunction.of(with_jacobian(lambda theta: flat(function(theta))), bound.theta)
    count = recorded.result[0].size
    if count > len(estimator.free):
        raise InputError(
            f"There are {count} restrictions on {len(estimator.free)} free parameters, so some "
            "are redundant or cannot be met. Remove them."
        )

    def compute(backend: Backend, fit: Fit, recorded: TracedFunction) -> Compared:
        cov = efficient_cov(estimator, backend, fit)
        return _unless_singular(statistic(estimator, backend, cov, recorded), cov)

    result = bound.drive(name, compute, flattened(fit), recorded)
    _require_success(result.status, fit, "under the restriction")
    return _result(result.statistic, count, name, fit)


@full_precision()
def c_test(
    model: GMM,
    data: Tree,
    fit: Fit,
    suspect: str | int | Sequence[str | int],
    *,
    args: tuple[Tree, ...] = (),
) -> Test:
    """Test the q moments named or indexed by ``suspect``, given that the others hold: χ²(q).

    The statistic is J less the J of the other moments alone, whose S is a block of the same S,
    so it is never negative.

    Examples
    --------
    >>> gj.c_test(model, data, fit, ["ret_lag1"])
    C: chi2(1) = 9.2414..., p = 0.0024
    """
    bound = _open(model, data, fit, args, "The C test")
    estimator, names = bound.estimator, fit.moment_names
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
        f"{len(trusted)} do not identify the {len(estimator.free)} parameters. Suspect fewer "
        "moments."
    )
    if len(trusted) < len(estimator.free):
        raise NotIdentifiedError(unidentified)

    def compute(backend: Backend, fit: Fit) -> Compared:
        cov = efficient_cov(estimator, backend, fit)
        return _unless_singular(restricted.c_statistic(estimator, backend, cov, trusted), cov)

    result = bound.drive(("C", *trusted), compute, flattened(fit))
    if not is_traced(result.status) and int(result.status) == Status.RANK_DEFICIENT:
        raise NotIdentifiedError(unidentified)
    _require_success(result.status, fit, "without the suspect moments")
    return _result(result.statistic, len(doubted), "C", fit)


def _unless_singular(result: Compared, cov: Array) -> Compared:
    regular = whiten(cov)[1]
    status = first_status((~regular, Status.SINGULAR_COVARIANCE), otherwise=result.status)
    return Compared(void_unless(regular, result.statistic), status)


def _require_success(status: Array, fit: Fit, where: str) -> None:
    if is_traced(status) or int(status) == Status.CONVERGED:
        return
    if int(status) in _REFUSALS:
        raise InputError(_REFUSALS[int(status)])
    raise EstimationError(
        f"The criterion could not be minimised {where}: {MEANING[Status(int(status))]}. The "
        "parameters may be unidentified there; fit.wald and gj.s_test need no minimisation.",
        fit,
    )
