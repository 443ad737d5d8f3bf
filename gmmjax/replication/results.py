"""The results of many fits, and the figures of a Monte Carlo study."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np

from gmmjax.base.arrays import Array, Number, Tree
from gmmjax.base.errors import require_level
from gmmjax.base.status import MEANING, Status
from gmmjax.diagnosis.weights import moving_variances
from gmmjax.estimators.conventions import Conventions
from gmmjax.inference.distributions import critical_value
from gmmjax.inputs.parameters import Layout
from gmmjax.report import storage
from gmmjax.report.tables import (
    Sheet,
    Summary,
    Tabulated,
    beside_error,
    data_frame,
    number,
    percent,
)
from gmmjax.results.hypothesis import Test, j_test
from gmmjax.runner.job import Record

if TYPE_CHECKING:
    import pandas


def as_matrix(tree: Tree) -> np.ndarray:
    """A pytree with a leading axis of replications, as (replications, size)."""
    return np.asarray(Layout.of(tree, batch_axes=1).ravel(tree))


_STATISTICS_SHOWN = 40


def _without_failures(statistics: Tree, status: np.ndarray) -> Tree:
    """Whole numbers and flags have no NaN, so they become floats if any replication failed."""
    failed = status != Status.CONVERGED

    def voided(leaf: np.ndarray) -> np.ndarray:
        if not failed.any():
            return leaf
        return np.where(failed.reshape(-1, *[1] * (leaf.ndim - 1)), np.nan, leaf)

    return jax.tree.map(voided, statistics)


def fields_of(record: Record) -> dict[str, Tree]:
    arrays, about = record.arrays, record.conventions
    diagonal = about.weight == "diagonal" and about.rows is not None
    if diagonal and (arrays["status"] == Status.INVALID_WEIGHT).all():
        raise moving_variances("these moments", about, ", or else a moment never has a variance")
    return {
        "params": record.layout.unravel(arrays["params"]),
        "std_errors": record.layout.unravel(arrays["std_errors"]),
        "j_test": j_test(about, arrays["j_statistic"], arrays["df"]),
        "status": arrays["status"],
        "statistics": _without_failures(arrays["statistics"], arrays["status"]),
        "df": arrays["df"],
        "resumed": record.resumed,
        "conventions": about,
    }


def failure_facts(status: np.ndarray) -> list[tuple[str, str]]:
    codes, counts = np.unique(status[status != Status.CONVERGED], return_counts=True)
    return [
        ("Failed", f"{count:,} with {Status(code).name}: {MEANING[Status(code)]}")
        for code, count in zip(codes.tolist(), counts, strict=True)
    ]


@storage.storable
@dataclass(frozen=True, eq=False, repr=False)
class Replications(Tabulated):
    """Many fits, as NumPy arrays with a leading axis of replications.

    A failed replication is kept and flagged, holds NaN, and is left out of a summary's figures.

    Attributes
    ----------
    params, std_errors
        Shaped like ``start``, with the leading axis.
    j_test, status, converged
        For each replication.
    statistics
        What ``statistic=`` returned for each, or None.
    resumed
        How many replications were read from a checkpoint.
    """

    params: Tree
    std_errors: Tree
    j_test: Test
    status: np.ndarray
    statistics: Tree
    df: np.ndarray | None
    resumed: int
    conventions: Conventions

    @property
    def names(self) -> list[str]:
        return list(self.conventions.names)

    @property
    def converged(self) -> np.ndarray:
        return np.asarray(self.status == int(Status.CONVERGED))

    def __len__(self) -> int:
        return len(self.status)

    def __repr__(self) -> str:
        counts = f"{len(self):,} fits, {np.sum(~self.converged):,} failed"
        return f"{type(self).__name__}({counts}; {', '.join(self.names)})"

    def save(self, path: storage.PathLike) -> None:
        """Write a file that `gmmjax.load` reads."""
        storage.write(path, self)

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas frame with a row for each replication."""
        columns = dict(zip(self.names, as_matrix(self.params).T, strict=True))
        errors = zip(self.names, as_matrix(self.std_errors).T, strict=True)
        others = {f"{name}_se": column for name, column in errors}
        others |= {"j_statistic": self.j_test.statistic, "j_pvalue": self.j_test.pvalue}
        others |= {"converged": self.converged, "status": self.status}
        for name, column in [*others.items(), *self._statistic_columns().items()]:
            while name in columns:
                name += "_"
            columns[name] = column
        return data_frame(columns)

    def summary(self, truth: Tree = None, level: float = 0.95) -> Summary:
        """The estimates' mean and spread; given the ``truth``, also bias, RMSE and coverage.

        Below each figure stands its simulation standard error. "se / sd" is the mean standard
        error over the standard deviation of the estimates.
        """
        require_level(level)
        title, ok = f"{self.conventions.title}: {len(self):,} replications", self.converged
        if ok.sum() < 2:
            return self._without_figures(title)
        params, errors = as_matrix(self.params)[ok], as_matrix(self.std_errors)[ok]
        layout = Layout.of(self.params, batch_axes=1)
        true = [None] * layout.size if truth is None else layout.ravel_like(truth, "truth")
        critical = critical_value(level, None if self.df is None else self.df[ok])
        header = ["", "mean", "median", "sd", "se / sd"]
        if truth is not None:
            header = [
                "",
                "truth",
                "bias",
                "median bias",
                "RMSE",
                "se / sd",
                f"{percent(level)} coverage",
            ]
        rows = []
        for name, values, error, value in zip(self.names, params.T, errors.T, true, strict=True):
            if name not in self.conventions.fixed:
                cells = _study_cells(values, error, value, critical)
                rows += [[name, *(top for top, _ in cells)], ["", *(below for _, below in cells)]]
        facts = [*self._count_facts(), *self._j_facts(level), *self._statistic_facts()]
        notes = ["Simulation standard errors are in parentheses.", *self.conventions.notes]
        return Summary(Sheet(title, header, rows, facts + self.conventions.facts(), notes))

    def _without_figures(self, title: str) -> Summary:
        note = "Too few replications converged for any figure."
        if not self.converged.any():
            note = "Every replication failed. Fit one data set with model.fit to see why."
        return Summary(Sheet(title, (), (), self._count_facts(), [note]))

    def _count_facts(self) -> list[tuple[str, str]]:
        good = int(self.converged.sum())
        failed = (
            "none failed" if good == len(self) else f"{len(self) - good:,} failed and are left out"
        )
        return [("Converged", f"{good:,} of {len(self):,}; {failed}"), *failure_facts(self.status)]

    def _j_facts(self, level: float) -> list[tuple[str, str]]:
        pvalues = self.j_test.pvalue
        pvalues = pvalues[np.isfinite(pvalues)]
        if not len(pvalues):
            why = "S is singular" if self.j_test.df else "the model is exactly identified"
            return [("J test", f"not available: {why}")]
        rate, error = with_error(np.mean(pvalues < 1 - level), pvalues < 1 - level)
        return [
            ("J test", f"rejection rate {rate} {error} at the {percent(round(1 - level, 9))} level")
        ]

    def _statistic_columns(self) -> dict[str, np.ndarray]:
        if self.statistics is None:
            return {}
        names = Layout.of(self.statistics, batch_axes=1, default="statistic").names
        return dict(zip(names, as_matrix(self.statistics).T, strict=True))

    def _statistic_facts(self) -> list[tuple[str, str]]:
        columns = list(self._statistic_columns().items())
        facts = [
            (name, f"mean {number(np.mean(kept))}, sd {number(np.std(kept))}")
            for name, column in columns[:_STATISTICS_SHOWN]
            for kept in [column[self.converged].astype(float)]
        ]
        rest = len(columns) - len(facts)
        return facts + [("Statistics", f"{rest:,} more are in .statistics")] * (rest > 0)


def with_error(value: Number, influence: Array) -> tuple[str, str]:
    """A figure and its simulation error, from each replication's influence on it."""
    error = np.std(influence, ddof=1) / len(influence) ** 0.5
    top, below = beside_error([value, error], error, digits=2)
    return top, f"({below})"


def _study_cells(
    values: np.ndarray, errors: np.ndarray, truth: float | None, critical: Array | float
) -> list[tuple[str, str]]:
    with np.errstate(all="ignore"):
        gaps, count = values - (truth or 0), len(values)
        squares, sd = (values - values.mean()) ** 2, values.std(ddof=1)
        ratio = errors.mean() / sd
        # The median's error is half the distance between the quantiles one binomial sd around it.
        low, median, high = np.quantile(gaps, 0.5 + np.array([-0.5, 0, 0.5]) / count**0.5)
        shown, below = beside_error([median, (high - low) / 2], (high - low) / 2, digits=2)
        centre = [with_error(gaps.mean(), gaps), (shown, f"({below})")]
        calibration = with_error(ratio, errors / sd - ratio * squares / (2 * sd**2))
        if truth is None:
            return [*centre, with_error(sd, squares / (2 * sd)), calibration]
        rmse, covered = np.mean(gaps**2) ** 0.5, np.abs(gaps) <= critical * errors
        accuracy = with_error(rmse, gaps**2 / (2 * rmse))
        return [
            (number(truth), ""),
            *centre,
            accuracy,
            calibration,
            with_error(covered.mean(), covered),
        ]
