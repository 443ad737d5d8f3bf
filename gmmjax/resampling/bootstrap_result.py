"""Intervals and p-values from bootstrap draws."""

from dataclasses import dataclass

import numpy as np

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import EstimationError, InputError, require_choice, require_level, warn
from gmmjax.base.released import was_parametric
from gmmjax.estimators.conventions import device_facts
from gmmjax.inputs.parameters import Layout, flat
from gmmjax.replication.results import Replications, as_matrix
from gmmjax.report.storage import storable
from gmmjax.report.tables import Sheet, Summary, beside_error, fixed, number, percent
from gmmjax.resampling.intervals import (
    MANY_FAILURES,
    METHODS,
    cautions,
    quantiles,
    reaches,
    share_beyond,
    studentized,
)
from gmmjax.results.fit import Fit


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Replications):
    """The draws, as `Replications`, with the ``fit`` that they vary around.

    ``scheme`` describes the resampling, ``block_length`` is None without blocks, and
    ``recentered`` says whether the moments were recentred.
    """

    fit: Fit
    scheme: str
    block_length: int | None
    recentered: bool
    notes: tuple[str, ...]
    _simulated: bool | None = None  # whether draws came from the fitted model; None in old files

    @property
    def vcov(self) -> np.ndarray:
        """The (k, k) covariance of the draws."""
        self._warn_of_failures()
        return np.atleast_2d(np.cov(self._draws(self.params), rowvar=False))

    @property
    def j_pvalue(self) -> float:
        """(1 + #{J* ≥ J}) / (1 + B); NaN without a J test, or without recentring."""
        self._warn_of_failures()
        return self._j_pvalue()

    def _j_pvalue(self) -> float:
        draws, observed = self.j_test.statistic, self.fit.j_test.statistic
        draws = draws[np.isfinite(draws)]
        simulated = was_parametric(self.scheme) if self._simulated is None else self._simulated
        under_null = self.recentered or simulated
        if not (self.j_test.df and under_null and len(draws) and np.isfinite(observed)):
            return np.nan
        return float(share_beyond(draws, observed))

    @property
    def pvalues(self) -> Tree:
        """(1 + #{|t*| ≥ |t|}) / (1 + B) for the hypothesis of zero, shaped like ``start``."""
        self._warn_of_failures()
        return self._pvalues()

    def _pvalues(self) -> Tree:
        observed = np.abs(flat(self.fit.tstats))
        shares = np.where(
            np.isnan(observed), np.nan, share_beyond(np.abs(self._tstats()), observed)
        )
        return Layout.of(self.fit.params).unravel(shares)

    def conf_int(self, level: float = 0.95, method: str = "studentized") -> tuple[Tree, Tree]:
        """(lower, upper), each shaped like ``start``. With t* = (θ* - θ̂)/se* and α = 1 - level:

        - ``"studentized"``: θ̂ - se·q, for the quantiles 1 - α/2 and α/2 of t*;
        - ``"symmetric"``: θ̂ ∓ se·q, for the quantile 1 - α of |t*|;
        - ``"percentile"``: the quantiles α/2 and 1 - α/2 of θ*.
        """
        self._warn_of_failures()
        return self._intervals(level, method)

    def _intervals(self, level: float, method: str) -> tuple[Tree, Tree]:
        require_choice("method", method, METHODS)
        if method == "percentile":
            return self._percentiles(self.params, level)
        require_level(level)
        reach = reaches(method, level, self._gaps(), self._tstats())
        lower, upper = flat(self.fit.params) + reach * flat(self.fit.std_errors)
        return Layout.of(self.fit.params).unravel(lower), Layout.of(self.fit.params).unravel(upper)

    def _warn_of_failures(self) -> None:
        if self.converged.sum() >= 2 and np.mean(~self.converged) > MANY_FAILURES:
            warn(
                f"{np.sum(~self.converged):,} of the {len(self):,} draws failed. The rest are not "
                "a random sample, so this figure may mislead. The summary says why they failed."
            )

    def statistic_conf_int(self, level: float = 0.95) -> tuple[Tree, Tree]:
        """Percentile intervals for what ``statistic=`` returned, shaped like it."""
        if self.statistics is None:
            raise InputError("There are no statistics. Call gj.bootstrap with statistic=f.")
        self._warn_of_failures()
        return self._percentiles(self.statistics, level)

    def summary(self, level: float = 0.95, method: str = "studentized") -> Summary:  # type: ignore[override]
        """The estimates with their bootstrap spread, intervals and p-values."""
        title = f"{self.conventions.title}: {len(self):,} bootstrap draws"
        if self.converged.sum() < 2:
            return self._without_figures(title)
        header = [
            "",
            "estimate",
            "std. error",
            "draws' sd",
            "p-value",
            f"{percent(level)} lower",
            "upper",
        ]
        trees = (
            self.fit.params,
            self.fit.std_errors,
            self._pvalues(),
            *self._intervals(level, method),
        )
        spreads, rows = self._draws(self.params).std(axis=0, ddof=1), []
        for name, sd, value, error, p, *ends in zip(
            self.names, spreads, *map(flat, trees), strict=True
        ):
            shown = beside_error([value, error, sd, *ends], error)
            cells = [*shown[1:3], fixed(p, 4), *shown[3:]]
            rows.append(
                [
                    name,
                    shown[0],
                    *(["fixed", "", "", "", ""] if name in self.conventions.fixed else cells),
                ]
            )
        if self.statistics is not None:
            ends = list(map(flat, self._percentiles(self.statistics, level)))
            for (name, column), *pair in zip(self._statistic_columns().items(), *ends, strict=True):
                sd = np.std(column[self.converged], ddof=1)
                shown = beside_error([sd, *pair], sd)
                rows.append([name, "", "", shown[0], "", *shown[1:]])
        for_statistics = "; percentile for the statistics" * (self.statistics is not None)
        facts = [
            ("Scheme", f"{self.scheme}; {'' if self.recentered else 'not '}recentred"),
            ("Intervals", method + for_statistics),
            ("J test", self._j_fact()),
            *self._count_facts(),
            *device_facts(self.conventions.device),
        ]
        return Summary(Sheet(title, header, rows, facts, [*self.notes, *self._warnings(level)]))

    def _j_fact(self) -> str:
        test = self.fit.j_test
        if not test.df:
            return test._result()
        p = (
            "not available without recentring"
            if np.isnan(self._j_pvalue())
            else f"= {self._j_pvalue():.4f}"
        )
        asymptotic = fixed(test.pvalue, 4)
        return f"J = {number(test.statistic, 6)}; bootstrap p {p}; asymptotic p = {asymptotic}"

    def _warnings(self, level: float) -> list[str]:
        notes = cautions(np.mean(~self.converged), self.converged.sum(), level)
        if flat(self.fit.on_bound).any():
            notes.append("The estimate is on a bound, where the bootstrap is not consistent.")
        return notes

    def _draws(self, tree: Tree) -> np.ndarray:
        if self.converged.sum() < 2:
            raise EstimationError("Fewer than two draws converged. The summary says why.", self.fit)
        return np.asarray(as_matrix(tree)[self.converged], float)

    def _gaps(self) -> np.ndarray:
        return self._draws(self.params) - flat(self.fit.params)

    def _tstats(self) -> np.ndarray:
        return studentized(self._gaps(), self._draws(self.std_errors))

    def _percentiles(self, tree: Tree, level: float) -> tuple[Tree, Tree]:
        require_level(level)
        lower, upper = quantiles(self._draws(tree), [(1 - level) / 2, (1 + level) / 2])
        layout = Layout.of(tree, batch_axes=1)
        return layout.unravel(lower), layout.unravel(upper)
