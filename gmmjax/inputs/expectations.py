"""What a ready-made model expects of a column, and whether the data can be that.

A model marks a value as it is traced. The mark stays in the trace, so it is found even if the
user's own function wraps the model, and renames or rescales the column.
"""

import enum
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.extend.core as core
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from gmmjax.base.arrays import Array, is_traced
from gmmjax.base.errors import listing
from gmmjax.inputs.sample import Columns

_JUDGED_ROWS = 20_000
_SAME_VALUES = ("convert_element_type", "reshape", "broadcast_in_dim", "squeeze", "copy")


class Quantity(enum.Enum):
    """The values are the marks in a trace."""

    GROSS_RETURN = "gmmjax.gross_return"
    GROSS_GROWTH = "gmmjax.gross_growth"
    EXCESS_RETURN = "gmmjax.excess_return"  # in any units
    EXCESS_FRACTION = "gmmjax.excess_fraction"  # 0.02 for 2%
    PROBABILITY = "gmmjax.probability"
    PORTFOLIO_SHARE = "gmmjax.portfolio_share"


_BY_MARK = {quantity.value: quantity for quantity in Quantity}
_WANTED = {
    Quantity.GROSS_RETURN: "gross returns, such as 1.02 for 2%. Use 1 + r for net returns, or "
    "1 + r/100 for percent",
    Quantity.GROSS_GROWTH: "gross growth, such as 1.02 for 2%. Divide each level by the one "
    "before; or use 1 + g for a rate, 1 + g/100 for percent and exp(g) for a change in logs",
    Quantity.EXCESS_RETURN: "excess returns. Subtract the riskless return from gross returns",
    Quantity.EXCESS_FRACTION: "excess returns, such as 0.02 for 2%. Subtract the riskless return "
    "from gross returns, and divide percent by 100",
    Quantity.PROBABILITY: "an outcome between 0 and 1. Recode it, and make any code for a missing "
    "value NaN",
    Quantity.PORTFOLIO_SHARE: "a share of wealth, such as 0.4 for 40%. Divide percent by 100",
}


def expect(quantity: Quantity, value: Array) -> Array:
    """The value itself. The mark is on a copy that nothing reads, so it is never compiled."""
    if is_traced(value):
        checkpoint_name(value, quantity.value)
    return value


class Rescaled(NamedTuple):
    """scale·column + shift, for the column at this leaf of the data."""

    leaf: int
    scale: float = 1.0
    shift: float = 0.0


class Expectation(NamedTuple):
    """A model takes this column, as it is rescaled, for this quantity."""

    quantity: Quantity
    source: Rescaled

    def caution(self, name: str, column: Array, *, stacked: bool) -> str | None:
        """Why a concrete column seems to be something else. A stack's extremes are judged."""
        if not stacked:
            return self._of_values(f"Column {name!r}", np.asarray(column))
        sets = np.asarray(column).reshape(len(column), -1)
        lowest, highest = np.fmin.reduce(sets, axis=1), np.fmax.reduce(sets, axis=1)
        ranks = (np.argsort(extremes)[0] for extremes in (lowest, highest, -highest))
        said = (self._of_values(f"Column {name!r} of data set {i}", sets[i]) for i in ranks)
        return next(filter(None, said), None)

    def _of_values(self, subject: str, values: np.ndarray) -> str | None:
        if self.quantity is not Quantity.PROBABILITY:
            values = values[:: 1 + len(values) // _JUDGED_ROWS]
        values = self.source.scale * values[np.isfinite(values)] + self.source.shift
        if not len(values) or _is_plausible(self.quantity, values):
            return None
        rescaled = "" if self.source == Rescaled(self.source.leaf) else ", as the model gets it,"
        return (
            f"{subject}{rescaled} runs from {values.min():.4g} to {values.max():.4g}, with "
            f"median {np.median(values):.4g}. The model needs {_WANTED[self.quantity]}."
        )


def unmet(
    expectations: Iterable[Expectation], columns: Columns, names: Sequence[str], *, stacked: bool
) -> list[str]:
    """One caution for each quantity, since a table's many returns are usually wrong alike."""
    said: dict[Quantity, list[tuple[str, str]]] = {}
    for expectation in expectations:
        leaf = expectation.source.leaf
        if leaf not in columns or is_traced(columns[leaf]):
            continue
        if caution := expectation.caution(names[leaf], columns[leaf], stacked=stacked):
            said.setdefault(expectation.quantity, []).append((names[leaf], caution))
    return [
        caution + (f" The same goes for {listing(name for name, _ in rest)}." if rest else "")
        for (_, caution), *rest in said.values()
    ]


def _is_plausible(quantity: Quantity, values: np.ndarray) -> bool:
    if quantity is Quantity.PROBABILITY:
        return bool(values.min() >= 0 and values.max() <= 1)
    if quantity is Quantity.PORTFOLIO_SHARE:
        # Many households hold none of the asset.
        return not values.any() or bool(np.median(np.abs(values[values != 0])) < 5)
    if quantity is Quantity.GROSS_GROWTH:
        return bool(values.min() > 0) and _seems_gross(values)
    if quantity is Quantity.GROSS_RETURN:
        return _seems_gross(values)
    gross = values.min() > 0 and abs(np.median(values) - 1) < 0.25 and not _is_interest_rate(values)
    percent = quantity is Quantity.EXCESS_FRACTION and np.median(np.abs(values)) > 0.75
    return not (gross or percent)


def _seems_gross(values: np.ndarray) -> bool:
    """An option or a defaulted bond may often pay zero, and a levered position now and then owe."""
    paid = values[values > 0]
    if not len(paid) or np.mean(values < 0) > 0.02:
        return False
    return bool(paid.mean() > 0.6 and np.median(values) < 3) and not _is_interest_rate(values)


def _is_interest_rate(values: np.ndarray) -> bool:
    """In percent one may be near 1. But no asset loses half its value period after period."""
    if np.mean((values > 0) & (values < 0.5)) < 0.05:
        return False
    changes = np.diff(values)
    is_sorted = (changes >= 0).all() or (changes <= 0).all()
    return bool(not is_sorted and changes.var() < 0.2 * values.var())


def expectations_in(
    jaxpr: core.Jaxpr, columns: Mapping[core.Var, Rescaled]
) -> tuple[Expectation, ...]:
    """The marks on values that are one of these inputs, perhaps rescaled."""
    return tuple(dict.fromkeys(_marks(jaxpr, dict(columns))))


def _marks(jaxpr: core.Jaxpr, known: dict[core.Var, Rescaled]) -> Iterator[Expectation]:
    for eqn in jaxpr.eqns:
        sources = [None if isinstance(var, core.Literal) else known.get(var) for var in eqn.invars]
        source, name = next(filter(None, sources), None), eqn.primitive.name
        if source is None:
            continue
        if name == "name" and eqn.params["name"] in _BY_MARK:
            yield Expectation(_BY_MARK[eqn.params["name"]], source)
        elif name == "jit":
            body = eqn.params["jaxpr"].jaxpr
            inside = {var: s for var, s in zip(body.invars, sources, strict=True) if s}
            yield from _marks(body, inside)
        elif name in _SAME_VALUES:
            known[eqn.outvars[0]] = source
        elif rescaled := _with_number(eqn, source):
            known[eqn.outvars[0]] = rescaled


def _with_number(eqn: core.JaxprEqn, source: Rescaled) -> Rescaled | None:
    """The result of arithmetic on a column and a plain number."""
    numbers = [var for var in eqn.invars if isinstance(var, core.Literal) and not np.ndim(var.val)]
    name = eqn.primitive.name
    if name not in ("add", "sub", "mul", "div") or not numbers:
        return None
    number, comes_second = float(np.real(numbers[0].val)), numbers[0] is eqn.invars[1]
    if name == "add" or (name == "sub" and comes_second):
        return source._replace(shift=source.shift + (number if name == "add" else -number))
    if name == "mul" or (name == "div" and comes_second and number):
        factor = number if name == "mul" else 1 / number
        return Rescaled(source.leaf, source.scale * factor, source.shift * factor)
    return None
