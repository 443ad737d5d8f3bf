"""Moments that are a function of the whole sample, traced so that its rows can be redrawn."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.errors import InputError, require_count, require_function
from gmmjax.base.support import Cov, Form, Need, Support
from gmmjax.moments.cautions import of_rows_outside
from gmmjax.moments.protocol import MOMENT_FUNCTION, MomentForm, SampleDesign, calling
from gmmjax.moments.spec import MomentSpec, Resampling
from gmmjax.moments.tracing import Signature, flat_values, trace, trace_with_extra

Whole = Callable[[Tree, Tree, tuple[Tree, ...], jax.Array], Tree]
RESAMPLED = Need(
    Cov.RESAMPLING,
    "its S comes from resampling the data, which takes a centred gj.Robust() for rows, a one-way "
    "gj.Cluster for clusters, or gj.HAC with Bartlett's kernel and no prewhitening for blocks.",
)


@dataclass(frozen=True, eq=False)
class Aggregate(MomentForm):
    """The sample moments themselves: ``f(theta, data, *args)`` returns l values.

    ``f`` may do anything with the whole sample: first stages, medians, correlations. S is n times
    the covariance of its values over resampled data: rows under `Robust`, clusters of one size
    under `Cluster`, and circular blocks of the bandwidth's length under `HAC`. Make lags with
    `add_lags` beforehand, since those taken inside ``f`` break where two blocks meet.

    Parameters
    ----------
    draws
        The number of resamples: by default max(500, 20·l). A standard error has a simulation
        error of about 1/√(2·draws) of itself.
    seed
        The seed of the resamples, which stay fixed while θ moves.

    Examples
    --------
    >>> def correlation(rho, data):
    ...     return jnp.corrcoef(data["growth"], data["growth_lag1"])[0, 1] - rho
    >>> print(f"{gj.GMM(gj.Aggregate(correlation)).fit(data, 0.0).params:.3f}")
    0.296
    """

    f: Callable[..., Tree]
    _: KW_ONLY
    draws: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_function("The argument of Aggregate", self.f, "f(theta, data)")
        require_count("seed", self.seed, least=0)
        if self.draws is not None:
            require_count("draws", self.draws, least=2)

    def trace(self, signature: Signature, design: SampleDesign) -> MomentSpec:
        return aggregate_spec(calling(self.f), signature, MOMENT_FUNCTION, self.draws, self.seed)

    @property
    def _support(self) -> Support:
        return Support("gj.Aggregate", Form, (Form.OBSERVATIONS,), (RESAMPLED,))


def default_draws(moments: int) -> int:
    return max(500, 20 * moments)


def reordered(data: Tree, order: Array) -> Tree:
    """These rows of every column that has as many."""

    def take(leaf: jax.Array) -> jax.Array:
        return jnp.asarray(leaf)[order] if np.shape(leaf)[:1] == order.shape else leaf

    if type(data) is dict:  # whose keys may be of several types, and so have no order
        return {key: jax.tree.map(take, value) for key, value in data.items()}
    return jax.tree.map(take, data)


def aggregate_spec(
    function: Whole,
    signature: Signature,
    what: str,
    draws: int | None,
    seed: int,
    less: Callable[[Tree, tuple[Tree, ...], jax.Array, jax.Array], Array] | None = None,
) -> MomentSpec:
    """Every row's moments are `function` of the data in some order, less `less` of that order."""
    plain = trace(function, signature, what, one_row=False)
    rows, names = signature.schema.count_rows(plain.columns), plain.names("g")
    if rows < 2 or len(names) >= rows:
        raise InputError(
            f"{what} must return the sample moments themselves, fewer than the {rows} rows; it "
            f"returned {len(names)} values. Average over the rows, or use gj.Vectorized."
        )
    draws = default_draws(len(names)) if draws is None else draws
    if draws <= len(names):
        raise InputError(
            f"draws={draws} cannot give the covariance of {len(names)} moments. Use at least "
            f"{20 * len(names)}."
        )

    def moments(
        theta: Tree, data: Tree, args: tuple[Tree, ...], key: jax.Array, order: jax.Array
    ) -> jax.Array:
        values = flat_values(function(theta, reordered(data, order), args, key))
        values = values if less is None else values - less(theta, args, key, order)
        return jnp.broadcast_to(values, (rows, len(names)))

    traced = trace_with_extra(moments, signature, what, jax.ShapeDtypeStruct((rows,), np.int32))
    resampling = Resampling(draws, seed, signature.clusters)
    cautions = () if less is not None else of_rows_outside(plain, rows)
    return MomentSpec(
        {"moments": traced}, tuple(names), rows, False, resampling=resampling, cautions=cautions
    )
