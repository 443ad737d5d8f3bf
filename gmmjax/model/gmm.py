"""The model."""

from dataclasses import dataclass, replace
from functools import partial

from gmmjax.base.arrays import Tree, is_traced
from gmmjax.base.compilation import as_jax
from gmmjax.base.errors import EstimationError, InputError, require_flag
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.status import Status
from gmmjax.calls.binding import bind_model, require_within_bounds
from gmmjax.calls.fitting import estimate, shaped
from gmmjax.calls.options import Model
from gmmjax.calls.preparation import require_identified
from gmmjax.diagnosis.bad_input import explain_data
from gmmjax.diagnosis.cautions import cautions_for
from gmmjax.diagnosis.failures import explain_failure
from gmmjax.diagnosis.weights import require_steady_variances
from gmmjax.model.progress import Watch
from gmmjax.results.fit import Fit


@dataclass(frozen=True, eq=False)
class GMM(Model):
    """The estimator that minimises ḡ(θ)'Wḡ(θ), where ḡ is the mean of l moments in k parameters.

    A model is immutable. ``dataclasses.replace`` makes a variant, and all models with the same
    moments share their compiled code.

    Parameters
    ----------
    moments
        ``moments(theta, obs, *args)`` for one observation, in pure JAX, returning a scalar, a
        vector or a pytree; or `Instrumented`, `Vectorized`, `Aggregate`, `Simulated` or
        `MinimumDistance`.
    method
        ``"two-step"``, ``"one-step"``, ``"iterated"``, ``"cue"``, ``"el"`` or ``"et"``.
    weight
        The first (or only) step's W: ``"identity"``, ``"2sls"``, ``"diagonal"``, an (l, l) matrix
        or a function of the data. The default is ``"2sls"`` for `Instrumented` moments, else
        ``"identity"``. ``"diagonal"`` is 1/diag(S), for moments that are data less a function of θ.
        A labelled pandas matrix is matched to named moments by name.
    cov
        How S is estimated: `Robust`, `HAC`, `EWC`, `Cluster`, `Homoskedastic`, `KnownOmega`, or
        any object whose ``estimate(g)`` maps an (n, l) matrix to (l, l) in pure JAX.
    vcov
        ``"sandwich"``, ``"efficient"``, ``"weight"``, ``"windmeijer"`` or ``"misspecified"``.
    solver
        `GaussNewton`, `DerivativeFree`, an optax optimiser, or `Optax`.
    bounds
        ``(lower, upper)``, each shaped like ``theta``. None, ±inf or no key leaves a side open.
    fixed
        Names of parameters to hold at their values in ``start``, or a dict of names and values.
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

    @full_precision()
    def fit(
        self,
        data: Tree,
        start: Tree,
        *,
        args: tuple[Tree, ...] = (),
        throw: bool = True,
        progress: bool = True,
    ) -> Fit:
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
        progress
            Whether a fit that lasts over two seconds shows its stage, step and criterion, if the
            output is a terminal or a notebook.

        Raises
        ------
        InputError
            For input that cannot be used, whatever ``throw`` is.
        """
        require_flag("progress", progress)
        bound = bind_model(self, data, start, args)
        require_identified(bound.estimator)
        require_within_bounds(bound)
        estimator = bound.estimator
        with Watch([estimator.layout.names[i] for i in bound.estimator.free], progress) as watch:
            flat, found = bound.drive("fit", partial(estimate, estimator), observer=watch)
        fit = as_jax(shaped(estimator, flat))
        if is_traced(fit):
            return fit
        if bound.cautions:
            fit = replace(fit, conventions=fit.conventions.noting(*bound.cautions))
        if flat.converged:
            cautions = cautions_for(bound, flat, found)
            return replace(fit, conventions=fit.conventions.noting(*cautions))
        if flat.status == Status.INVALID_DATA:
            raise InputError(explain_data(bound))
        if flat.status == Status.INVALID_WEIGHT:
            require_steady_variances(self, bound)
        if throw:
            # What was amiss before the fit began is the likeliest cause.
            causes = (
                *bound.cautions,
                *estimator.spec.cautions,
                explain_failure(bound, flat, found),
            )
            raise EstimationError(" ".join(causes), fit)
        return fit
