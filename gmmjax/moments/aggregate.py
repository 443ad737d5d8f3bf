"""Moments that are a function of the whole sample, traced so that its rows can be redrawn."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.errors import InputError, listing, require_count, require_function
from gmmjax.base.support import Cov, Form, Need, Support
from gmmjax.inputs.parameters import path_name
from gmmjax.moments.protocol import MOMENT_FUNCTION, MomentForm, SampleDesign, calling
from gmmjax.moments.row_order import order_test
from gmmjax.moments.spec import MomentSpec, Resamples
from gmmjax.moments.tracing import MomentPart, Signature, flat_values, trace, trace_with_extra

Whole = Callable[[Tree, Tree, tuple[Tree, ...], jax.Array], Tree]
RESAMPLED = Need(
    Cov.RESAMPLING,
    "its S comes from resampling the data, which takes a centred gj.Robust() for rows, a one-way "
    "gj.Cluster for clusters, or gj.HAC with Bartlett's kernel and no prewhitening for blocks.",
)


@dataclass(frozen=True, eq=False)
class Aggregate(MomentForm):
    """The sample moments themselves: ``f(theta, data, *args)`` returns l values.

    ``f`` may estimate anything from the whole sample: first stages, medians, correlations. S is n
    times the covariance of its values over resampled data: rows under `Robust`, clusters of one
    size under `Cluster`, and circular blocks of the bandwidth's length under `HAC`. A cluster that
    is drawn twice gets two ids.

    The value must not depend on the order of the rows, or of whole clusters. So make lags with
    `add_lags` beforehand, and keep every column in the data. Each fit tries ``f`` on shuffled rows,
    and warns if it changes.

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
        function = calling(self.f)
        plain = trace(function, signature, MOMENT_FUNCTION, one_row=False)
        spec = resampled_spec(function, plain, signature, MOMENT_FUNCTION, self.draws, self.seed)
        return replace(spec, cautions=resampling_cautions(signature, "The Aggregate function"))

    @property
    def _support(self) -> Support:
        return Support("gj.Aggregate", Form, (Form.OBSERVATIONS,), (RESAMPLED,))


def default_draws(moments: int) -> int:
    return max(500, 20 * moments)


def reordered(data: Tree, order: Array, signature: Signature) -> Tree:
    """These rows of every column that has as many. Ids stay, which relabels the drawn clusters."""
    ids = [signature.schema.names[leaf] for leaf in signature.behaviour.relabelled]

    def take(name: str, leaf: Array) -> Array:
        moves = np.shape(leaf)[:1] == order.shape and name not in ids
        return jnp.asarray(leaf)[order] if moves else leaf

    if isinstance(signature.schema.structure, tuple) and type(data) is dict:
        # Its keys may be of several types, which JAX cannot sort.
        return {key: jax.tree.map(partial(take, str(key)), value) for key, value in data.items()}
    return jax.tree.map_with_path(lambda path, leaf: take(path_name(path), leaf), data)


def resampling_cautions(signature: Signature, what: str, remedy: str = "") -> tuple[str, ...]:
    """What the trials found that makes S from resampled data wrong."""
    behaviour, units = signature.behaviour, "whole clusters" if signature.clusters else "rows"
    wrong = "so the standard errors, the tests and the bootstrap can be wrong by any factor."
    if behaviour.ordered:
        return (
            f"{what} gives another value when the {units} are shuffled. It takes lags or "
            "differences, goes by the rows' positions, or matches them with an array from args or "
            f"a closure. S comes from resampled {units}, {wrong} {remedy}Make lags with "
            "gj.add_lags beforehand, put every array with a value for each row into the data, and "
            "declare the units of a panel with gj.Cluster.",
        )
    if behaviour.merged:
        ids = listing(signature.schema.names[leaf] for leaf in behaviour.merged)
        return (
            f"{what} groups the rows by {ids}, and resampled {units} merge those groups or break "
            f"them up, {wrong} {remedy}Use a gj.Cluster whose clusters hold whole groups, and put "
            "what is looked up by a group's id into the data, as a column.",
        )
    return ()


def resampled_spec(
    function: Whole,
    plain: MomentPart,
    signature: Signature,
    what: str,
    draws: int | None,
    seed: int,
    less: Callable[[Tree, tuple[Tree, ...], jax.Array, jax.Array], Array] | None = None,
) -> MomentSpec:
    """Every row's moments are `function` of the data in some order, less `less` of that order.

    `plain` is the function's trace on the data as they are.
    """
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
        values = flat_values(function(theta, reordered(data, order, signature), args, key))
        values = values if less is None else values - less(theta, args, key, order)
        return jnp.broadcast_to(values, (rows, len(names)))

    traced = trace_with_extra(moments, signature, what, jax.ShapeDtypeStruct((rows,), np.int32))
    return MomentSpec(
        {"moments": traced},
        names=tuple(names),
        rows=rows,
        per_row=False,
        resampling=Resamples(draws, seed, signature.clusters),
        examine=order_test(plain, signature.clusters),
    )
