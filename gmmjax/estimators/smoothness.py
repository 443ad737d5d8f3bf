"""Catch moments that jump, whose automatic derivative is not the derivative of their mean."""

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import safe_divide
from gmmjax.base.linalg import times
from gmmjax.estimators.plan import Estimate
from gmmjax.moments.kernel import Kernel

# Simpson's rule over a few standard errors is far closer than this, even across kinks.
_MISMATCH = 0.2
_REACH = 3.0


def jumping_parameters(kernel: Kernel, estimate: Estimate) -> jax.Array:
    """For each parameter, whether ḡ moves otherwise than its derivative says."""
    precision = safe_divide(kernel.nobs, jnp.abs(jnp.diag(estimate.moment_cov)))
    reach = _REACH * safe_divide(1.0, jnp.sqrt(times(estimate.jacobian.T**2, precision)))

    def mismatch(move: jax.Array, middle: jax.Array) -> jax.Array:
        def at(side: jax.Array) -> tuple[jax.Array, jax.Array]:
            mean, slope = jax.jvp(kernel.mean, (estimate.x + side * move,), (move,))
            return mean, slope

        means, slopes = jax.lax.map(at, jnp.array([-1.0, 1.0]))
        change = means[1] - means[0]
        unexplained = change - (slopes[0] + 4 * middle + slopes[1]) / 3
        return jnp.sum(precision * unexplained**2) > _MISMATCH**2 * jnp.sum(precision * change**2)

    middles = (estimate.jacobian * reach).T
    jumps: jax.Array = jax.lax.map(lambda pair: mismatch(*pair), (jnp.diag(reach), middles))
    return jumps & (reach > 0)
