"""A test's result."""

from dataclasses import dataclass, field

import jax
import numpy as np

from gmmjax.base.arrays import Array, is_traced
from gmmjax.inference.distributions import chi2_tail, f_tail
from gmmjax.report.storage import storable
from gmmjax.report.tables import (
    Summary,
    Table,
    Tabulated,
    number,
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

    statistic: Array
    df: int = field(metadata={"static": True})
    name: str = field(default="Test", metadata={"static": True})
    df_denominator: Array | None = None
    simulated_pvalue: Array | None = None

    @property
    def pvalue(self) -> Array:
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
