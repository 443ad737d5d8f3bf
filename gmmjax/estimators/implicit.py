"""A known estimate as a differentiable function of its inputs, through first-order conditions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Array, squared_norm
from gmmjax.base.linalg import orthonormalize, times, whiten
from gmmjax.covariance.protocol import MomentsAt
from gmmjax.estimators.estimator import TILTED, Estimate, Recipe
from gmmjax.estimators.tilted import Dual
from gmmjax.estimators.weights import first_whitener
from gmmjax.passes.common import LongRun, long_run_of
from gmmjax.passes.protocol import Inline
from gmmjax.sums.sample_moments import SampleMoments

_Gradient = Callable[[Array], Array]


def _root(gradient: _Gradient, x: Array, held: Array, jacobian: Array) -> Array:
    """The known zero x of `gradient`, in coordinates that make its Hessian well conditioned."""
    transform = orthonormalize(jax.lax.stop_gradient(jacobian) * ~held).transform

    def condition(y: Array) -> Array:
        return jnp.where(held, y, times(transform.T, gradient(x + times(transform, y))))

    y = jax.lax.custom_root(
        condition,
        jnp.zeros_like(x),
        lambda _, known: known,
        lambda linear, b: jnp.linalg.solve(jax.jacfwd(linear)(b), b),
    )
    return x + times(transform, y)


def _criterion(moments: SampleMoments, whitener: Array, x: Array) -> Array:
    return moments.nobs * squared_norm(times(whitener, moments.mean(x)))


def _slope(moments: SampleMoments, whitener: Array) -> _Gradient:
    return jax.grad(lambda x: _criterion(moments, whitener, x))


def retrace(recipe: Recipe, backend: Inline, found: Estimate) -> Estimate:
    """`found` again, now with the derivatives of every step. No iteration is differentiated."""
    found, moments, method = jax.lax.stop_gradient(found), backend.moments, recipe.method

    def cov_at(x: Array, bandwidth: Array | None = None) -> LongRun:
        return long_run_of(recipe.cov, MomentsAt(moments, x, moments.mean(x), bandwidth))

    def whitener_at(x: Array, bandwidth: Array | None = None) -> Array:
        return whiten(cov_at(x, bandwidth).cov)[0]

    # No weight moves a root, so any regular one serves.
    whitener = found.whitener if recipe.is_root else first_whitener(recipe, backend)[0]
    first_jacobian = moments.nobs**0.5 * times(whitener, moments.linearize(found.first)[1])
    x = first = _root(_slope(moments, whitener), found.first, found.first_held, first_jacobian)
    jacobian = moments.nobs**0.5 * times(found.whitener, found.jacobian)
    bandwidth = None
    if method == "two-step":
        whitener = whitener_at(first)
        x = _root(_slope(moments, whitener), found.x, found.held, jacobian)
    elif method == "iterated":
        x = _root(lambda x: _slope(moments, whitener_at(x))(x), found.x, found.held, jacobian)
    elif method == "cue":
        bandwidth = cov_at(first).bandwidth
        slope = jax.grad(lambda x: _criterion(moments, whitener_at(x, bandwidth), x))
        x = _root(slope, found.x, found.held, jacobian)
    elif method in TILTED:
        return _retrace_tilted(Dual(moments, method), found, jacobian)._replace(first=first)

    mean, jacobian = moments.linearize(x)
    cov, bandwidth = cov_at(x, bandwidth)
    if method in ("iterated", "cue"):
        whitener = whiten(cov)[0]
    return found._replace(
        x=x,
        first=first,
        mean=mean,
        jacobian=jacobian,
        moment_cov=cov,
        whitener=whitener,
        bandwidth=bandwidth,
    )


def _retrace_tilted(dual: Dual, found: Estimate, jacobian: Array) -> Estimate:
    def gradient(x: Array) -> Array:
        slope: Array = jax.grad(dual.objective)(x, dual.implicit(x, found.multiplier))
        return slope

    x = _root(gradient, found.x, found.held, jacobian)
    multiplier = dual.implicit(x, found.multiplier)
    tilt = dual.tilt(x, multiplier)
    return found._replace(
        x=x,
        mean=dual.moments.mean(x),
        jacobian=tilt.jacobian,
        moment_cov=tilt.cov,
        whitener=whiten(tilt.cov)[0],
        multiplier=multiplier,
    )
