"""Each unit's equations and instruments, in NumPy or under a trace. Units are the last axis."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from gmmjax.base.arrays import Array, array_module, where
from gmmjax.models.panel.design import Instrument, Specification, Style

Grids = Mapping[str, Array]  # each column as (periods, units), NaN where it is missing


def lagged(grid: Array, lag: int) -> Array:
    total, widths = len(grid), ((max(lag, 0), max(-lag, 0)), (0, 0))
    padded = array_module(grid).pad(grid, widths, constant_values=np.nan) if lag else grid
    return padded[:total] if lag >= 0 else padded[-total:]


def _sums_from_here(values: Array) -> Array:
    """Along the periods, of each and all later ones."""
    return values[..., ::-1, :].cumsum(axis=-2)[..., ::-1, :]


def _zero_unless(seen: Array, values: Array) -> Array:
    return where(seen & (values == values), values, 0)


class PanelEquations:
    """A panel's equations, in the order of ``spec.dates``. One that is not observed is zero.

    `outcome` and each of the terms in `own` are (periods, units), and so is `complete`, which
    says where all of them are known.
    """

    def __init__(self, spec: Specification, grids: Grids) -> None:
        self.spec, self.grids, self.outcome = spec, grids, grids[spec.y]
        self.own = [lagged(grids[name], lag) for name, lag in spec.terms]
        total = sum(self.own, self.outcome)
        self.complete = (total == total) & ~np.isin(range(len(total)), spec.left_out)[:, None]

    @property
    def regressors(self) -> Array:
        """(k, periods, units), in levels."""
        xp, effects = array_module(self.grids), self.spec.effects.values()
        dummies = (xp.broadcast_to(effect[:, None], self.outcome.shape) for effect in effects)
        return xp.stack([*self.own, *dummies])

    @cached_property
    def _later(self) -> Array:
        """(transformed equations, units): the number of periods whose mean a deviation takes."""
        return _sums_from_here(self.complete[self.spec.deepest + 1 :].astype(self.outcome.dtype))

    @cached_property
    def _scale(self) -> Array:
        """(transformed equations, units): what gives a deviation the variance of a level."""
        return array_module(self._later).sqrt(self._later / (self._later + 1))

    @cached_property
    def seen(self) -> Array:
        """(equations, units): which are observed."""
        complete = self.complete[self.spec.deepest :]
        following = self._later > 0 if self.spec.deviations else complete[1:]
        return self._beside_levels(complete[:-1] & following, complete)

    @property
    def used(self) -> Array:
        """(periods, units): the rows that count as observations, each at its own date."""
        spec = self.spec
        if spec.system:
            return self.complete
        widths = (spec.deepest, 1) if spec.deviations else (spec.deepest + 1, 0)
        return array_module(self.seen).pad(self.seen, (widths, (0, 0)))

    def _beside_levels(self, transformed: Array, levels: Array) -> Array:
        if not self.spec.system:
            return transformed
        return array_module(transformed, levels).concatenate([transformed, levels], axis=-2)

    def of(self, levels: Array) -> Array:
        """(..., equations, units) from (..., periods, units). It is NaN if it takes a NaN."""
        levels = levels[..., self.spec.deepest :, :]
        if not self.spec.deviations:
            return self._beside_levels(levels[..., 1:, :] - levels[..., :-1, :], levels)
        complete = self.complete[self.spec.deepest :]
        # Measured from its last value, a column that never changes gives zero and not rounding.
        is_last = complete & (_sums_from_here(complete) == 1)
        last = where(is_last, levels, 0).sum(axis=-2, keepdims=True)
        gaps = where(complete, levels - last, 0)
        means = _sums_from_here(gaps[..., 1:, :]) / where(self._later > 0, self._later, 1)
        return self._beside_levels(self._scale * (gaps[..., :-1, :] - means), levels)

    def error_covariance(self) -> list[tuple[np.ndarray, Array | None]]:
        """Hᵢ, the covariance of a unit's errors under white noise, as a sum of diag(w)·P·diag(w).

        Each pair is a P of (equations, equations) that all units share, and w as (equations,
        units), or None for ones. It holds among the equations that the unit has.
        """
        spec, periods = self.spec, np.eye(len(self.spec.labels))
        transformed = spec.part("difference")[:, None]
        now, before = periods[spec.dates], periods[spec.dates - 1] * transformed
        if not spec.deviations:
            return [((now - before) @ (now - before).T, None)]
        terms: list[tuple[np.ndarray, Array | None]] = [(np.eye(len(now)), None)]
        if spec.system:
            # A deviation shares errors with the level that it starts from, and with later ones.
            levels, ones = now * ~transformed, np.ones(self.outcome[spec.deepest :].shape)
            share = self._scale / where(self._later > 0, self._later, 1)
            for taken, weight in (
                (before, self._scale),
                (-now.cumsum(axis=1) * transformed, share),
            ):
                cross = taken @ levels.T
                terms.append((cross + cross.T, self._beside_levels(weight, ones)))
        return terms

    def _gmm_style(self, column: str, style: Style) -> Array:
        grid = self.grids[column]
        return grid - lagged(grid, 1) if style is Style.CHANGE else grid

    def in_one_equation(self, instruments: Sequence[Instrument]) -> Array:
        """(instruments, units): the value of each in the only equation that it has."""
        periods, own = len(self.spec.labels), np.array([z.equation for z in instruments], int)
        sources = list(dict.fromkeys((z.column, z.style) for z in instruments))
        first_rows = periods * np.array([sources.index((z.column, z.style)) for z in instruments])
        dates = self.spec.dates[own] - [z.lag for z in instruments]
        table = array_module(self.grids).concatenate([self._gmm_style(*s) for s in sources])
        # A lead may reach beyond the last period.
        values = table[first_rows + np.minimum(dates, periods - 1)]
        return _zero_unless(self.seen[own] & (dates < periods)[:, None], values)

    def in_every_equation(self, instrument: Instrument) -> Array:
        """(equations, units): the values of one that is standard or collapsed."""
        spec, column, style = self.spec, instrument.column, instrument.style
        if style is Style.EFFECT:
            values = self.of(np.broadcast_to(spec.effects[column][:, None], self.outcome.shape))
        elif style is Style.STANDARD:
            values = self.of(lagged(self.grids[column], instrument.lag))
        else:
            levels = lagged(self._gmm_style(column, style), instrument.lag)[spec.deepest :]
            values = self._beside_levels(levels[1:], levels)
        return _zero_unless(self.seen & spec.part(instrument.equations)[:, None], values)
