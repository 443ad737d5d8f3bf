"""Catch moments that jump, whose automatic derivative is not the derivative of their mean."""

import jax

from gmmjax.base.arrays import Array, array_module, magnitude, safe_divide
from gmmjax.base.drivers import each
from gmmjax.base.linalg import as_diagonal, diagonal, times, transposed
from gmmjax.estimators.plan import Estimate
from gmmjax.moments.kernel import Kernel
from gmmjax.passes.common import linearize
from gmmjax.passes.protocol import Passes, averaging

# Simpson's rule over a few standard errors is far closer than this, even across kinks.
_MISMATCH = 0.2
_REACH = 3.0
# Up to this many parameters, taking all of D costs less than compiling one derivative.
_FEW_PARAMETERS = 6


@averaging
def _directional(kernel: Kernel, x: Array, move: Array) -> tuple[Array, Array]:
    return jax.jvp(kernel.mean, (x,), (move,))


def jumping_parameters(passes: Passes, estimate: Estimate) -> Array:
    """For each parameter, whether ḡ moves otherwise than its derivative says."""
    xp, size = array_module(estimate), len(estimate.x)
    precision = safe_divide(passes.nobs, magnitude(diagonal(estimate.moment_cov)))
    reach = _REACH * safe_divide(1.0, xp.sqrt(times(transposed(estimate.jacobian) ** 2, precision)))

    def mean_and_slope(move: Array) -> tuple[Array, Array]:
        if size > _FEW_PARAMETERS:
            return passes.run(_directional, estimate.x + move, move)
        at = passes.run(linearize, estimate.x + move)
        return at.mean, times(at.jacobian, move)

    moves = as_diagonal(reach)
    means, slopes = each(mean_and_slope, xp.concatenate([moves, -moves]))
    change, middle = means[:size] - means[size:], transposed(estimate.jacobian * reach)
    unexplained = change - (slopes[:size] + 4 * middle - slopes[size:]) / 3
    missed, whole = ((precision * part**2).sum(axis=1) for part in (unexplained, change))
    return (missed > _MISMATCH**2 * whole) & (reach > 0)
