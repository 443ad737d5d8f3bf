"""A test's result, and functions of the parameters with their standard errors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Tree, array_module, is_traced, safe_sqrt, void_unless
from gmmjax.base.errors import InputError, require_function, require_level, unknown_name
from gmmjax.base.linalg import sandwich, whiten
from gmmjax.inference.distributions import chi2_tail, critical_value, f_tail, two_sided_tail
from gmmjax.inputs.parameters import Layout, as_parameters
from gmmjax.moments.tracing import explain_tracer_error
from gmmjax.report.storage import storable
from gmmjax.report.tables import (
    Summary,
    Table,
    Tabulated,
    beside_error,
    data_frame,
    fixed,
    number,
    percent,
    probability,
)


@storable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Test(Tabulated):
    """A ``statistic``, its degrees of freedom ``df``, and its ``pvalue``.

    The statistic is χ²(df), or F(df, df_denominator) if that is not None. With no degree of
    freedom there is no test, and the p-value is NaN.

    Examples
    --------
    >>> gj.Test(3.84, df=1, name="Wald")
    Wald: chi2(1) = 3.84, p = 0.0500
    """

    __test__ = False  # for pytest, in users' own test files

    statistic: Any
    df: int = field(metadata={"static": True})
    name: str = field(default="Test", metadata={"static": True})
    df_denominator: Any = None
    simulated_pvalue: Any = None

    @property
    def pvalue(self) -> Any:
        if self.simulated_pvalue is not None:
            return self.simulated_pvalue
        if self.df_denominator is None:
            return chi2_tail(self.statistic, self.df)
        return f_tail(self.statistic, self.df, self.df_denominator)

    def _result(self) -> str:
        if self.df == 0:
            return "not available: the model is exactly identified"
        if is_traced(self) or np.shape(self.statistic) != () or self.statistic is None:
            return f"statistics of shape {np.shape(self.statistic)}, df = {self.df}"
        law = f"chi2({self.df})" if self.simulated_pvalue is None else "statistic"
        if self.df_denominator is not None:
            law = f"F({self.df}, {float(self.df_denominator):g})"
        pvalue = probability(self.pvalue)
        pvalue = pvalue.replace("<", "< ") if "<" in pvalue else f"= {pvalue}"
        return f"{law} = {number(self.statistic, 6)}, p {pvalue}"

    def __repr__(self) -> str:
        return f"{self.name}: {self._result()}"

    def summary(self) -> Summary:
        return Summary(Table(f"{self.name} test", (), (), [("Result", self._result())]))


class Estimates(Tabulated):
    """Values with standard errors, and the statistics and tables that follow from them."""

    std_errors: Tree
    df: Any

    @property
    def _values(self) -> Tree:
        raise NotImplementedError

    def _map(self, function: Callable[[Any, Any], Any]) -> Tree:
        xp = array_module(self._values)
        with np.errstate(divide="ignore", invalid="ignore"):
            return jax.tree.map(
                lambda *pair: function(*map(xp.asarray, pair)), self._values, self.std_errors
            )

    @property
    def tstats(self) -> Tree:
        """Each value over its standard error; NaN where that is zero."""
        where = array_module(self._values).where
        return self._map(lambda value, error: where(error > 0, value / error, np.nan))

    @property
    def pvalues(self) -> Tree:
        """Two-sided, for the hypothesis of zero."""
        return jax.tree.map(lambda t: two_sided_tail(t, self.df), self.tstats)

    def conf_int(self, level: float = 0.95) -> tuple[Tree, Tree]:
        """(lower, upper): the values ∓ c·std_errors, with c from the normal, or from t."""
        require_level(level)
        c = critical_value(level, self.df)

        def margin(error: Any) -> Any:
            return (c.reshape(c.shape + (1,) * (error.ndim - c.ndim)) if np.ndim(c) else c) * error

        return self._map(lambda v, e: v - margin(e)), self._map(lambda v, e: v + margin(e))

    def _columns(self, level: float) -> dict[str, np.ndarray]:
        trees = (self._values, self.std_errors, self.tstats, self.pvalues, *self.conf_int(level))
        labels = ("estimate", "std_error", "tstat", "pvalue", "lower", "upper")
        return dict(zip(labels, map(flat, trees), strict=True))

    def _rows(self, names: Any, level: float) -> tuple[list[str], list[list[str]]]:
        letter = "z" if self.df is None else "t"
        header = [
            "",
            "estimate",
            "std. error",
            letter,
            "p-value",
            f"{percent(level)} lower",
            "upper",
        ]
        rows = []
        for name, value, error, t, p, *ends in zip(
            names, *self._columns(level).values(), strict=True
        ):
            shown = beside_error([value, error, *ends], error)
            rows.append([name, *shown[:2], fixed(t, 2), probability(p), *shown[2:]])
        return header, rows


def flat(tree: Tree) -> Any:
    """The leaves as one vector, by NumPy unless they are traced."""
    return Layout.of(tree).ravel(tree)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Delta(Estimates):
    """A function f of the parameters, with the covariance FVF' for F = ∂f/∂θ'.

    ``value`` and ``std_errors`` are shaped like f's result; ``vcov`` is in its flat order.
    """

    value: Tree
    std_errors: Tree
    vcov: Any
    df: Any = None
    title: str = field(default="Delta method", metadata={"static": True})

    @property
    def _values(self) -> Tree:
        return self.value

    @property
    def names(self) -> tuple[str, ...]:
        return Layout.of(self.value, default="f").names

    def summary(self, level: float = 0.95) -> Summary:
        return Summary(Table(self.title, *self._rows(self.names, level)))

    def to_frame(self, level: float = 0.95) -> Any:
        return data_frame(self._columns(level), list(self.names))

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.vcov) != 2:
            return f"Delta(value={self.value!r}, std_errors={self.std_errors!r})"
        return str(self.summary())


def of_flat(function: Any, layout: Layout, what: str) -> Callable[[jax.Array], Tree]:
    """The user's function of the parameters as one of the flat θ, with its failures explained."""
    require_function(what, function, "of theta")

    def call(theta: jax.Array) -> Tree:
        try:
            result = function(layout.unravel(theta))
        except KeyError as error:
            raise unknown_name("parameter", error.args[0], layout.names) from error
        except (TypeError, IndexError) as error:
            raise explain_tracer_error(error, what) or error from error
        leaves = jax.tree.leaves(result)
        if not sum(map(np.size, leaves)) or any(
            jnp.result_type(leaf).kind == "b" for leaf in leaves
        ):
            raise InputError(
                f"{what} must return numbers. For the hypothesis a == b, return a - b."
            )
        return jax.tree.map(jnp.asarray, as_parameters(result, what))

    return call


def delta_method(function: Any, params: Tree, vcov: Any, df: Any, what: str) -> Delta:
    layout = Layout.of(params)
    call, theta = of_flat(function, layout, what), jnp.asarray(layout.ravel(params))

    def both(theta: jax.Array) -> tuple[jax.Array, Tree]:
        value = call(theta)
        return flat(value), value

    slopes, value = jax.jacfwd(both, has_aux=True)(theta)
    cov = sandwich(slopes, jnp.asarray(vcov))
    if not is_traced(cov) and not (np.isfinite(cov).all() and np.isfinite(flat(value)).all()):
        raise InputError(f"{what} or its derivative is not finite at the estimate. Restate it.")
    errors = Layout.of(value).unravel(safe_sqrt(jnp.maximum(jnp.diag(cov), 0)))
    return Delta(value, errors, cov, df)


def wald_test(found: Delta, clusters: Any) -> Test:
    gaps = jnp.asarray(flat(found.value))
    white, regular = whiten(found.vcov)
    if clusters is not None:
        regular &= len(gaps) < clusters
    if not is_traced(regular) and not regular:
        cause = (
            f"{len(gaps)} restrictions cannot be tested with {int(clusters)} clusters. Test fewer."
            if clusters is not None and len(gaps) >= clusters
            else "One is redundant: it repeats the others, involves only fixed parameters, or has "
            "a zero derivative at the estimate. Remove or restate it."
        )
        raise InputError(f"The covariance of the restrictions is singular. {cause}")
    statistic = void_unless(regular, jnp.sum((white @ gaps) ** 2))
    return Test(
        statistic if found.df is None else statistic / len(gaps), len(gaps), "Wald", found.df
    )
