"""Refuse, when the model is built, any option that is unknown or cannot be honoured."""

from collections.abc import Callable, Hashable, Sequence
from typing import Protocol, cast

import numpy as np

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.cache import Cache
from gmmjax.base.errors import InputError, require_choice, require_flag
from gmmjax.base.support import (
    Annotations,
    Cov,
    Form,
    Need,
    Solving,
    Support,
    Weighting,
    require_supported,
)
from gmmjax.covariance.cosine import EWC
from gmmjax.covariance.hac import HAC
from gmmjax.covariance.independent import Robust
from gmmjax.covariance.protocol import Covariance, Custom, UsersCovariance
from gmmjax.estimators.estimator import METHODS
from gmmjax.inference.variance import VARIANCES
from gmmjax.inputs.matrices import checked_symmetric, labels_of, squared_up
from gmmjax.moments.forms import (
    Instrumented,
    MinimumDistance,
    Moments,
    Wrapped,
    support_of,
)
from gmmjax.solvers.derivative_free import DerivativeFree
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
    def solver(self) -> Solver | DerivativeFree | None: ...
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

    def _read(self, data: Tree) -> tuple[Tree, Array | None]:
        """The data as the moments take them, and a first weight that comes with them."""

    def _annotations(self) -> Annotations: ...


def checked_weight(weight: Weight | None, moments: Moments) -> Weight | None:
    if weight is None:
        # That of a distance depends on the method, which `dataclasses.replace` may yet change.
        unknown = isinstance(moments, MinimumDistance)
        return None if unknown else "2sls" if isinstance(moments, Instrumented) else "identity"
    if callable(weight):
        return weight
    if not isinstance(weight, str):
        shape = np.shape(weight)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(
                'weight must be "identity", "2sls", a square matrix with a row for each moment, or '
                f"a function of the data; got shape {shape}. For a diagonal, use np.diag."
            )
        matrix = checked_symmetric(squared_up(weight), "weight", definite=False)
        return squared_up(weight).copy() if labels_of(weight) else matrix
    # Whether the moments have instruments is for `declared` to judge.
    if weight != "2sls":
        structured = "diagonal" if isinstance(moments, MinimumDistance) else "2sls"
        require_choice("weight", weight, ("identity", structured))
    return weight


def checked_solver(solver: object) -> Solver | DerivativeFree:
    if solver is None:
        return GaussNewton()
    if is_optimiser(solver):
        return Optax(solver)
    if not isinstance(solver, GaussNewton | Optax | DerivativeFree):
        raise InputError(
            "solver must be gj.GaussNewton(), gj.DerivativeFree(), an optax optimiser such as "
            f"optax.lbfgs(), or gj.Optax(optimiser); got {solver!r}."
        )
    return solver


def covariance_of(cov: Covariance | UsersCovariance) -> Covariance:
    # A subclass with its own `estimate` is the user's estimator, not its parent.
    inherited = (None, Robust.estimate, HAC.estimate, EWC.estimate)
    if isinstance(cov, Covariance) and getattr(type(cov), "estimate", None) in inherited:
        return cov
    if isinstance(cov, type) or not callable(getattr(cov, "estimate", None)):
        raise InputError(
            "cov must be gj.Robust(), gj.HAC(), gj.EWC(), gj.Cluster(groups), gj.Homoskedastic(), "
            f"gj.KnownOmega(omega), or an object with a method estimate(g); got {cov!r}."
        )
    return Custom(cast(UsersCovariance, cov))


def check_options(model: Model) -> None:
    moments = model.moments
    if not (callable(moments) or isinstance(moments, Wrapped)):
        raise InputError(
            "moments must be a function moments(theta, obs), or gj.Instrumented, gj.Vectorized, "
            f"gj.Aggregate, gj.Simulated or gj.MinimumDistance; got a {type(moments).__name__}."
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
    require_supported(declared(model))


_OBSERVATIONS = Need(
    Form.OBSERVATIONS,
    "it has no observations. It takes method, weight, vcov, solver, bounds and fixed.",
)
_SWITCHES = {
    "obs_weights": Support(
        "obs_weights",
        needs=(
            _OBSERVATIONS,
            Need(
                Form.ROW_TERMS,
                "there are no rows' moments to weight. Keep the weights among the data, and use "
                "them inside the function.",
            ),
            Need(Cov.COUNTS, "its rows cannot be weighted one by one. Pass a diagonal omega."),
        ),
    ),
    "missing": Support(
        'missing="drop"',
        needs=(
            _OBSERVATIONS,
            Need(
                Cov.DROPPING,
                "it cannot tell which rows are left out. Drop them from the data first, and from "
                "any omega, or use gj.Robust(), gj.HAC() or gj.Cluster(groups).",
            ),
        ),
    ),
    "small_sample": Support(
        "small_sample",
        needs=(_OBSERVATIONS, Need(Cov.CHI_SQUARED, "that S brings t and F laws of its own.")),
    ),
}


def _weight_support(weight: Weight | None) -> Support:
    if callable(weight):
        return Support("a weight function", Weighting)
    if isinstance(weight, str) and weight == "2sls":
        why = (
            "it must know the instruments. Write the moments as gj.Instrumented, or use "
            '"identity", a matrix or a function of the data.'
        )
        return Support(
            'weight="2sls"', Weighting, (Weighting.FOLLOWED,), (Need(Form.RESIDUALS, why),)
        )
    return Support("a fixed weight", Weighting, (Weighting.CONSTANT, Weighting.FOLLOWED))


def declared(model: Model) -> list[Support]:
    """What each of the model's options says of itself."""
    by_values = isinstance(model.solver, DerivativeFree)
    solver = Support(
        f"gj.{type(model.solver).__name__}", Solving, (Solving.DERIVATIVES,) * (not by_values)
    )
    switched = {
        "obs_weights": model.obs_weights is not None,
        "missing": model.missing == "drop",
        "small_sample": model.small_sample,
    }
    return [
        support_of(model.moments),
        covariance_of(model.cov)._support,
        METHODS[model.method],
        VARIANCES[model.vcov],
        model._annotations().weight or _weight_support(model.weight),
        solver,
        *(support for name, support in _SWITCHES.items() if switched[name]),
    ]


def require_model(model: object) -> None:
    if not hasattr(model, "_cache"):
        raise InputError(
            f"model must be a gj.GMM; got a {type(model).__name__}. Wrap moments in gj.GMM."
        )


def require_support(model: Model, *calls: Support) -> None:
    """Refuse a test or a scheme that this model's options cannot honour."""
    require_model(model)
    require_supported([*declared(model), *calls])


def has_users_parts(model: Model) -> bool:
    """Whether it has functions other than its moments, which are read anew at each call."""
    return callable(model.weight) or isinstance(covariance_of(model.cov), Custom)
