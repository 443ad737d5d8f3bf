"""What follows from any values with standard errors."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, array_module, where
from gmmjax.base.errors import require_level
from gmmjax.inference.distributions import critical_value, two_sided_tail
from gmmjax.inputs.modules import estimated_part
from gmmjax.inputs.parameters import Layout, flat
from gmmjax.report.tables import (
    Tabulated,
    beside_error,
    fixed,
    percent,
    probability,
)


def _ratio(value: Array, error: Array) -> Array:
    return where(error > 0, value / error, np.nan)


class Estimates(Tabulated):
    """Values with standard errors, and the statistics and tables that follow from them."""

    std_errors: Tree
    df: Array | None

    @property
    def _values(self) -> Tree:
        raise NotImplementedError

    def _map(self, function: Callable[[Array, Array], Array]) -> Tree:
        xp, layout = array_module(self._values), Layout.of(self._values)
        values, errors = (
            jax.tree.leaves(estimated_part(tree)) for tree in (self._values, self.std_errors)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            pairs = zip(values, errors, strict=True)
            return layout.rebuild([function(*map(xp.asarray, pair)) for pair in pairs])

    @property
    def tstats(self) -> Tree:
        """Each value over its standard error; NaN where that is zero."""
        return self._map(_ratio)

    @property
    def pvalues(self) -> Tree:
        """Two-sided, for the hypothesis of zero."""
        return self._map(lambda value, error: two_sided_tail(_ratio(value, error), self.df))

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
