"""Functions of the parameters: their standard errors, and Wald tests."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import (
    Array,
    Tree,
    array_module,
    is_traced,
    on_host,
    safe_sqrt,
    squared_norm,
    void_unless,
)
from gmmjax.base.compilation import as_jax, run_once
from gmmjax.base.errors import InputError, require_function
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.linalg import redundant_rows, sandwich, whiten
from gmmjax.graphs.traced import TracedFunction
from gmmjax.graphs.user_errors import call_users
from gmmjax.inference.distributions import hotelling
from gmmjax.inputs.parameters import Layout, as_parameters, flat
from gmmjax.report.tables import (
    Sheet,
    Summary,
    data_frame,
)
from gmmjax.results.hypothesis import Test, as_f
from gmmjax.results.intervals import Estimates

if TYPE_CHECKING:
    import pandas

Function = Callable[[Tree], Tree]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Delta(Estimates):
    """A function f of the parameters, with the covariance FVF' for F = ∂f/∂θ'.

    ``value`` and ``std_errors`` are shaped like f's result; ``vcov`` is in its flat order.
    """

    value: Tree
    std_errors: Tree
    vcov: Array
    df: Array | None = None
    title: str = field(default="Delta method", metadata={"static": True})

    @property
    def _values(self) -> Tree:
        return self.value

    @property
    def names(self) -> tuple[str, ...]:
        return Layout.of(self.value, default="f").names

    def summary(self, level: float = 0.95) -> Summary:
        return Summary(Sheet(self.title, *self._rows(self.names, level)))

    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        return data_frame(self._columns(level), list(self.names))

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.vcov) != 2:
            return f"Delta(value={self.value!r}, std_errors={self.std_errors!r})"
        return str(self.summary())


def of_flat(function: Function, layout: Layout, what: str) -> Callable[[Array], Tree]:
    """The user's function of the parameters as one of the flat θ, with its failures explained."""
    require_function(what, function, "of theta")

    def call(theta: Array) -> Tree:
        params = layout.unravel(theta)
        result = call_users(function, what, params, kind="parameter", names=layout.names)
        leaves = jax.tree.leaves(result)
        if not sum(map(np.size, leaves)) or any(
            jnp.result_type(leaf).kind == "b" for leaf in leaves
        ):
            raise InputError(
                f"{what} must return numbers. For the hypothesis a == b, return a - b."
            )
        return jax.tree.map(jnp.asarray, as_parameters(result, what))

    return call


def with_jacobian(function: Callable[[Array], Tree]) -> Callable[[Array], tuple[Tree, Array]]:
    """The function's value, and the Jacobian of its flat form."""

    def both(theta: Array) -> tuple[Array, Tree]:
        value = function(theta)
        return flat(value), value

    return lambda theta: jax.jacfwd(both, has_aux=True)(theta)[::-1]


@full_precision()
def delta_method(
    function: Function, params: Tree, vcov: Array, df: Array | None, what: str
) -> Delta:
    layout = Layout.of(params)
    linearized, theta = with_jacobian(of_flat(function, layout, what)), layout.ravel(params)
    try:
        value, slopes = run_once(
            "replay", TracedFunction.__call__, TracedFunction.of(linearized, theta), theta
        )
    except (InputError, jax.errors.JAXTypeError):
        # A Python `if` on θ needs its value, and so runs one operation at a time.
        value, slopes = linearized(jnp.asarray(theta))
    xp = array_module(slopes, vcov)
    with full_precision():
        cov = sandwich(xp.asarray(slopes), xp.asarray(vcov))
    if xp is np and not (np.isfinite(cov).all() and np.isfinite(flat(value)).all()):
        raise InputError(f"{what} or its derivative is not finite at the estimate. Restate it.")
    errors = Layout.of(value).unravel(safe_sqrt(xp.maximum(xp.diag(cov), 0)))
    return as_jax(Delta(value, errors, cov, df))


@full_precision()
def wald_test(found: Delta, clusters: Array | None, cosine: bool) -> Test:
    if not is_traced((found, clusters)):
        found, clusters = on_host((found, clusters))
    gaps = flat(found.value)
    whitener, regular = whiten(found.vcov)
    if clusters is not None:
        regular &= len(gaps) < clusters
    if not is_traced(regular) and not regular:
        cause = (
            f"Of the {len(gaps)}, {max(len(redundant_rows(found.vcov)), 1)} must go: a redundant "
            "one repeats the others, involves only fixed parameters, or has a zero derivative at "
            "the estimate. Remove or restate it."
        )
        if clusters is not None and len(gaps) >= clusters:
            cause = (
                f"{len(gaps)} restrictions cannot be tested with {int(clusters)} clusters. Test "
                "fewer."
            )
        raise InputError(f"The covariance of the restrictions is singular. {cause}")
    statistic = void_unless(regular, squared_norm(whitener @ gaps))
    if cosine and found.df is not None:
        # The covariance holds the factor for J already.
        statistic, denominator = hotelling(statistic, len(gaps), found.df)
        return as_jax(Test(statistic, len(gaps), "Wald", denominator))
    return as_jax(as_f(statistic, len(gaps), "Wald", found.df))
