"""Difference and system GMM for dynamic panels."""

import warnings
from collections import OrderedDict
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from gmmjax import GMM, Fit, InputError, Robust, Test
from gmmjax.base.arrays import Tree
from gmmjax.base.errors import require_count
from gmmjax.inputs.panels import wide
from gmmjax.models.columns import Keys, as_list
from gmmjax.models.panel_design import Design, LagLimits, design

# An instrument that the others explain this well adds no moment.
_REDUNDANT = 1e-11


class DynamicPanel:
    """yᵢₜ = Σ ρⱼ·yᵢ,ₜ₋ⱼ + xᵢₜ'β + αᵢ + εᵢₜ by difference GMM (Arellano and Bond 1991), or with
    ``system`` by system GMM (Blundell and Bond 1998).

    An observation is a unit. The first weight is (Σ Zᵢ'HZᵢ / n)⁻¹, where H is the covariance of
    the equations' errors under white noise, and S is not centred. An equation with a missing value
    is left out, and a missing instrument is zero.

    Parameters
    ----------
    data, y, unit, time
        A long frame or dict, unbalanced or with gaps, and its columns. Whole-number periods may
        skip; dates are taken as consecutive in the order in which they occur.
    x
        The other regressors: names, or a dict from name to lags, such as ``{"w": [0, 1]}``.
    lags
        The number of lags of y.
    instruments
        For y and any variable that is not strictly exogenous, the (first, last) lags that
        instrument the differenced equation: (2, None) if endogenous, which is the default for y,
        and (1, None) if predetermined. Other regressors instrument themselves.
    system, collapse, time_effects
        Add the equations in levels, with a constant; keep one instrument for each lag rather than
        for each lag and period; add a dummy for each period.
    method, vcov
        As in `GMM`. The errors are Windmeijer's after two steps, and else the sandwich.

    Attributes
    ----------
    model, data, start
        For `gmmjax.bootstrap` and the tests that need the data.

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

    def __init__(
        self,
        data: Tree,
        y: str,
        x: Keys | Mapping[str, int | Sequence[int]] = (),
        *,
        unit: str,
        time: str,
        lags: int = 1,
        instruments: Mapping[str, LagLimits] | None = None,
        system: bool = False,
        collapse: bool = False,
        time_effects: bool = False,
        method: str = "two-step",
        vcov: str | None = None,
    ) -> None:
        require_count("lags", lags)
        by_name = x if isinstance(x, Mapping) else dict.fromkeys(as_list(x), 0)
        others = [(name, lag) for name in by_name for lag in np.atleast_1d(by_name[name]).tolist()]
        for name, lag in others:
            require_count(f"A lag of {name!r}", lag, least=0)
        if y in by_name:
            raise InputError(f"{y!r} is the outcome. Ask for its lags with lags=, not in x.")
        instrumented = {y: (2, None), **(instruments or {})}
        for name, (first, last) in instrumented.items():
            require_count(
                f"The first lag of {name!r} among the instruments", first, 2 if name == y else 1
            )
            require_count(
                f"The last lag of {name!r} among the instruments",
                first if last is None else last,
                first,
            )

        grids, labels = wide(data, unit, time, list(dict.fromkeys([y, *by_name, *instrumented])))
        terms = [(y, lag) for lag in range(1, lags + 1)] + others
        found = design(
            grids,
            labels,
            y,
            terms,
            instrumented,
            system=system,
            collapse=collapse,
            time_effects=time_effects,
        )
        kept, weight = _first_weight(found)
        z, names = found.z[..., kept].swapaxes(1, 2), found.names
        moment_names = [found.moment_names[i] for i in kept]

        def moments(theta: Tree, obs: Tree) -> Tree:
            errors = obs["zy"] - obs["zx"] @ jnp.array([theta[name] for name in names])
            return dict(zip(moment_names, errors, strict=True))

        self.data = {"zy": (z @ found.y[..., None])[..., 0], "zx": z @ found.x}
        self.start = OrderedDict.fromkeys(names, 0.0)
        vcov = vcov or ("windmeijer" if method == "two-step" else "sandwich")
        self.model = GMM(moments, method=method, weight=weight, cov=Robust(center=False), vcov=vcov)
        self._changes = found.y[:, : found.periods], found.x[:, : found.periods]

    def fit(self, *, throw: bool = True) -> Fit:
        """Estimate the model."""
        return self.model.fit(self.data, self.start, throw=throw)

    def ar_test(self, fit: Fit, order: int) -> Test:
        """Arellano and Bond's test for correlation of this order in the differenced errors.

        The statistic is their m², χ²(1). Order 1 should reject; if order 2 does, the lagged
        levels are not valid instruments.
        """
        require_count("order", order)
        theta, (y, x) = np.array(list(fit.params.values())), self._changes
        foreign = fit.names != list(self.start) or len(fit.moments) != self.data["zy"].shape[1]
        g = None if foreign else self.data["zy"] - self.data["zx"] @ theta
        if g is None or not (np.abs(g.mean(axis=0) - fit.moments) <= 1e-4 * g.std(axis=0)).all():
            raise InputError(
                "ar_test needs a converged fit of this panel. Pass the result of its fit()."
            )
        errors = y - x @ theta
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
        return Test(
            np.asarray(products.sum() ** 2 / variance if variance > 0 else np.nan),
            1,
            f"AR({order})",
        )

    def __repr__(self) -> str:
        units, moments, parameters = self.data["zx"].shape
        return f"DynamicPanel({units:,} units, {moments} instruments, {parameters} parameters)"


def _first_weight(found: Design) -> tuple[list[int], np.ndarray]:
    """The instruments that are not redundant, and their weight."""
    units, _, size = found.z.shape
    loaded = (found.shocks.T @ found.z).reshape(-1, size)
    gram = loaded.T @ loaded / units
    scale = np.sqrt(np.diag(gram))
    rest, kept = gram / scale / scale[:, None], []
    for i in range(size):
        if rest[i, i] > _REDUNDANT:
            kept.append(i)
            rest = rest - np.outer(rest[i], rest[i]) / rest[i, i]
    if dropped := [name for i, name in enumerate(found.moment_names) if i not in kept]:
        warnings.warn(
            f"These instruments repeat others and are left out: {', '.join(dropped)}.", stacklevel=3
        )
    if size > units:
        warnings.warn(
            f"The {size} instruments outnumber the {units} units, so S is singular and the "
            "estimate overfits. Limit the lags with instruments=, or use collapse=True.",
            stacklevel=3,
        )
    root = np.linalg.solve(np.linalg.cholesky(gram[np.ix_(kept, kept)]), np.eye(len(kept)))
    return kept, root.T @ root
