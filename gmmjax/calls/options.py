"""Refuse, when the model is built, any option that is unknown or cannot be honoured."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.cache import Cache
from gmmjax.base.errors import InputError, require_choice, require_flag
from gmmjax.base.support import (
    Annotations,
    Cov,
    Form,
    Need,
    Reading,
    Solving,
    Support,
    Weighting,
    require_supported,
)
from gmmjax.covariance.custom import UsersCovariance, covariance_of
from gmmjax.covariance.independent import Robust
from gmmjax.covariance.protocol import Covariance
from gmmjax.estimators.estimator import METHODS
from gmmjax.inference.variance import VARIANCES
from gmmjax.inputs.matrices import checked_symmetric, labels_of, squared_up
from gmmjax.moments.plain import Moments, form_of
from gmmjax.moments.protocol import MomentForm
from gmmjax.solvers.derivative_free import DerivativeFree
from gmmjax.solvers.first_order import Optax, is_optimiser
from gmmjax.solvers.gauss_newton import GaussNewton
from gmmjax.solvers.problem import Solver

Weight = str | Array | Callable[[Tree], Array]


@dataclass(frozen=True, eq=False)
class Model:
    """The checked options of a `GMM`, which documents them, and what has been traced for them."""

    moments: Moments
    _: KW_ONLY
    method: str = "two-step"
    weight: Weight | None = None
    cov: Covariance | UsersCovariance = field(default_factory=Robust)
    vcov: str = "sandwich"
    solver: Solver | DerivativeFree | None = None
    bounds: tuple[Tree, Tree] | None = None
    fixed: Sequence[str] | Mapping[str, ArrayLike] = ()
    obs_weights: Hashable | None = None
    missing: str = "raise"
    small_sample: bool = False
    _cache: Cache = field(default_factory=Cache, init=False, repr=False)

    def __post_init__(self) -> None:
        fixed = (
            self.fixed
            if hasattr(self.fixed, "__iter__") and not isinstance(self.fixed, str)
            else [self.fixed]
        )
        object.__setattr__(
            self, "fixed", dict(fixed) if isinstance(fixed, Mapping) else tuple(fixed)
        )
        object.__setattr__(self, "weight", checked_weight(self.weight, self._form))
        object.__setattr__(self, "solver", checked_solver(self.solver))
        check_options(self)

    @property
    def _form(self) -> MomentForm:
        return form_of(self.moments)

    def _read(self, data: Tree) -> Reading:
        return Reading(data)

    def _annotations(self) -> Annotations:
        return Annotations()


def checked_weight(weight: Weight | None, form: MomentForm) -> Weight | None:
    offers = form._support.offers
    of_targets = Form.OBSERVATIONS not in offers
    if weight is None:
        # That of targets depends on the method, which `dataclasses.replace` may yet change.
        return None if of_targets else "2sls" if Form.RESIDUALS in offers else "identity"
    if callable(weight):
        return weight
    if not isinstance(weight, str):
        shape = np.shape(weight)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(
                'weight must be "identity", "2sls", "diagonal", a square matrix with a row for '
                f"each moment, or a function of the data; got shape {shape}. For a diagonal of "
                "your own, use np.diag."
            )
        matrix = checked_symmetric(squared_up(weight), "weight", definite=False)
        return squared_up(weight).copy() if labels_of(weight) else matrix
    # Whether the moments have instruments is for `declared` to judge.
    require_choice("weight", weight, ("identity", "2sls", "diagonal"))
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


def check_options(model: Model) -> None:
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
    if isinstance(weight, str) and weight == "diagonal":
        return Support('weight="diagonal"', Weighting, (Weighting.FOLLOWED,))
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
        model._form._support,
        covariance_of(model.cov)._support,
        METHODS[model.method],
        VARIANCES[model.vcov],
        model._annotations().weight or _weight_support(model.weight),
        solver,
        *(support for name, support in _SWITCHES.items() if switched[name]),
    ]


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a gj.GMM; got a {type(model).__name__}. Wrap moments in gj.GMM."
        )


def require_support(model: Model, *calls: Support) -> None:
    """Refuse a test or a scheme that this model's options cannot honour."""
    require_model(model)
    require_supported([*declared(model), *calls])
    in_time = [call for call in calls if any(need.trait is Cov.ORDERED for need in call.needs)]
    if in_time and (unordered := model._annotations().unordered):
        raise InputError(f"{in_time[0].name} cannot be combined with {unordered}")


def has_users_parts(model: Model) -> bool:
    """Whether it has functions other than its moments, which are read anew at each call."""
    return callable(model.weight) or covariance_of(model.cov).calls_user
