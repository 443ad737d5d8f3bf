"""Refuse, when the model is built, any option that is unknown or cannot be honoured."""

from collections.abc import Callable, Hashable, Sequence
from typing import Protocol, cast

import numpy as np

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.cache import Cache
from gmmjax.base.errors import InputError, require_choice, require_flag
from gmmjax.covariance.hac import HAC
from gmmjax.covariance.independent import Cluster, Robust
from gmmjax.covariance.protocol import Covariance, Custom, UsersCovariance
from gmmjax.covariance.structured import Given, Homoskedastic, KnownOmega
from gmmjax.estimators.plan import METHODS, TILTED
from gmmjax.inference.variance import VARIANCES
from gmmjax.inputs.matrices import checked_symmetric
from gmmjax.moments.forms import Instrumented, MinimumDistance, Moments, Simulated, Vectorized
from gmmjax.solvers.first_order import Optax, is_optimiser
from gmmjax.solvers.gauss_newton import GaussNewton
from gmmjax.solvers.problem import Solver

Weight = str | Array | Callable[[Tree], Array]


class Model(Protocol):
    """A `GMM`, as the parts below it see it."""

    @property
    def moments(self) -> Moments: ...
    @property
    def method(self) -> str: ...
    @property
    def weight(self) -> Weight | None: ...
    @property
    def cov(self) -> Covariance | UsersCovariance: ...
    @property
    def vcov(self) -> str: ...
    @property
    def solver(self) -> Solver | None: ...
    @property
    def bounds(self) -> tuple[Tree, Tree] | None: ...
    @property
    def fixed(self) -> Sequence[str]: ...
    @property
    def obs_weights(self) -> Hashable | None: ...
    @property
    def missing(self) -> str: ...
    @property
    def small_sample(self) -> bool: ...
    @property
    def _cache(self) -> Cache: ...


def checked_weight(weight: Weight | None, moments: Moments) -> Weight:
    if weight is None:
        return "2sls" if isinstance(moments, Instrumented) else "identity"
    if callable(weight):
        return weight
    if not isinstance(weight, str):
        shape = np.shape(weight)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(
                'weight must be "identity", "2sls", a square matrix with a row for each moment, or '
                f"a function of the data; got shape {shape}. For a diagonal, use np.diag."
            )
        return checked_symmetric(weight, "weight", definite=False)
    structured = "diagonal" if isinstance(moments, MinimumDistance) else "2sls"
    require_choice("weight", weight, ("identity", structured))
    if weight == "2sls" and not isinstance(moments, Instrumented):
        raise InputError(
            'weight="2sls" must know the instruments. Write the moments as gj.Instrumented, or use '
            '"identity", a matrix or a function of the data.'
        )
    return weight


def checked_solver(solver: object) -> Solver:
    if solver is None:
        return GaussNewton()
    if is_optimiser(solver):
        return Optax(solver)
    if not isinstance(solver, GaussNewton | Optax):
        raise InputError(
            "solver must be gj.GaussNewton(), an optax optimiser such as optax.lbfgs(), or "
            f"gj.Optax(optimiser); got {solver!r}."
        )
    return solver


def covariance_of(
    cov: Covariance | UsersCovariance, moments: Moments, rows: int | None = None
) -> Covariance:
    if isinstance(moments, MinimumDistance):
        return Given()
    # A subclass with its own `estimate` is the user's estimator, not its parent.
    inherited = (None, Robust.estimate, HAC.estimate)
    if isinstance(cov, Covariance) and getattr(type(cov), "estimate", None) in inherited:
        return cov
    if isinstance(cov, type) or not callable(getattr(cov, "estimate", None)):
        raise InputError(
            "cov must be gj.Robust(), gj.HAC(), gj.Cluster(groups), gj.Homoskedastic(), "
            f"gj.KnownOmega(omega), or an object with a method estimate(g); got {cov!r}."
        )
    return Custom(cast(UsersCovariance, cov), rows)


def check_options(model: Model) -> None:
    moments = model.moments
    forms = Instrumented | Vectorized | Simulated | MinimumDistance
    if not (callable(moments) or isinstance(moments, forms)):
        raise InputError(
            "moments must be a function moments(theta, obs), or gj.Instrumented, gj.Vectorized, "
            f"gj.Simulated or gj.MinimumDistance; got a {type(moments).__name__}."
        )
    require_choice("method", model.method, METHODS)
    require_choice("vcov", model.vcov, VARIANCES)
    require_choice("missing", model.missing, ("raise", "drop"))
    require_flag("small_sample", model.small_sample)
    if model.bounds is not None and not (
        isinstance(model.bounds, tuple | list) and len(model.bounds) == 2
    ):
        raise InputError("bounds must be a pair (lower, upper), each shaped like theta or None.")
    if not isinstance(model.obs_weights, str | int | None):
        raise InputError("obs_weights must be a key of the data. Put the weights into the data.")
    if not all(isinstance(name, str) for name in model.fixed):
        raise InputError(f'fixed must list names, such as ("beta", "b[0]"); got {model.fixed!r}.')
    for violated, message in _conflicts(model, covariance_of(model.cov, moments)):
        if violated:
            raise InputError(message)


def _conflicts(model: Model, cov: Covariance) -> list[tuple[bool, str]]:
    moments, method, vcov = model.moments, model.method, model.vcov
    simulated, distance = isinstance(moments, Simulated), isinstance(moments, MinimumDistance)
    masked = model.obs_weights is not None or model.missing == "drop"
    misspecified = vcov == "misspecified"
    independent = isinstance(cov, Robust) or (isinstance(cov, Cluster) and len(cov.keys) == 1)
    constant_weight = not callable(model.weight) and (
        not isinstance(model.weight, str) or model.weight == "identity"
    )
    return [
        (
            isinstance(cov, Homoskedastic | KnownOmega) and not isinstance(moments, Instrumented),
            f"gj.{type(cov).__name__} must know the residuals. Write the moments as "
            "gj.Instrumented, or use gj.Robust(), gj.HAC() or gj.Cluster(groups).",
        ),
        (
            isinstance(cov, KnownOmega) and cov.omega.ndim == 2 and masked,
            'A full omega cannot be combined with obs_weights or missing="drop". Drop the rows '
            "from the data and from omega first, or pass a diagonal.",
        ),
        (
            isinstance(cov, Custom) and model.missing == "drop",
            'Your own cov cannot tell which rows missing="drop" leaves out. Drop them from the '
            "data first, or use gj.Robust(), gj.HAC() or gj.Cluster(groups).",
        ),
        (
            vcov == "efficient" and method == "one-step",
            'vcov="efficient" holds only under the efficient weight, which one step does not use. '
            'With method="one-step" use vcov="sandwich", "weight" or "misspecified".',
        ),
        (
            vcov == "windmeijer" and method != "two-step",
            f'vcov="windmeijer" corrects method="two-step" only. With {method!r} use "sandwich", '
            '"weight" or "misspecified".',
        ),
        (
            method in TILTED and (simulated or not isinstance(cov, Robust)),
            f"method={method!r} needs independent observations and exact moments: cov=gj.Robust(), "
            'and neither Simulated nor MinimumDistance. Otherwise use "cue", "iterated" or '
            '"two-step".',
        ),
        (
            misspecified and (simulated or distance),
            'vcov="misspecified" needs the influence of each observation, which Simulated and '
            'MinimumDistance moments do not give. Use "sandwich".',
        ),
        (
            misspecified
            and not (
                independent or (isinstance(cov, HAC) and method == "one-step" and constant_weight)
            ),
            'vcov="misspecified" takes gj.Robust() or a one-way gj.Cluster, and gj.HAC only with '
            'method="one-step" and a fixed weight ("identity" or a matrix). Otherwise use '
            '"sandwich".',
        ),
        (
            misspecified and callable(model.weight) and method in ("one-step", "two-step"),
            'vcov="misspecified" cannot follow a row\'s influence through a weight function. Use '
            'weight="2sls", "identity" or a matrix.',
        ),
        (
            simulated and model.obs_weights is not None,
            "Simulated moments take no obs_weights. Apply the weights inside statistics(obs).",
        ),
        (
            distance and (masked or model.small_sample or model.cov != Robust()),
            "MinimumDistance has no observations, so it takes no cov, obs_weights, missing or "
            "small_sample. It takes method, weight, vcov, solver, bounds and fixed.",
        ),
    ]
