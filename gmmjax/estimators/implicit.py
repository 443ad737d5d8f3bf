"""A known estimate as a differentiable function of its inputs, through first-order conditions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from gmmjax.base.linalg import orthonormalize, times, whiten
from gmmjax.covariance.protocol import At
from gmmjax.estimators.continuous import cue_criterion
from gmmjax.estimators.plan import TILTED, Estimate, Plan
from gmmjax.estimators.quadratic import cov_and_bandwidth, quadratic_criterion
from gmmjax.estimators.tilted import Dual
from gmmjax.estimators.weights import first_white
from gmmjax.inputs.sample import Sample
from gmmjax.moments.kernel import Kernel

_Gradient = Callable[[jax.Array], jax.Array]


def _root(gradient: _Gradient, x: jax.Array, held: jax.Array, jacobian: jax.Array) -> jax.Array:
    """The known zero x of `gradient`, in coordinates that make its Hessian well conditioned."""
    transform = orthonormalize(jax.lax.stop_gradient(jacobian) * ~held).transform

    def condition(y: jax.Array) -> jax.Array:
        return jnp.where(held, y, times(transform.T, gradient(x + times(transform, y))))

    y = jax.lax.custom_root(
        condition,
        jnp.zeros_like(x),
        lambda _, known: known,
        lambda linear, b: jnp.linalg.solve(jax.jacfwd(linear)(b), b),
    )
    return x + times(transform, y)


def _weighted(kernel: Kernel, white: jax.Array, x: jax.Array, held: jax.Array) -> jax.Array:
    jacobian = kernel.nobs**0.5 * times(white, kernel.linearize(x)[1])
    return _root(jax.grad(quadratic_criterion(kernel, white)), x, held, jacobian)


def retrace(plan: Plan, sample: Sample, theta: jax.Array, found: Estimate) -> Estimate:
    """`found` again, now with the derivatives of every step. No iteration is differentiated."""
    found = jax.lax.stop_gradient(found)
    kernel = plan.kernel(sample, theta)

    def cov_at(x: jax.Array, bandwidth: jax.Array | None = None) -> tuple[jax.Array, jax.Array]:
        return cov_and_bandwidth(plan.cov, At(kernel, x, kernel.mean(x), bandwidth))

    # No weight moves a root, so any regular one serves.
    balanced = plan.exactly_identified and plan.bounds is None
    white = found.white if balanced else first_white(plan, sample, kernel, theta)[0]
    x = first = _weighted(kernel, white, found.first, found.first_held)
    jacobian = kernel.nobs**0.5 * times(found.white, found.jacobian)
    bandwidth = None
    if plan.method == "two-step":
        white = whiten(cov_at(first)[0])[0]
        x = _root(jax.grad(quadratic_criterion(kernel, white)), found.x, found.held, jacobian)
    elif plan.method == "iterated":

        def update(x: jax.Array) -> jax.Array:
            slope: jax.Array = jax.grad(quadratic_criterion(kernel, whiten(cov_at(x)[0])[0]))(x)
            return slope

        x = _root(update, found.x, found.held, jacobian)
    elif plan.method == "cue":
        bandwidth = cov_at(first)[1]
        x = _root(
            jax.grad(cue_criterion(kernel, plan.cov, bandwidth)), found.x, found.held, jacobian
        )
    elif plan.method in TILTED:
        return _retrace_tilted(Dual(kernel, plan.method), found, jacobian)._replace(first=first)

    mean, jacobian = kernel.linearize(x)
    cov, bandwidth = cov_at(x, bandwidth)
    if plan.method in ("iterated", "cue"):
        white = whiten(cov)[0]
    return found._replace(
        x=x,
        first=first,
        mean=mean,
        jacobian=jacobian,
        moment_cov=cov,
        white=white,
        bandwidth=bandwidth,
    )


def _retrace_tilted(dual: Dual, found: Estimate, jacobian: jax.Array) -> Estimate:
    def gradient(x: jax.Array) -> jax.Array:
        slope: jax.Array = jax.grad(dual.objective)(x, dual.implicit(x, found.multiplier))
        return slope

    x = _root(gradient, found.x, found.held, jacobian)
    multiplier = dual.implicit(x, found.multiplier)
    tilt = dual.tilt(x, multiplier)
    return found._replace(
        x=x,
        mean=dual.kernel.mean(x),
        jacobian=tilt.jacobian,
        moment_cov=tilt.cov,
        white=whiten(tilt.cov)[0],
        multiplier=multiplier,
    )
