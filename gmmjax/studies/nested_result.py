"""A study in which every replication was bootstrapped."""

from dataclasses import dataclass

import numpy as np

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import EstimationError, InputError, listing, require_choice, require_level
from gmmjax.inputs.parameters import Layout
from gmmjax.replication.results import Replications, fields_of, with_error
from gmmjax.report.storage import storable
from gmmjax.report.tables import Summary, percent
from gmmjax.resampling.intervals import METHODS, cautions, reaches
from gmmjax.runner.job import Record

LEVELS = (0.8, 0.9, 0.95, 0.99)


def interval_ends(
    params: np.ndarray, errors: np.ndarray, gaps: np.ndarray, tstats: np.ndarray
) -> np.ndarray:
    """(estimates, methods, 2, levels, k), from one set of draws of θ* - θ̂ and t*."""
    if len(gaps) < 2:
        return np.full((len(params), len(METHODS), 2, len(LEVELS), params.shape[1]), np.nan)
    params, errors = params[:, None, None], errors[:, None, None]
    ends = [
        params
        + reaches(method, np.array(LEVELS), gaps, tstats)
        * (1 if method == "percentile" else errors)
        for method in METHODS
    ]
    return np.stack(ends, axis=1)


@storable
@dataclass(frozen=True, eq=False, repr=False)
class NestedStudy(Replications):
    """`Replications`, with what each one's bootstrap gave.

    Attributes
    ----------
    bootstrap_ends
        (replications, 3, 2, 4, k): the studentized, symmetric and percentile intervals, their
        lower and upper ends, at the levels 0.8, 0.9, 0.95 and 0.99.
    bootstrap_j_pvalues, failed_draws
        For each replication.
    bootstrap_draws, scheme
        How many draws each replication had, and how they were made.
    """

    bootstrap_ends: np.ndarray
    bootstrap_j_pvalues: np.ndarray
    failed_draws: np.ndarray
    bootstrap_draws: int
    scheme: str
    notes: tuple[str, ...]

    @classmethod
    def of(cls, record: Record, draws: int, scheme: str, notes: tuple[str, ...]) -> "NestedStudy":
        arrays, kept = record.arrays, record.arrays["bootstrap"]
        if draws == 1:
            ok, js = (
                np.isfinite(kept["gap"]).all(axis=1),
                np.sort(kept["j"][np.isfinite(kept["j"])]),
            )
            ends = interval_ends(
                arrays["params"], arrays["std_errors"], kept["gap"][ok], kept["t"][ok]
            )
            beyond = len(js) - np.searchsorted(js, arrays["j_statistic"])
            pvalues = (1 + beyond) / (1 + len(js)) + 0 * arrays["j_statistic"]
            pvalues = pvalues if len(js) else np.nan * pvalues
        else:
            ends, pvalues = kept["ends"], kept["j_pvalue"]
        return cls(
            **fields_of(record),
            bootstrap_ends=ends,
            bootstrap_j_pvalues=pvalues
            if record.conventions.overidentification
            else np.nan * pvalues,
            failed_draws=kept["failed"],
            bootstrap_draws=draws,
            scheme=scheme,
            notes=notes,
        )

    def bootstrap_coverage(
        self, truth: Tree, level: float = 0.95, method: str = "studentized"
    ) -> Tree:
        """The share of bootstrap intervals that hold the truth, shaped like ``start``.

        ``method`` is as in `Bootstrap.conf_int`. Replications without an interval are left out.
        """
        covered = self._covered(truth, level, method)
        if not len(covered):
            raise EstimationError("No replication has a bootstrap interval. The summary says why.")
        return Layout.of(self.params, batch_axes=1).unravel(covered.mean(axis=0))

    def bootstrap_j_rejection(self, level: float = 0.05) -> float:
        """The share of replications whose bootstrap J p-value is at most ``level``.

        It is NaN if there is no J test, or if the draws are not recentred.
        """
        rejected = self._rejected(level)
        return float(rejected.mean()) if len(rejected) else np.nan

    def _rejected(self, level: float) -> np.ndarray:
        require_level(level)
        pvalues = self.bootstrap_j_pvalues
        return np.asarray(pvalues[np.isfinite(pvalues)] <= level * (1 + 1e-6))

    def _covered(self, truth: Tree, level: float, method: str) -> np.ndarray:
        require_choice("method", method, METHODS)
        require_level(level)
        if round(level, 9) not in LEVELS:
            raise InputError(
                f"A study keeps its bootstrap intervals at the levels {listing(LEVELS)} only; got "
                f"{level!r}."
            )
        true = Layout.of(self.params, batch_axes=1).ravel_like(truth, "truth")
        ends = self.bootstrap_ends[:, METHODS.index(method), :, LEVELS.index(round(level, 9))]
        ends = ends[np.isfinite(ends).all(axis=(1, 2))]
        return np.asarray((ends[:, 0] <= true) & (true <= ends[:, 1]))

    def summary(self, truth: Tree = None, level: float = 0.95) -> Summary:
        """As for `Replications`, with asymptotic and bootstrap coverage and size side by side."""
        table, ok = super().summary(truth, level)._table, self.converged
        if not table.rows:
            return Summary(table)
        header, rows = list(table.header), [list(row) for row in table.rows]
        covered = [] if truth is None else [self._covered(truth, level, m) for m in METHODS]
        if covered and len(covered[0]) > 1:
            header[-1:] = [f"{percent(level)} asymptotic", *METHODS]
            free = [i for i, name in enumerate(self.names) if name not in self.conventions.fixed]
            for place, i in enumerate(free):
                cells = zip(*(with_error(c[:, i].mean(), c[:, i]) for c in covered), strict=True)
                for row, more in zip(rows[2 * place :], cells, strict=False):
                    row += more
        draws, failed = self.bootstrap_draws, self.failed_draws[ok].sum()
        each = "one draw each, pooled" if draws == 1 else f"{draws:,} draws each"
        added = [("Bootstrap", f"{each}; {self.scheme}; {failed:,} of {draws * ok.sum():,} failed")]
        if len(rejected := self._rejected(round(1 - level, 9))) > 1:
            added.insert(
                0,
                (
                    "Bootstrap J",
                    "rejection rate {} {}".format(*with_error(rejected.mean(), rejected)),
                ),
            )
        after = 1 + [label for label, _ in table.facts].index("J test")
        facts = [*table.facts[:after], *added, *table.facts[after:]]
        notes = [*table.notes, *self.notes]
        if covered and len(covered[0]) > 1:
            notes.insert(0, "The last four columns are the coverage of each kind of interval.")
        # Single draws are pooled over the replications.
        notes += cautions(failed / (draws * ok.sum()), ok.sum() if draws == 1 else draws, level)
        return Summary(table._replace(header=header, rows=rows, facts=facts, notes=notes))
