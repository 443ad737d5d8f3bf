"""What follows from any values with standard errors."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, array_module
from gmmjax.base.errors import require_level
from gmmjax.inference.distributions import critical_value, two_sided_tail
from gmmjax.inputs.parameters import flat
from gmmjax.report.tables import (
    Tabulated,
    beside_error,
    fixed,
    percent,
    probability,
)


class Estimates(Tabulated):
    """Values with standard errors, and the statistics and tables that follow from them."""

    std_errors: Tree
    df: Array | None

    @property
    def _values(self) -> Tree:
        raise NotImplementedError

    def _map(self, function: Callable[[Array, Array], Array]) -> Tree:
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

        def margin(error: Array) -> Array:
            return error * (
                c if isinstance(c, float) else c.reshape(c.shape + (1,) * (error.ndim - c.ndim))
            )

        return self._map(lambda v, e: v - margin(e)), self._map(lambda v, e: v + margin(e))

    def _columns(self, level: float) -> dict[str, Array]:
        trees = (self._values, self.std_errors, self.tstats, self.pvalues, *self.conf_int(level))
        labels = ("estimate", "std_error", "tstat", "pvalue", "lower", "upper")
        return dict(zip(labels, map(flat, trees), strict=True))

    def _rows(self, names: Sequence[str], level: float) -> tuple[list[str], list[list[str]]]:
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
