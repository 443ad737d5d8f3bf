"""S where it takes new rows or new shocks: aggregate moments, and the noise of simulations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, negligible
from gmmjax.sums.sample_moments import SampleMoments

RowOrder = Callable[[jax.Array], Array]  # from a key to the rows of one resample


def _replayed_cov(
    name: str, moments: SampleMoments, x: Array, stacked: bool, keys: jax.Array, draw: RowOrder
) -> jax.Array:
    """The covariance over replays of this part, with its derivatives below if `stacked`.

    `draw` gives "moments" an order of the rows, and "unit" a raw key.
    """
    source, sampling = moments.dependence.source, moments.formula.sampling
    assert source is not None and sampling is not None
    part = sampling.of_rows if name == "moments" else sampling.of_shocks
    assert part is not None
    known = part.shared_inputs(source, name) | part.data_inputs(source.observations.columns)
    varied = part.graph.inputs[1] if part.extra is None else part.extra

    def values(x: Array) -> tuple[jax.Array, jax.Array]:
        theta = jnp.asarray(moments.theta).at[jnp.array(sampling.free)].set(x)
        found = part.replayed(known | {part.theta: theta}, varied, keys, draw)
        return found, found

    if stacked:
        slopes, found = jax.jacfwd(values, has_aux=True)(x)
        found = jnp.hstack([found, slopes.swapaxes(1, 2).reshape(len(keys), -1)])
    else:
        found = values(x)[0]
    gaps = found - found.mean(axis=0)
    return gaps.T @ gaps / (len(keys) - 1)


def of_resamples(moments: SampleMoments, x: Array, stacked: bool, draw: RowOrder) -> jax.Array:
    """n times the covariance of the moments over the orders of rows that `draw` gives."""
    source, sampling = moments.dependence.source, moments.formula.sampling
    assert source and sampling and sampling.resampling
    if sampling.noise and sampling.noise.whole_samples:
        return jnp.zeros(())
    (draws, seed, _), current = sampling.resampling, jnp.asarray(source.order)
    # Folded, so that data which the user drew from the same seed are unrelated to these rows.
    root = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), 2**31 - 2)
    keys = jax.random.split(root, draws)
    cov = _replayed_cov("moments", moments, x, stacked, keys, lambda key: current[draw(key)])
    # A moment that the function itself solves to zero varies by rounding alone.
    variances = jnp.diag(cov)
    varies = ~(variances <= negligible() ** 2 * variances[: moments.size].max())
    return moments.nobs * cov * varies * varies[:, None]


def with_simulation_noise(cov: Array, moments: SampleMoments, x: Array, stacked: bool) -> Array:
    source, sampling = moments.dependence.source, moments.formula.sampling
    assert sampling and sampling.noise and sampling.simulated_rows
    noise = sampling.noise
    # The factor says nothing of the derivatives, whose noise is all the simulations'.
    if sampling.of_shocks is None or (noise.by_factor and not stacked):
        return cov * moments.noise_factor
    assert source is not None
    root = jax.random.wrap_key_data(jnp.asarray(source.key), impl="threefry2x32")
    keys = jax.random.split(jax.random.fold_in(root, 2**31 - 3), noise.draws)
    of_one = _replayed_cov("unit", moments, x, stacked, keys, jax.random.key_data)
    if noise.whole_samples:
        # The data vary as a simulated sample of their length would, and do not move with θ.
        of_data = np.arange(len(of_one)) < moments.size
        cov = of_one * np.outer(of_data, of_data) * (sampling.simulated_rows / noise.units)
    return cov + of_one * (moments.nobs / noise.units)
