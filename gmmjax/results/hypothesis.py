"""A test's result."""

from dataclasses import dataclass, field

import jax
import numpy as np

from gmmjax.base.arrays import Array, array_module, is_traced
from gmmjax.base.jax_settings import full_precision
from gmmjax.estimators.conventions import Conventions
from gmmjax.inference.brownian import sup_tail
from gmmjax.inference.chi2_sums import weighted_chi2_tail
from gmmjax.inference.distributions import chi2_tail, f_tail
from gmmjax.report.storage import PathLike, storable, write
from gmmjax.report.tables import (
    Sheet,
    Summary,
    Tabulated,
    number,
    probability,
)


@storable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Test(Tabulated):
    """A ``statistic``, its degrees of freedom ``df``, and its ``pvalue``.

    The statistic is χ²(df), or F(df, df_denominator) if that is not None, or Σ wⱼχ²(1) if it has
    ``weights``. With no degree of freedom there is no test, and the p-value is NaN.

    Examples
    --------
    >>> gj.Test(3.84, df=1, name="Wald")
    Wald: chi2(1) = 3.84, p = 0.0500
    """

    __test__ = False  # for pytest, in users' own test files

    statistic: Array
    df: int = field(metadata={"static": True})
    name: str = field(default="Test", metadata={"static": True})
    df_denominator: Array | None = None
    simulated_pvalue: Array | None = None
    weights: Array | None = None

    @property
    def pvalue(self) -> Array:
        if self.simulated_pvalue is not None:
            return self.simulated_pvalue
        if self.weights is not None:
            with full_precision():
                return weighted_chi2_tail(self.statistic, self.weights)
        if self.df_denominator is None:
            return chi2_tail(self.statistic, self.df)
        return f_tail(self.statistic, self.df, self.df_denominator)

    def _result(self) -> str:
        if self.df == 0:
            return "not available: the model is exactly identified"
        if is_traced(self) or np.shape(self.statistic) != () or self.statistic is None:
            return f"statistics of shape {np.shape(self.statistic)}, df = {self.df}"
        law = f"chi2({self.df})" if self.simulated_pvalue is None else "statistic"
        if self.weights is not None:
            law = f"weighted chi2({self.df})"
        if self.df_denominator is not None:
            law = f"F({self.df}, {float(self.df_denominator):g})"
        pvalue = probability(self.pvalue)
        pvalue = pvalue.replace("<", "< ") if "<" in pvalue else f"= {pvalue}"
        return f"{law} = {number(self.statistic, 6)}, p {pvalue}"

    def __repr__(self) -> str:
        return f"{self.name}: {self._result()}"

    def summary(self) -> Summary:
        return Summary(Sheet(f"{self.name} test", (), (), [("Result", self._result())]))

    def save(self, path: PathLike) -> None:
        """Write a file that `gmmjax.load` reads."""
        write(path, self)


def j_test(about: Conventions, statistic: Array, df: Array | None) -> Test:
    """The test of the overidentifying restrictions. `df` is that of t."""
    excess = about.overidentification
    if not about.cosine or df is None or not excess:
        return Test(statistic, excess, "J")
    return Test(statistic, excess, "J", df + 1 - (excess if about.method == "one-step" else 0))


def as_f(statistic: Array, df: int, name: str, denominator: Array | None) -> Test:
    """A χ² test, or with a denominator its F form."""
    return Test(statistic if denominator is None else statistic / df, df, name, denominator)


@storable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class StabilityTest(Test):
    """A `Test` with the ``path`` of its statistic and the ``row`` of that path's peak.

    ``path[t]`` is the LM statistic for a break after row t, counted from zero. It is NaN in the
    trimmed ends. ``df`` is the number of parameters.
    """

    path: Array = field(kw_only=True)
    row: Array = field(kw_only=True)
    trim: float = field(kw_only=True, metadata={"static": True})

    @property
    def pvalue(self) -> Array:
        with full_precision():
            return sup_tail(
                array_module(self.statistic).asarray(self.statistic), self.df, self.trim
            )

    def _result(self) -> str:
        found = super()._result().replace("chi2", "sup-LM")
        single = not is_traced(self) and np.shape(self.row) == ()
        return f"{found}; peak at row {int(self.row)}, trim {self.trim:g}" if single else found


@storable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SignedTest(Test):
    """A χ²(1) `Test` with ``z``, the signed square root of its statistic."""

    z: Array = field(kw_only=True)

    def _result(self) -> str:
        return f"z = {float(self.z):.2f}, {super()._result()}"
