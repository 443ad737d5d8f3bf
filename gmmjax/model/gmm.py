"""The model."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax

from gmmjax.base.arrays import Tree, is_traced
from gmmjax.base.cache import Cache
from gmmjax.base.errors import EstimationError, InputError
from gmmjax.base.memory import aligned
from gmmjax.base.status import Status
from gmmjax.covariance.independent import Robust
from gmmjax.model.call import open_call, require_within_bounds
from gmmjax.model.diagnosis import explain_failure
from gmmjax.model.fit import Fit
from gmmjax.model.input_diagnosis import explain_data
from gmmjax.model.options import check_options, checked_solver, checked_weight
from gmmjax.model.preparation import require_identified


@dataclass(frozen=True, eq=False)
class GMM:
    """The estimator that minimises ḡ(θ)'Wḡ(θ), where ḡ is the mean of l moments in k parameters.

    A model is immutable and holds its compiled code: a second fit on data of the same shape
    compiles nothing. ``dataclasses.replace`` makes a variant.

    Parameters
    ----------
    moments
        ``moments(theta, obs, *args)`` for one observation, in pure JAX, returning a scalar, a
        vector or a pytree; or `Instrumented`, `Vectorized`, `Simulated` or `MinimumDistance`.
    method
        ``"two-step"``, ``"one-step"``, ``"iterated"``, ``"cue"``, ``"el"`` or ``"et"``.
    weight
        The first (or only) step's W: ``"identity"``, ``"2sls"``, an (l, l) matrix or a function
        of the data. The default is ``"2sls"`` for `Instrumented` moments, else ``"identity"``.
    cov
        How S is estimated: `Robust`, `HAC`, `Cluster`, `Homoskedastic`, `KnownOmega`, or any
        object whose ``estimate(g)`` maps an (n, l) matrix to (l, l) in pure JAX.
    vcov
        ``"sandwich"``, ``"efficient"``, ``"weight"``, ``"windmeijer"`` or ``"misspecified"``.
    solver
        `GaussNewton`, an optax optimiser, or `Optax`.
    bounds
        ``(lower, upper)``, each shaped like ``theta``. None, ±inf or no key leaves a side open.
    fixed
        Names of parameters to hold at their values in ``start``.
    obs_weights
        The key of the sampling weights in the data. They are scaled to mean 1 and multiply gᵢ.
    missing
        ``"raise"``, or ``"drop"`` to leave out rows with a missing value that the model reads.
    small_sample
        Scale the variance by n/(n - k), or by G/(G - 1)·(n - 1)/(n - k) with G clusters, and use
        t and F.

    Examples
    --------
    >>> model = gj.GMM(euler, cov=gj.HAC(lags=4))
    >>> model.fit(data, start={"beta": 1.0, "gamma": 1.0})
    Fit(beta=1.000971 (0.0016944), gamma=0.61289... (0.26494), J=9.241..., n=201)
    """

    moments: Any
    _: KW_ONLY
    method: str = "two-step"
    weight: Any = None
    cov: Any = field(default_factory=Robust)
    vcov: str = "sandwich"
    solver: Any = None
    bounds: tuple[Tree, Tree] | None = None
    fixed: Any = ()
    obs_weights: Any = None
    missing: str = "raise"
    small_sample: bool = False
    _cache: Cache = field(default_factory=Cache, init=False, repr=False)

    def __post_init__(self) -> None:
        fixed = (
            self.fixed
            if hasattr(self.fixed, "__iter__") and not isinstance(self.fixed, str)
            else [self.fixed]
        )
        object.__setattr__(self, "fixed", tuple(fixed))
        object.__setattr__(self, "weight", checked_weight(self.weight, self.moments))
        object.__setattr__(self, "solver", checked_solver(self.solver))
        check_options(self)

    def fit(self, data: Any, start: Tree, *, args: tuple[Any, ...] = (), throw: bool = True) -> Fit:
        """Estimate the model. ``jit``, ``vmap``, ``grad`` and ``jacfwd`` pass through this call.

        Parameters
        ----------
        data
            A pandas or polars frame, or a pytree of arrays whose leading axis is the observation.
        start
            The starting values: any pytree of floats. The results are shaped like it.
        args
            Values that are neither data nor parameters, passed on to the moments.
        throw
            Whether a failed fit raises `EstimationError`. If not, and always under a JAX
            transformation, it comes back with ``converged`` false and NaN estimates.

        Raises
        ------
        InputError
            For input that cannot be used, whatever ``throw`` is.
        """
        call = open_call(self, data, start, args)
        require_identified(call.prepared)
        require_within_bounds(call)
        run = call.prepared.compiled("fit", call.prepared.estimator)
        result = run(jax.tree.map(aligned, call.sample), call.theta)
        fit: Fit = result[0]
        if is_traced(fit) or fit.converged:
            return fit
        if int(fit.status) == Status.INVALID_DATA:
            raise InputError(explain_data(call))
        if throw:
            raise EstimationError(explain_failure(call, *jax.device_get(result)), fit)
        return fit
