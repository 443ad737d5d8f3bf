"""A confidence set on a grid, and what its shape means."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gmmjax.base.errors import listing
from gmmjax.base.status import Status
from gmmjax.estimators.conventions import device_facts
from gmmjax.replication.results import failure_facts
from gmmjax.report import storage
from gmmjax.report.tables import Sheet, Summary, Tabulated, data_frame, number, percent

if TYPE_CHECKING:
    import pandas


@storage.storable
@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceSet(Tabulated):
    """``statistics``, ``pvalues``, ``accepted``, ``failed`` and ``status`` have an axis for each of
    ``grid``'s parameters. A point that failed is neither accepted nor rejected: its p-value is NaN.
    """

    grid: dict[str, np.ndarray]
    test: str
    level: float
    df: int
    statistics: np.ndarray
    pvalues: np.ndarray
    status: np.ndarray
    concentrated: tuple[str, ...]
    resumed: int
    df_denominator: int | None = None  # under EWC, whose statistics are F
    device: str | None = None  # where it ran, as in `Conventions`

    @property
    def accepted(self) -> np.ndarray:
        return np.asarray(self.pvalues > 1 - self.level)

    @property
    def failed(self) -> np.ndarray:
        return np.asarray(self.status != int(Status.CONVERGED))

    def __repr__(self) -> str:
        return str(self.summary())

    def save(self, path: storage.PathLike) -> None:
        """Write a file that `gmmjax.load` reads."""
        storage.write(path, self)

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas frame with a row for each point."""
        columns = dict(zip(self.grid, np.meshgrid(*self.grid.values(), indexing="ij"), strict=True))
        columns |= {"statistic": self.statistics, "pvalue": self.pvalues}
        columns |= {"accepted": self.accepted, "failed": self.failed}
        return data_frame({name: column.ravel() for name, column in columns.items()})

    def summary(self) -> Summary:
        """The set's extent, and whether it is empty, in pieces, or cut off by the grid."""
        accepted, failed, rows, open_ended = self.accepted, self.failed, [], []
        for axis, (name, values) in enumerate(self.grid.items()):
            reached = np.moveaxis(accepted, axis, 0).reshape(len(values), -1).sum(axis=1) > 0
            ends = (
                (values[reached].min(), values[reached].max())
                if reached.any()
                else (np.nan, np.nan)
            )
            rows.append([name, *map(number, (*ends, values.min(), values.max())), str(len(values))])
            open_ended += [name] if reached[0] or reached[-1] else []
        law = "conditional critical values" if self.test == "clr" else f"chi2({self.df})"
        if self.df_denominator is not None:
            law = f"F({self.df}, {self.df_denominator})"
        rejected = np.sum(~accepted & ~failed)
        counts = f"{accepted.sum():,} accepted, {rejected:,} rejected, {failed.sum():,} failed"
        facts = [
            ("Test", f"{self.test.upper()}, {law}"),
            ("Points", counts),
            *failure_facts(self.status),
            *device_facts(self.device),
        ]
        header = ["", "set from", "to", "grid from", "to", "points"]
        title = f"{percent(self.level)} confidence set, robust to weak identification"
        return Summary(Sheet(title, header, rows, facts, self._notes(open_ended)))

    def _notes(self, open_ended: list[str]) -> list[str]:
        from scipy.ndimage import label

        notes, undecided = [], self.failed.any()
        touching = np.ones((3,) * self.accepted.ndim)
        if not self.accepted.any() and not undecided:
            misfit = "the model is rejected, or " if self.test == "s" else ""
            notes.append(
                f"The set is empty on this grid: {misfit}the grid is too coarse or misses it."
            )
        regions = label(self.accepted | self.failed, touching)[0]
        if (pieces := len(np.unique(regions[self.accepted]))) > 1:
            notes.append(
                f"The set is in {pieces} disconnected pieces, so the ranges above include gaps."
            )
        if open_ended:
            notes.append(
                f"The set runs into the edge of the grid in {listing(open_ended)}, and may be "
                "unbounded. Widen the grid."
            )
        if undecided:
            notes.append("The points that failed are not rejections: the set may include them.")
        if self.concentrated:
            notes.append(
                f"At each point the CUE criterion was minimised over {listing(self.concentrated)}, "
                "assumed to be strongly identified."
            )
        return notes
