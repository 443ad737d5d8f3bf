"""Which units, periods and instruments of a panel can be used. This runs on the host."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmmjax import InputError
from gmmjax.base.arrays import epsilon
from gmmjax.base.linalg import gram, redundant_rows, whiten
from gmmjax.diagnosis.singular import correlations, dependent_columns
from gmmjax.models.panel.design import Specification, all_instruments
from gmmjax.models.panel.equations import Grids, PanelEquations
from gmmjax.models.panel.products import Products, products_of

# An instrument that the others explain this well adds no moment.
_REDUNDANT = 1e-11
# A change of this many units in the last place is rounding.
_ROUNDING = 16


class UsablePanel(NamedTuple):
    """The part of a panel that is fitted, and the names of the instruments that are left out."""

    spec: Specification
    units: np.ndarray  # (all units,): a mask of those with an equation
    kept: np.ndarray  # (l,): places among all instruments
    products: Products  # of those units and instruments
    redundant: list[str]
    thin: list[str]


def select(
    spec: Specification, grids: Grids, *, time_effects: bool, inverts_s: bool
) -> UsablePanel:
    """If S is to be inverted and cannot be, what too few units have is left out."""
    found = _without_repeats(spec, grids, time_effects)
    if not inverts_s or not len(found.spec.names) <= len(found.kept) <= found.units.sum():
        return found
    counts = np.asarray(PanelEquations(spec, grids).complete).sum(axis=1)
    sparse = (counts > 0) & (counts <= min(len(spec.labels), found.units.sum() / 10))
    # A time effect fits the error of a lone unit exactly, so its period must go as a whole.
    if time_effects and sparse.any() and (1 in counts or _dependent(found).any()):
        found = _without_repeats(replace(spec, left_out=tuple(np.flatnonzero(sparse))), grids, True)
    instruments = all_instruments(found.spec)
    while len(found.kept) > len(found.spec.names) and (dependent := _dependent(found)).any():
        fewest = found.products.units[dependent].min()
        if fewest > found.units.sum() / 2:
            break
        dropped = dependent & (found.products.units <= fewest)
        found = found._replace(
            kept=found.kept[~dropped],
            products=found.products.of(np.flatnonzero(~dropped)),
            thin=found.thin + [instruments[i].name for i in found.kept[dropped]],
        )
    return found


def _dependent(found: UsablePanel) -> np.ndarray:
    """The instruments that make S singular after the first step."""
    zy, zx = found.products.zy, found.products.zx
    whitener = whiten(found.products.gram)[0]
    theta = np.linalg.lstsq(whitener @ zx.sum(axis=0), whitener @ zy.sum(axis=0))[0]
    cov = gram(zy - zx @ theta)
    return np.zeros(len(cov), bool) if whiten(cov)[1] else dependent_columns(correlations(cov))[0]


def _without_repeats(spec: Specification, grids: Grids, time_effects: bool) -> UsablePanel:
    equations = PanelEquations(spec, grids)
    units = units_with_equations(equations)
    if time_effects:
        spec = replace(spec, dummies=periods_with_effects(equations))
    _require_changes(equations)
    instruments = all_instruments(spec)
    found = products_of(spec, {name: grid[:, units] for name, grid in grids.items()}, instruments)
    kept = independent_instruments(found)
    repeats = [instruments[i].name for i in np.setdiff1d(np.flatnonzero(found.units), kept)]
    return UsablePanel(spec, units, kept, found.of(kept), repeats, [])


def independent_instruments(found: Products) -> np.ndarray:
    """The places of those that some unit has, and that do not repeat earlier ones."""
    present = np.flatnonzero(found.units)
    return np.delete(present, redundant_rows(found.gram[present][:, present], _REDUNDANT))


def units_with_equations(equations: PanelEquations) -> np.ndarray:
    """(units,): a mask. It is an error if no unit has a transformed equation."""
    spec, needed = equations.spec, equations.spec.deepest + 2
    if len(spec.labels) >= needed and equations.seen[spec.part("difference")].any():
        return np.asarray(equations.seen.any(axis=0))
    observed = [np.isfinite(grid).sum(axis=0).max() for grid in equations.grids.values()]
    if 0 in observed:
        raise InputError(f"Column {list(equations.grids)[observed.index(0)]!r} has no values.")
    remedy = "Use fewer lags." if spec.deepest else "A unit's effect cannot be removed from one."
    if min(observed) >= needed:
        remedy = (
            "Some have that many, but with gaps between them. If units record one period under "
            "different numbers or dates, give them a common column, such as the fiscal year."
        )
    raise InputError(
        f"There are too few periods: with {spec.deepest} lags a unit needs {needed} complete ones "
        f"in a row, and none of the units has that in these {len(spec.labels)}. {remedy}"
    )


def periods_with_effects(equations: PanelEquations) -> tuple[int, ...]:
    """Those that need a dummy. Under deviations, and beside a constant, the first is the base."""
    if equations.spec.system or equations.spec.deviations:
        return tuple(np.flatnonzero(equations.complete.any(axis=1))[1:].tolist())
    return tuple(np.flatnonzero(equations.used.any(axis=1)).tolist())


def _spread_within_units(grid: np.ndarray) -> np.ndarray:
    """(units,): the highest known value less the lowest, or NaN if there is none."""
    return np.asarray(np.fmax.reduce(grid) - np.fmin.reduce(grid))


def without_rounding(grid: np.ndarray) -> np.ndarray:
    """A column that changes within units by rounding alone is made constant within them."""
    if (_spread_within_units(grid) > _ROUNDING * epsilon() * np.fmax.reduce(np.abs(grid))).any():
        return grid
    return np.where(np.isnan(grid), grid, np.fmax.reduce(grid))


def unchanging_terms(equations: PanelEquations) -> list[int]:
    """The places of the regressors that never change within a unit."""
    used = (np.where(equations.complete, grid, np.nan) for grid in equations.own)
    return [i for i, grid in enumerate(used) if not (_spread_within_units(grid) > 0).any()]


def _require_changes(equations: PanelEquations) -> None:
    for i in unchanging_terms(equations):
        if not (equations.spec.system and np.where(equations.complete, equations.own[i], 0).any()):
            raise InputError(
                f"{equations.spec.names[i]!r} does not change over time, so differencing removes "
                "it. Drop it."
            )
