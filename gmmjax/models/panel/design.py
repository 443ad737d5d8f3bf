"""From a panel's grids to each unit's equations and instruments, in NumPy or under a trace."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import Array, array_module, where
from gmmjax.models.panel.instruments import Group

Grids = Mapping[str, Array]
Term = tuple[str, int]  # a column and its lag
EXOGENOUS, EFFECTS = "regressors that instrument themselves", "constant and time effects"


@dataclass(frozen=True)
class Specification:
    y: str
    terms: tuple[Term, ...]
    groups: tuple[Group, ...]
    system: bool
    deviations: bool
    exogenous_in: str
    labels: tuple[str, ...]  # of the periods
    dummies: tuple[int, ...] = ()  # the periods that have a time effect
    left_out: tuple[int, ...] = ()  # periods with too few units for one

    @property
    def columns(self) -> list[str]:
        named = (name for name, _ in self.terms), (group.column for group in self.groups)
        return list(dict.fromkeys([self.y, *named[0], *named[1]]))

    @property
    def effects(self) -> dict[str, np.ndarray]:
        dates = np.eye(len(self.labels))
        constant = {"const": np.ones(len(dates))} if self.system else {}
        return constant | {f"period_{self.labels[t]}": dates[t] for t in self.dummies}

    @property
    def names(self) -> list[str]:
        return [label(*term) for term in self.terms] + list(self.effects)

    @property
    def deepest(self) -> int:
        return max(lag for _, lag in self.terms)


class Instruments(NamedTuple):
    names: list[str]
    group: str
    in_levels: bool  # whether they are GMM-style ones for the levels
    values: Array  # (units, equations, len(names))


def label(name: str, lag: int) -> str:
    return name if not lag else f"{name}_lag{lag}" if lag > 0 else f"{name}_lead{-lag}"


def lagged(grid: Array, lag: int) -> Array:
    total, widths = grid.shape[1], ((0, 0), (max(lag, 0), max(-lag, 0)))
    padded = array_module(grid).pad(grid, widths, constant_values=np.nan)
    return padded[:, :total] if lag >= 0 else padded[:, -total:]


def _known(values: Array) -> Array:
    return where(values == values, values, 0)


class Equations:
    """Transformed equations come first, then any in levels. One that is not observed is zero.

    A deviation is dated one period late, so that a lag means the same as under differences.
    """

    def __init__(self, spec: Specification, grids: Grids) -> None:
        self.spec, self.grids, self.xp = spec, grids, array_module(grids)
        total, xp = len(spec.labels), self.xp
        self.outcome = grids[spec.y]
        self.own = [lagged(grids[name], lag) for name, lag in spec.terms]
        self.complete = xp.isfinite(sum(self.own, self.outcome)) & ~np.isin(
            range(total), spec.left_out
        )
        self.transformed = np.arange(spec.deepest + 1, total)
        self.in_levels = np.arange(spec.deepest, total) if spec.system else self.transformed[:0]

    @cached_property
    def regressors(self) -> Array:
        """(units, periods, k), in levels."""
        effects = (self.xp.broadcast_to(e, self.outcome.shape) for e in self.spec.effects.values())
        return self.xp.stack([*self.own, *effects], axis=-1)

    @cached_property
    def operator(self) -> Array:
        """(units, equations, periods): each equation as a combination of those in levels."""
        xp, complete, dates = self.xp, self.complete[:, None, :], np.eye(len(self.spec.labels))
        now, before = dates[self.transformed], dates[self.transformed - 1]
        had = self.complete[:, self.transformed - 1, None]
        if self.spec.deviations:
            later = complete * np.cumsum(now, axis=1)
            count = later.sum(axis=2, keepdims=True)
            removing = had * xp.sqrt(count / (count + 1)) * (before - later / xp.maximum(count, 1))
        else:
            removing = had * self.complete[:, self.transformed, None] * (now - before)
        return xp.concatenate([removing, complete * dates[self.in_levels]], axis=1)

    @cached_property
    def seen(self) -> Array:
        return self.xp.any(self.operator != 0, axis=2)

    def of(self, levels: Array) -> Array:
        """(units, equations, ·) from (units, periods, ·)."""
        return self.operator @ _known(levels)

    def _part(self, equations: str) -> np.ndarray:
        """Which of the equations are meant."""
        levels = np.arange(self.seen.shape[1]) >= len(self.transformed)
        return {"both": levels | True, "difference": ~levels, "levels": levels}[equations]

    def _standard(self, grid: Array, equations: str) -> Array:
        """Transformed like a regressor, and zero where that takes a missing value."""
        lacking = self.xp.abs(self.operator) @ (1.0 * (grid != grid))[..., None]
        return self.of(grid[..., None]) * (lacking == 0) * self._part(equations)[:, None]

    def _by_date(
        self, name: str, grid: Array, equations: str, group: Group, reach: int
    ) -> Instruments:
        """The grid's value at each equation's date. Before `reach` there is none."""
        dates, part = np.append(self.transformed, self.in_levels), self._part(equations)
        values = (_known(grid)[:, dates] * self.seen * part)[..., None]
        if group.collapse:
            return Instruments([name], group.title, equations == "levels", values)
        own = np.flatnonzero(part & (dates >= reach))
        names = [f"{name}@{self.spec.labels[date]}" for date in dates[own]]
        return Instruments(
            names, group.title, equations == "levels", values * np.eye(len(dates))[:, own]
        )

    def instruments(self) -> Iterator[Instruments]:
        spec, listed = self.spec, {group.column for group in self.spec.groups}
        for term, grid in zip(spec.terms, self.own, strict=True):
            if term[0] not in listed:
                yield Instruments(
                    [label(*term)], EXOGENOUS, False, self._standard(grid, spec.exogenous_in)
                )
        # In a system, the transformed moments of a time effect repeat those in levels.
        part = self._part("levels" if spec.system else "both")[:, None]
        effects = self.of(self.regressors[..., len(self.own) :]) * part
        yield Instruments(list(spec.effects), EFFECTS, False, effects)
        for group in spec.groups:
            yield from self._of_group(group)

    def _of_group(self, group: Group) -> Iterator[Instruments]:
        grid, latest = self.grids[group.column], len(self.spec.labels) - 1
        lags = range(group.first, (latest if group.last is None else min(group.last, latest)) + 1)
        if group.style == "standard":
            suffix = "" if group.equations == "both" else f" in {group.equations}"
            for lag in lags:
                values = self._standard(lagged(grid, lag), group.equations)
                yield Instruments(
                    [f"standard {label(group.column, lag)}{suffix}"], group.title, False, values
                )
            return
        if group.equations != "levels":
            for lag in lags:
                yield self._by_date(
                    label(group.column, lag), lagged(grid, lag), "difference", group, lag
                )
        if self.spec.system and group.equations != "difference":
            # Given the others, one change is all that the levels can add.
            for lag in lags if group.equations == "levels" else [group.first - 1]:
                change, name = (
                    lagged(grid - lagged(grid, 1), lag),
                    f"change of {label(group.column, lag)}",
                )
                yield self._by_date(name, change, "levels", group, lag + 1)


class Products(NamedTuple):
    zy: Array  # (units, l)
    zx: Array  # (units, l, k)
    gram: Array  # Σ Zᵢ'HᵢZᵢ, where H is the covariance of the equations' errors under white noise
    units: Array  # (l,): how many have each instrument

    def of(self, kept: np.ndarray) -> "Products":
        return Products(
            self.zy[:, kept], self.zx[:, kept], self.gram[kept][:, kept], self.units[kept]
        )


def products(equations: Equations) -> Products:
    xp = equations.xp
    z = xp.concatenate([block.values for block in equations.instruments()], axis=-1)
    loaded = (equations.operator.swapaxes(1, 2) @ z).reshape(-1, z.shape[2])
    zy, zx = (
        z.swapaxes(1, 2) @ equations.of(v)
        for v in (equations.outcome[..., None], equations.regressors)
    )
    return Products(zy[..., 0], zx, loaded.T @ loaded, (z != 0).any(axis=1).sum(axis=0))
