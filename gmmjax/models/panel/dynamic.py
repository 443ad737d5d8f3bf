"""The dynamic panel as users build it, with its tests."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gmmjax import Fit, InputError, Robust, Test, c_test
from gmmjax.base.arrays import Tree, is_traced
from gmmjax.base.errors import listing, require_choice, require_count, require_flag, warn
from gmmjax.base.jax_settings import full_precision
from gmmjax.inputs.frames import is_pandas
from gmmjax.inputs.panels import wide
from gmmjax.inputs.parameters import flat
from gmmjax.models.columns import Keys, as_list
from gmmjax.models.panel.design import Equations, Specification, Term, label
from gmmjax.models.panel.instruments import EQUATIONS, Requests, groups_of
from gmmjax.models.panel.model import Linear, PanelGMM, Reader
from gmmjax.models.panel.selection import (
    Selection,
    first_weight,
    instrument_names,
    layout,
    select,
    transformed_periods,
)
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
        themselves.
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
        spec = Specification(y, terms, tuple(groups), bool(system), deviations, exogenous_in, ())
        grids, cells = wide(data, unit, time, spec.columns)
        if is_traced(grids):
            raise InputError(
                "A DynamicPanel chooses its instruments on the host. Build it once from one table, "
                "and pass its .model the traced ones."
            )
        spec = replace(spec, labels=tuple(cells.periods.labels))
        found = select(spec, grids, time_effects=time_effects, inverts_s=method != "one-step")
        spec, names = found.spec, instrument_names(found.spec)
        moment_names = [names[i] for i in found.kept]
        if len(moment_names) < len(spec.names):
            raise InputError(
                f"There are {len(moment_names)} instruments for the {len(spec.names)} parameters "
                f"{listing(spec.names)}. Allow more lags in instruments=, or use fewer regressors."
            )
        cautions, weight = _cautions(found), first_weight(found.products)
        for caution in cautions:
            warn(caution)

        self.data = {"zy": found.products.zy, "zx": found.products.zx}
        self.start = OrderedDict.fromkeys(spec.names, 0.0)
        self.model = PanelGMM(
            Linear(spec.names, moment_names),
            method=method,
            weight=weight,
            cov=Robust(center=False),
            vcov=vcov or ("windmeijer" if method == "two-step" else "sandwich"),
            reader=Reader(spec, found.kept, unit, time, weight, (*_assumptions(spec), *cautions)),
        )
        self._equations = Equations(spec, {name: grid[found.units] for name, grid in grids.items()})
        self._units, self._periods = cells.units[found.units], cells.periods
        self._as_pandas = is_pandas(data, "DataFrame")

    def fit(self, *, throw: bool = True) -> Fit:
        """Estimate the model. The summary gives the sample and the AR and Hansen tests."""
        fit, spec = self.model.fit(self.data, self.start, throw=throw), self._equations.spec
        counts = self._used.sum(axis=1)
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

    @property
    def _used(self) -> np.ndarray:
        spec, complete = self._equations.spec, np.asarray(self._equations.complete)
        return complete if spec.system else transformed_periods(spec, complete)

    def _at(self, fit: Fit, what: str) -> tuple[np.ndarray, np.ndarray]:
        """The errors in levels, NaN where there is none, and each unit's moments."""
        own = isinstance(fit, Fit) and fit.names == list(self.start)
        if own and np.shape(fit.moments) == self.data["zy"].shape[1:]:
            theta, equations = flat(fit.params), self._equations
            g = np.asarray(self.data["zy"] - self.data["zx"] @ theta)
            if (np.abs(g.mean(axis=0) - fit.moments) <= 1e-4 * g.std(axis=0)).all():
                errors = equations.outcome - equations.regressors @ theta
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
        transformed, dates = np.full_like(levels, np.nan), equations.transformed
        found = np.where(equations.seen, equations.of(levels[..., None])[..., 0], np.nan)
        transformed[:, dates - equations.spec.deviations] = found[:, : len(dates)]
        (rows, places), reader = np.nonzero(self._used), self.model.reader
        table = {
            reader.unit: self._units[rows],
            reader.time: self._periods.values[np.searchsorted(self._periods.of_values, places)],
            "residual": transformed[rows, places],
            "level_residual": levels[rows, places],
        }
        return data_frame(table) if self._as_pandas else table

    def ar_test(self, fit: Fit, order: int) -> SignedTest:
        """Arellano and Bond's test for correlation of this order in the differenced errors.

        The ``statistic`` is their m², χ²(1), and ``z`` is m. Order 1 should reject; if order 2
        does, the lagged levels are not valid instruments.
        """
        require_count("order", order)
        levels, g = self._at(fit, "ar_test")
        errors = np.diff(levels)
        x = np.where(np.isnan(errors)[..., None], 0, np.diff(self._equations.regressors, axis=1))
        errors = np.nan_to_num(errors)
        products = np.sum(errors[:, order:] * errors[:, :-order], axis=1)
        if not products.any():
            raise InputError(
                f"There are too few periods for order {order}: no unit has errors that far apart."
            )
        # The last two terms of the variance allow for θ being estimated.
        slope = np.einsum("it,itk->k", errors[:, :-order], x[:, order:])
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
        blocks = [block for block in layout(self._equations.spec) for _ in block.names]
        groups: dict[str, list[int]] = {"levels": []}
        for place, block in enumerate(blocks[i] for i in self.model.reader.kept):
            groups.setdefault(block.group, []).append(place)
            groups["levels"] += [place] * block.in_levels
        tests = {}
        for name, places in groups.items():
            try:
                if places:
                    tests[name] = replace(
                        c_test(self.model, self.data, fit, places), name="Difference in Hansen"
                    )
            except InputError as error:
                if "do not identify" not in str(error):
                    raise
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


def _assumptions(spec: Specification) -> list[str]:
    if not spec.system:
        return []
    listed = {group.column for group in spec.groups}
    own = [
        label(*term)
        for term in spec.terms
        if term[0] not in listed and spec.exogenous_in != "difference"
    ]
    standard = [
        g.column for g in spec.groups if g.style == "standard" and g.equations != "difference"
    ]
    note = (
        "System GMM assumes that the changes of the GMM-style instruments are uncorrelated with "
        "the unit effect; difference_in_hansen tests that."
    )
    if own or standard:
        note += (
            f" Here {listing([*own, *standard])} must be uncorrelated with the unit effect too, as "
            "instruments in levels. If not, the estimates are biased, and J may not notice."
        )
    if own:
        note += ' Pass exogenous_in="difference" to drop that assumption for the regressors.'
    return [note]


def _cautions(found: Selection) -> list[str]:
    size, units, spec = len(found.kept) + len(found.redundant), found.units.sum(), found.spec
    periods = [spec.labels[t] for t in spec.left_out]
    said = [
        (
            periods,
            "These periods have too few units for a time effect, and their equations are left out",
        ),
        (found.redundant, "These instruments repeat others and are left out"),
        (
            found.thin,
            "Too few units have these instruments for S to be inverted, so they are left out",
        ),
    ]
    cautions = [f"{text}: {listing(names, most=30)}." for names, text in said if names]
    if size > units:
        cautions.append(
            f"The {size} instruments outnumber the {units} units, so S is singular and the "
            "estimate overfits. Limit the lags with instruments=, or use collapse=True."
        )
    return cautions
