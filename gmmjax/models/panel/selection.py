"""Which units, periods and instruments of a panel can be used."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmmjax import InputError
from gmmjax.base.arrays import Array, array_module
from gmmjax.base.linalg import gram, redundant_rows, whiten
from gmmjax.base.memory import require_memory
from gmmjax.diagnosis.singular import correlations, dependent_columns
from gmmjax.models.panel.design import (
    Equations,
    Grids,
    Instruments,
    Products,
    Specification,
    products,
)

# An instrument that the others explain this well adds no moment.
_REDUNDANT = 1e-11
# Instruments are written out for this many numbers' worth of units at a time.
_BLOCK_NUMBERS = 1 << 20


class Selection(NamedTuple):
    spec: Specification
    units: np.ndarray  # a mask of those with an equation
    kept: np.ndarray  # places among all instruments
    products: Products  # of those units and instruments
    redundant: list[str]
    thin: list[str]


def layout(spec: Specification) -> list[Instruments]:
    """The instruments' names and groups, which no data affect."""
    nothing = dict.fromkeys(spec.columns, np.zeros((1, len(spec.labels))))
    return list(Equations(spec, nothing).instruments())


def instrument_names(spec: Specification) -> list[str]:
    return [name for block in layout(spec) for name in block.names]


def all_products(spec: Specification, grids: Grids) -> Products:
    if array_module(grids) is not np:
        return products(Equations(spec, grids))
    units, size = len(grids[spec.y]), len(instrument_names(spec))
    remedy = "Limit their lags, or use collapse=True."
    require_memory(
        8.0 * size * (3 * units * (1 + len(spec.names)) + 4 * size), "The instruments", remedy
    )
    step = max(_BLOCK_NUMBERS // (2 * len(spec.labels) * max(size, 1)), 16)
    zy, zx = np.empty((units, size)), np.empty((units, size, len(spec.names)))
    total, having = np.zeros((size, size)), np.zeros(size, int)
    for first in range(0, units, step):
        span = slice(first, first + step)
        found = products(Equations(spec, {name: grid[span] for name, grid in grids.items()}))
        zy[span], zx[span], total, having = (
            found.zy,
            found.zx,
            total + found.gram,
            having + found.units,
        )
    return Products(zy, zx, total, having)


def first_weight(found: Products) -> Array:
    return gram(whiten(found.gram / len(found.zy))[0])


def transformed_periods(spec: Specification, complete: np.ndarray) -> np.ndarray:
    """(units, periods): where there is a difference, or a deviation, at its own date."""
    if spec.deviations:
        return np.asarray(complete & (np.cumsum(complete[:, ::-1], axis=1)[:, ::-1] > 1))
    return np.asarray(complete & np.pad(complete, ((0, 0), (1, 0)))[:, :-1])


def select(spec: Specification, grids: Grids, *, time_effects: bool, inverts_s: bool) -> Selection:
    """If S is to be inverted and cannot be, what too few units have is left out."""
    found = _without_repeats(spec, grids, time_effects)
    if not inverts_s or not len(spec.names) <= len(found.kept) <= found.units.sum():
        return found
    counts = np.asarray(Equations(spec, grids).complete).sum(axis=0)
    sparse = (counts > 0) & (counts <= min(len(spec.labels), found.units.sum() / 10))
    # A time effect fits the error of a lone unit exactly, so its period must go as a whole.
    if time_effects and sparse.any() and (1 in counts or _dependent(found).any()):
        found = _without_repeats(replace(spec, left_out=tuple(np.flatnonzero(sparse))), grids, True)
    names = instrument_names(found.spec)
    while len(found.kept) > len(found.spec.names) and (dependent := _dependent(found)).any():
        fewest = found.products.units[dependent].min()
        if fewest > found.units.sum() / 2:
            break
        dropped = dependent & (found.products.units <= fewest)
        found = found._replace(
            kept=found.kept[~dropped],
            products=found.products.of(np.flatnonzero(~dropped)),
            thin=found.thin + [names[i] for i in found.kept[dropped]],
        )
    return found


def _dependent(found: Selection) -> np.ndarray:
    """The instruments that make S singular after the first step."""
    zy, zx, *_ = found.products
    whitener = whiten(found.products.gram)[0]
    theta = np.linalg.lstsq(whitener @ zx.sum(axis=0), whitener @ zy.sum(axis=0))[0]
    cov = gram(zy - zx @ theta)
    return np.zeros(len(cov), bool) if whiten(cov)[1] else dependent_columns(correlations(cov))[0]


def _without_repeats(spec: Specification, grids: Grids, time_effects: bool) -> Selection:
    complete = np.asarray(Equations(spec, grids).complete)
    transformed = transformed_periods(spec, complete)
    if not transformed.any():
        raise InputError(
            f"There are too few periods: with {spec.deepest} lags a unit needs {spec.deepest + 2} "
            f"complete ones in a row, and none of the units has that in these {len(spec.labels)}. "
            "Use fewer lags."
        )
    if time_effects:
        relative = spec.system or spec.deviations
        observed = np.flatnonzero((complete if relative else transformed).any(axis=0))
        spec = replace(spec, dummies=tuple(observed[int(relative) :].tolist()))
    units = np.asarray((complete if spec.system else transformed).any(axis=1))
    grids = {name: grid[units] for name, grid in grids.items()}
    found, names = all_products(spec, grids), instrument_names(spec)
    _require_changes(spec, grids)
    present = np.flatnonzero(found.units)
    repeats = present[redundant_rows(found.gram[present][:, present], _REDUNDANT)]
    kept = np.setdiff1d(present, repeats)
    return Selection(spec, units, kept, found.of(kept), [names[i] for i in repeats], [])


def _require_changes(spec: Specification, grids: Grids) -> None:
    equations = Equations(spec, grids)
    for name, grid in zip(spec.names, equations.own, strict=False):
        lowest = np.where(equations.complete, grid, np.inf).min(axis=1)
        highest = np.where(equations.complete, grid, -np.inf).max(axis=1)
        in_levels = spec.system and np.where(equations.complete, grid, 0).any()
        if not (highest > lowest).any() and not in_levels:
            raise InputError(
                f"{name!r} does not change over time, so differencing removes it. Drop it."
            )
