"""What a panel's model is made of: its terms and its instruments. No data affect them."""

import enum
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmmjax.inputs.lags import shifted_name
from gmmjax.models.panel.instruments import Group

Term = tuple[str, int]  # a column and its lag
EXOGENOUS, EFFECTS = "regressors that instrument themselves", "constant and time effects"


@dataclass(frozen=True)
class Specification:
    """The regression, and the instruments that were asked for. Periods count from zero."""

    y: str
    terms: tuple[Term, ...]
    groups: tuple[Group, ...]
    system: bool
    deviations: bool
    exogenous_in: str
    labels: tuple[str, ...]  # of the periods
    dummies: tuple[int, ...] = ()  # the periods that have a time effect
    left_out: tuple[int, ...] = ()  # periods with too few units for one
    barred: tuple[str, ...] = ()  # regressors that give no instrument at all

    @property
    def columns(self) -> list[str]:
        named = (name for name, _ in self.terms), (group.column for group in self.groups)
        return list(dict.fromkeys([self.y, *named[0], *named[1]]))

    @property
    def exogenous(self) -> list[Term]:
        """The terms that instrument themselves."""
        listed = {*self.barred, *(group.column for group in self.groups)}
        return [term for term in self.terms if term[0] not in listed]

    @property
    def effects(self) -> dict[str, np.ndarray]:
        """The constant and the dummies, each of shape (periods,)."""
        dates = np.eye(len(self.labels))
        constant = {"const": np.ones(len(dates))} if self.system else {}
        return constant | {f"period_{self.labels[t]}": dates[t] for t in self.dummies}

    @property
    def names(self) -> list[str]:
        return [shifted_name(*term) for term in self.terms] + list(self.effects)

    @property
    def deepest(self) -> int:
        return max(lag for _, lag in self.terms)

    @property
    def dates(self) -> np.ndarray:
        """(equations,): the period of each. The transformed ones come first, then any in levels.

        A deviation is dated one period late, so that a lag means the same as under differences.
        """
        periods = np.arange(self.deepest, len(self.labels))
        return np.append(periods[1:], periods) if self.system else periods[1:]

    def part(self, equations: str) -> np.ndarray:
        """(equations,): a mask of those that "both", "difference" or "levels" means."""
        levels = np.arange(len(self.dates)) >= len(self.labels) - self.deepest - 1
        return {"both": levels | True, "difference": ~levels, "levels": levels}[equations]


class Style(enum.Enum):
    """What an instrument holds in each of its equations."""

    STANDARD = enum.auto()  # the column, transformed like a regressor
    EFFECT = enum.auto()  # the same for the constant or a dummy
    LEVEL = enum.auto()  # GMM-style for the transformed equations
    CHANGE = enum.auto()  # GMM-style for the levels


class Instrument(NamedTuple):
    """One column of Z, and so one moment."""

    name: str
    group: str  # the title of those that are tested together
    style: Style
    column: str  # or the name of an effect
    lag: int
    equations: str  # "both", "difference" or "levels"
    equation: int | None = None  # its only one, if it is GMM-style and not collapsed


def all_instruments(spec: Specification) -> list[Instrument]:
    """Saved models refer to these by position, so their order must stay."""
    found = [
        Instrument(shifted_name(*term), EXOGENOUS, Style.STANDARD, *term, spec.exogenous_in)
        for term in spec.exogenous
    ]
    # In a system, the transformed moments of a time effect repeat those in levels.
    part = "levels" if spec.system else "both"
    found += [Instrument(name, EFFECTS, Style.EFFECT, name, 0, part) for name in spec.effects]
    return found + [instrument for group in spec.groups for instrument in _of_group(spec, group)]


def _of_group(spec: Specification, group: Group) -> Iterator[Instrument]:
    column, title, latest = group.column, group.title, len(spec.labels) - 1
    lags = range(group.first, (latest if group.last is None else min(group.last, latest)) + 1)
    if group.style == "standard":
        suffix = "" if group.equations == "both" else f" in {group.equations}"
        for lag in lags:
            name = f"standard {shifted_name(column, lag)}{suffix}"
            yield Instrument(name, title, Style.STANDARD, column, lag, group.equations)
        return
    collapsed = []
    if group.equations != "levels":
        collapsed += [
            Instrument(shifted_name(column, lag), title, Style.LEVEL, column, lag, "difference")
            for lag in lags
        ]
    if spec.system and group.equations != "difference":
        # Given the others, one change is all that the levels can add.
        for lag in lags if group.equations == "levels" else [group.first - 1]:
            name = f"change of {shifted_name(column, lag)}"
            collapsed.append(Instrument(name, title, Style.CHANGE, column, lag, "levels"))
    for instrument in collapsed:
        yield from [instrument] if group.collapse else _by_equation(spec, instrument)


def _by_equation(spec: Specification, collapsed: Instrument) -> Iterator[Instrument]:
    dates, earliest = spec.dates, collapsed.lag + (collapsed.style is Style.CHANGE)
    for equation in np.flatnonzero(spec.part(collapsed.equations) & (dates >= earliest)).tolist():
        name = f"{collapsed.name}@{spec.labels[dates[equation]]}"
        yield collapsed._replace(name=name, equation=equation)
