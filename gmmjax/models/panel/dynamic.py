"""The dynamic panel as users build it, with its tests."""

import contextlib
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gmmjax import Fit, InputError, Robust, Test, c_test
from gmmjax.base.arrays import Tree, is_traced
from gmmjax.base.errors import (
    NotIdentifiedError,
    listing,
    require_choice,
    require_count,
    require_flag,
    warn,
)
from gmmjax.base.jax_settings import full_precision
from gmmjax.inputs.frames import is_pandas
from gmmjax.inputs.panels import wide
from gmmjax.inputs.parameters import flat
from gmmjax.models.columns import Keys, as_list
from gmmjax.models.panel import notes
from gmmjax.models.panel.design import Specification, Style, Term, all_instruments
from gmmjax.models.panel.equations import PanelEquations
from gmmjax.models.panel.instruments import EQUATIONS, Requests, barred_regressors, groups_of
from gmmjax.models.panel.model import Linear, PanelGMM, Reader
from gmmjax.models.panel.selection import select, without_rounding
from gmmjax.report.tables import data_frame
from gmmjax.results.hypothesis import SignedTest


class DynamicPanel:
    """yᵢₜ = Σ ρⱼ·yᵢ,ₜ₋ⱼ + xᵢₜ'β + αᵢ + εᵢₜ by difference GMM (Arellano and Bond 1991), or with
    ``system`` by system GMM (Blundell and Bond 1998).

    The first weight is (Σ Zᵢ'HZᵢ / n)⁻¹ over n units, where H is the covariance of the equations'
    errors under white noise. S is clustered by unit and not centred. An equation with a missing
    value is left out, and a missing instrument is zero. Instruments that repeat others are left
    out with a warning. So are those that too few units have, if S could not be inverted with them.

    Parameters
    ----------
    data, y, unit, time
        A long frame or dict, unbalanced or with gaps, and its columns or pandas index levels. Time
        is read as by `gmmjax.add_lags`: a period that no unit has is a gap.
    x
        The other regressors: names, or a dict from name to lags, such as ``{"w": [0, 1]}``.
    lags
        The number of lags of y; zero for a static model.
    instruments
        A dict from a column, which need not be a regressor, to the (first, last) lags that
        instrument the transformed equation GMM-style: (2, None) if it is endogenous, which is the
        default for a lagged y, (1, None) if predetermined, and (0, 0) for its current value. In a
        system, its change at lag first - 1 instruments the levels. In place of the pair, give a
        dict of ``"lags"``, ``"style"`` (``"gmm"`` or ``"standard"``), ``"equations"`` (``"both"``,
        ``"difference"`` or ``"levels"``) and ``"collapse"``, or a list of such dicts. For the
        levels alone, GMM-style lags are those of the change. Other regressors instrument
        themselves, except one that is given an empty list.
    system, collapse, time_effects
        Add the equations in levels, with a constant; keep one instrument for each lag rather than
        for each lag and period; add a dummy for each period.
    transform
        ``"difference"``, or ``"fod"`` for forward orthogonal deviations (Arellano and Bover 1995),
        which lose less to gaps. A lag means the same under both.
    exogenous_in
        The equations in which regressors instrument themselves. In the levels of a system that
        assumes them uncorrelated with αᵢ; ``"difference"`` does not.
    method, vcov
        As in `GMM`. The errors are Windmeijer's after two steps, and else the sandwich.

    Attributes
    ----------
    model, data, start
        For `gmmjax.bootstrap` and the tests that need the data, in which a row is a unit. The model
        also takes a long table with these periods, as from a simulator in `gmmjax.monte_carlo`.
        For l instruments and k parameters, ``data`` has each unit's Z'y as ``"zy"``, (units, l),
        and its Z'X as ``"zx"``, (units, l, k).

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = np.zeros((500, 6)) + rng.normal(size=(500, 1))
    >>> for t in range(1, 6):
    ...     y[:, t] = 0.5 * y[:, t - 1] + 0.5 * y[:, 0] + rng.normal(size=500)
    >>> firm, year = np.indices(y.shape).reshape(2, -1)
    >>> long = {"y": y.ravel(), "firm": firm, "year": year}
    >>> panel = gj.models.DynamicPanel(long, "y", unit="firm", time="year")
    >>> fit = panel.fit()
    >>> fit.names, panel.ar_test(fit, 2).df
    (['y_lag1'], 1)
    """

    @full_precision()
    def __init__(
        self,
        data: Tree,
        y: str,
        x: Keys | Mapping[str, int | Sequence[int]] = (),
        *,
        unit: str,
        time: str,
        lags: int = 1,
        instruments: Requests | None = None,
        system: bool = False,
        collapse: bool = False,
        time_effects: bool = False,
        method: str = "two-step",
        vcov: str | None = None,
        transform: str = "difference",
        exogenous_in: str = "both",
    ) -> None:
        require_choice("transform", transform, ("difference", "fod"))
        require_choice("exogenous_in", exogenous_in, EQUATIONS if system else EQUATIONS[:2])
        for name, flag in {
            "system": system,
            "collapse": collapse,
            "time_effects": time_effects,
        }.items():
            require_flag(name, flag)
        terms, deviations = _terms(y, x, lags), transform == "fod"
        groups = groups_of(
            instruments,
            y,
            dynamic=lags > 0,
            system=system,
            collapse=collapse,
            deviations=deviations,
        )
        spec = Specification(
            y=y,
            terms=terms,
            groups=tuple(groups),
            system=bool(system),
            deviations=deviations,
            exogenous_in=exogenous_in,
            labels=(),
            barred=barred_regressors(instruments, [name for name, _ in terms]),
        )
        grids, cells = wide(data, unit, time, spec.columns)
        if is_traced(grids):
            raise InputError(
                "A DynamicPanel chooses its instruments on the host. Build it once from one table, "
                "and pass its .model the traced ones."
            )
        spec = replace(spec, labels=tuple(cells.periods.labels))
        grids = {name: without_rounding(np.asarray(grid)) for name, grid in grids.items()}
        found = select(spec, grids, time_effects=time_effects, inverts_s=method != "one-step")
        spec, offered = found.spec, all_instruments(found.spec)
        equations = PanelEquations(
            spec, {name: grid[:, found.units] for name, grid in grids.items()}
        )
        moment_names = [offered[i].name for i in found.kept]
        cautions = notes.cautions(found, equations)
        if len(moment_names) < len(spec.names):
            too_few = (
                f"There are {len(moment_names)} instruments for the {len(spec.names)} parameters "
                f"{listing(spec.names)}. Allow more lags in instruments=, or use fewer regressors."
            )
            raise InputError(" ".join([too_few, *cautions]))
        for caution in cautions:
            warn(caution)

        zy, zx = map(np.ascontiguousarray, (found.products.zy, found.products.zx))
        reader = Reader(
            spec=spec,
            kept=found.kept,
            unit=unit,
            time=time,
            weight=found.products.first_weight,
            notes=(
                *notes.assumptions(equations),
                *notes.shared_dates(time, cells.periods),
                *cautions,
            ),
            totals=np.abs(zy).sum(axis=0, dtype=float),
        )
        self.data = {"zy": zy, "zx": zx}
        self.start = OrderedDict.fromkeys(spec.names, 0.0)
        self.model = PanelGMM(
            Linear(spec.names, moment_names),
            method=method,
            weight=reader.weight,
            cov=Robust(center=False),
            vcov=vcov or ("windmeijer" if method == "two-step" else "sandwich"),
            reader=reader,
        )
        self._equations, self._units = equations, cells.units[found.units]
        # (periods, units): each row's own date, as a place among the distinct ones.
        self._times, dated = cells.periods.values, np.zeros(cells.shape[::-1], np.int32)
        dated[cells.periods.places, cells.rows] = cells.periods.codes
        self._dated = dated[:, found.units]
        self._as_pandas = is_pandas(data, "DataFrame")

    def fit(self, *, throw: bool = True) -> Fit:
        """Estimate the model. The summary gives the sample and the AR and Hansen tests."""
        fit, spec = self.model.fit(self.data, self.start, throw=throw), self._equations.spec
        counts = self._equations.used.sum(axis=0)
        form = "forward orthogonal deviations" if spec.deviations else "differences"
        equations = f"in levels, beside the equations in {form}" if spec.system else f"in {form}"
        facts = [
            ("Estimator", f"{'system' if spec.system else 'difference'} GMM for a dynamic panel"),
            ("Observations", f"{counts.sum():,} unit-periods {equations}"),
            (
                "Units",
                f"{len(counts):,}; periods per unit: min {counts.min()}, mean {counts.mean():.1f}, "
                f"max {counts.max()}",
            ),
            (
                "Instruments",
                f"{len(fit.moments)}, for {len(spec.names)} parameter{'s' * (len(spec.names) > 1)}",
            ),
        ]
        for order in (1, 2) if fit.converged else ():
            try:
                facts.append((f"AR({order}) test", self.ar_test(fit, order)._result()))
            except InputError:
                facts.append((f"AR({order}) test", "not available: too few periods"))
        return replace(
            fit, conventions=replace(fit.conventions, sample=(*facts, *fit.conventions.sample))
        )

    def _at(self, fit: Fit, what: str) -> tuple[np.ndarray, np.ndarray]:
        """The errors in levels, (periods, units) with NaN for none, and the moments, (units, l)."""
        own = isinstance(fit, Fit) and fit.names == list(self.start)
        if own and np.shape(fit.moments) == self.data["zy"].shape[1:]:
            theta, equations = flat(fit.params), self._equations
            g = np.asarray(self.data["zy"] - self.data["zx"] @ theta)
            if (np.abs(g.mean(axis=0) - fit.moments) <= 1e-4 * g.std(axis=0)).all():
                errors = equations.outcome - np.tensordot(theta, equations.regressors, 1)
                return np.where(equations.complete, errors, np.nan), g
        raise InputError(
            f"{what} needs a converged fit of this panel. Pass the result of its fit()."
        )

    def residuals(self, fit: Fit) -> Tree:
        """A long table with a row for each unit-period used: a frame if the data were pandas.

        It has the unit and time columns; ``"residual"``, that of the equation in differences or
        deviations (NaN where a system has only the level); and ``"level_residual"``, which is
        αᵢ + εᵢₜ.
        """
        levels, equations = self._at(fit, "residuals")[0], self._equations
        spec, reader, part = equations.spec, self.model.reader, equations.spec.part("difference")
        transformed = np.full_like(levels, np.nan)
        found = np.where(equations.seen, equations.of(levels), np.nan)
        transformed[spec.dates[part] - spec.deviations] = found[part]
        units, periods = np.nonzero(equations.used.T)
        table = {
            reader.unit: self._units[units],
            reader.time: self._times[self._dated[periods, units]],
            "residual": transformed[periods, units],
            "level_residual": levels[periods, units],
        }
        return data_frame(table) if self._as_pandas else table

    def ar_test(self, fit: Fit, order: int) -> SignedTest:
        """Arellano and Bond's test for correlation of this order in the differenced errors.

        The ``statistic`` is their m², χ²(1), and ``z`` is m. Order 1 should reject; if order 2
        does, the lagged levels are not valid instruments.
        """
        require_count("order", order)
        levels, g = self._at(fit, "ar_test")
        errors = np.diff(levels, axis=0)
        x = np.where(np.isnan(errors), 0, np.diff(self._equations.regressors, axis=1))
        errors = np.nan_to_num(errors)
        products = np.sum(errors[order:] * errors[:-order], axis=0)
        if not products.any():
            raise InputError(
                f"There are too few periods for order {order}: no unit has errors that far apart."
            )
        # The last two terms of the variance allow for θ being estimated.
        slope = np.einsum("ti,kti->k", errors[:-order], x[:, order:])
        with_estimate = np.asarray(fit.sensitivity) @ (g.T @ products) / len(g)
        variance = (
            products @ products - 2 * slope @ with_estimate + slope @ np.asarray(fit.vcov) @ slope
        )
        z = np.asarray(products.sum() / variance**0.5 if variance > 0 else np.nan)
        return SignedTest(np.asarray(z**2), 1, f"AR({order})", z=z)

    def difference_in_hansen(self, fit: Fit) -> dict[str, Test]:
        """For each group of instruments, J less the J without it: `gmmjax.c_test` of that group.

        In a system, ``"levels"`` is all the GMM-style instruments for the levels. A group without
        which the parameters are not identified has no test, and is left out.
        """
        self._at(fit, "difference_in_hansen")
        offered = all_instruments(self._equations.spec)
        groups: dict[str, list[int]] = {"levels": []}
        for place, instrument in enumerate(offered[i] for i in self.model.reader.kept):
            groups.setdefault(instrument.group, []).append(place)
            groups["levels"] += [place] * (instrument.style is Style.CHANGE)
        tests = {}
        for name in filter(groups.get, groups):
            with contextlib.suppress(NotIdentifiedError):
                test = c_test(self.model, self.data, fit, groups[name])
                tests[name] = replace(test, name="Difference in Hansen")
        return tests

    def __repr__(self) -> str:
        units, moments, parameters = self.data["zx"].shape
        return f"DynamicPanel({units:,} units, {moments} instruments, {parameters} parameters)"


def _terms(y: str, x: Keys | Mapping[str, int | Sequence[int]], lags: int) -> tuple[Term, ...]:
    require_count("lags", lags, least=0)
    by_name = x if isinstance(x, Mapping) else dict.fromkeys(as_list(x), 0)
    others = [(name, lag) for name in by_name for lag in np.atleast_1d(by_name[name]).tolist()]
    for name, lag in others:
        require_count(f"A lag of {name!r}", lag, least=0)
    if y in by_name:
        raise InputError(f"{y!r} is the outcome. Ask for its lags with lags=, not in x.")
    if not lags and not others:
        raise InputError("With lags=0 the model has no regressor. Name some in x.")
    return tuple(dict.fromkeys([*((y, lag) for lag in range(1, lags + 1)), *others]))
