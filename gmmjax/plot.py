"""Plots of results. They need matplotlib; each takes optional axes, ``ax``, and returns them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.errors import InputError, require_level, unknown_name
from gmmjax.base.jax_settings import full_precision
from gmmjax.calls.binding import BoundModel
from gmmjax.inference.brownian import sup_quantile
from gmmjax.inference.distributions import critical_value, two_sided_tail
from gmmjax.inputs.parameters import Layout, flat
from gmmjax.model.gmm import GMM
from gmmjax.postestimation.matching import open_any_fit
from gmmjax.replication.results import Replications, as_matrix
from gmmjax.report import figures
from gmmjax.report.tables import percent
from gmmjax.resampling.bootstrap_result import Bootstrap
from gmmjax.results.fit import Fit
from gmmjax.results.hypothesis import StabilityTest
from gmmjax.studies.confidence_result import ConfidenceSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["confidence_set", "criterion", "distribution", "moments", "power", "size", "stability"]


def _place(name: str, names: list[str]) -> int:
    if name not in names:
        raise unknown_name("parameter", name, names)
    return names.index(name)


def _require_plane(grid: object) -> None:
    if not isinstance(grid, Mapping) or len(grid) not in (1, 2):
        raise InputError("A plot takes a grid of one or two parameters, as {name: values}.")


def criterion(
    model: GMM,
    data: Tree,
    fit: Fit,
    grid: Mapping[str, ArrayLike],
    *,
    args: tuple[Tree, ...] = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """n·ḡ'Wḡ under the fit's W, over a grid of one or two parameters; the rest stay at θ̂.

    After a failure, the last iterate stands for θ̂.

    Examples
    --------
    >>> ax = gj.plot.criterion(model, data, fit, {"gamma": np.linspace(0, 1.2, 50)})
    """
    _require_plane(grid)
    bound, estimate = open_any_fit(model, data, fit, args, "The plot"), flat(fit.last_iterate)
    places, values = (
        [_place(name, fit.names) for name in grid],
        [np.asarray(v) for v in grid.values()],
    )
    points = np.tile(estimate, (*map(len, values), 1))
    points[..., places] = np.stack(np.meshgrid(*values, indexing="ij"), axis=-1)
    mean = _means(bound, points.reshape(-1, len(estimate)), places)
    heights = int(fit.nobs) * np.sum(mean @ np.asarray(fit.weight) * mean, axis=1).reshape(
        points.shape[:-1]
    )
    ax = figures.axes(ax, *[*grid, "criterion"][:2])
    if len(grid) == 1:
        figures.curves(ax, {"criterion": (values[0], heights)})
    else:
        figures.contours(ax, values[0], values[1], heights)
        ax.plot([], [], color="0.25", linewidth=0.8, label="criterion")
    reached = fit.criterion if fit.converged else fit.nobs * fit.moments @ fit.weight @ fit.moments
    x, y = [*estimate[places], float(reached)][:2]
    figures.mark(ax, x, y, "estimate" if fit.converged else "last iterate")
    return figures.with_legend(ax)


def _means(bound: BoundModel, points: np.ndarray, places: list[int]) -> Array:
    """ḡ at each value of θ. The grid may move a parameter that the model holds fixed."""
    estimator = replace(bound.estimator, free=tuple(sorted({*bound.estimator.free, *places})))
    with full_precision():
        return bound.backend().under(estimator.formula).means(estimator.select(points.T)).T


def moments(fit: Fit, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Each moment's mean at the estimate with its interval, over the moment's standard deviation.

    Examples
    --------
    >>> ax = gj.plot.moments(fit)
    """
    require_level(level)
    table, spread = fit.moment_table(), np.sqrt(np.diag(fit.moment_cov))
    spread = np.where(spread > 0, spread, 1)
    margins = critical_value(level, table.df) * flat(table.std_errors) / spread
    ax = figures.axes(ax, "mean at the estimate / standard deviation of the moment", "moment")
    figures.intervals(
        ax, fit.moment_names, flat(table.value) / spread, margins, f"{percent(level)} interval"
    )
    return figures.with_legend(ax)


def stability(
    test: StabilityTest,
    *,
    time: ArrayLike | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The path of `gmmjax.stability_test` and its critical value. ``time`` labels the n rows.

    Examples
    --------
    >>> ax = gj.plot.stability(gj.stability_test(model, data, fit))
    """
    require_level(level)
    if not isinstance(test, StabilityTest) or np.ndim(test.path) != 1:
        raise InputError("gj.plot.stability takes the result of one gj.stability_test.")
    path = np.asarray(test.path)
    when = np.arange(len(path)) if time is None else np.asarray(time)
    if when.shape != path.shape:
        raise InputError(
            f"time must have a value for each of the {len(path)} rows; got {when.shape}."
        )
    ax = figures.axes(
        ax, "last row before the break" if time is None else "date of the break", "LM statistic"
    )
    critical = sup_quantile(level, test.df, test.trim)
    ax.axhline(
        critical, color="0.75", linewidth=3, label=f"{percent(round(1 - level, 9))} critical value"
    )
    figures.curves(ax, {"path": (when, path)})
    figures.mark(ax, when[int(test.row)], float(test.statistic), "peak")
    ax.set_ylim(bottom=0)
    return figures.with_legend(ax)


def _tstats(result: Replications, name: str, centre: Array) -> np.ndarray:
    place, ok = _place(name, result.names), result.converged
    if name in result.conventions.fixed or not ok.any():
        raise InputError(
            f"There is nothing to plot: {name!r} is fixed, or every replication failed."
        )
    return np.asarray(
        (as_matrix(result.params)[ok, place] - centre) / as_matrix(result.std_errors)[ok, place]
    )


def distribution(
    result: Replications, name: str | None = None, *, truth: Tree = None, ax: "Axes | None" = None
) -> "Axes":
    """The t statistics of one parameter against the normal; without a name, J against its χ².

    Bootstrap draws are centred at the estimate, and a study at the ``truth``.

    Examples
    --------
    >>> ax = gj.plot.distribution(gj.bootstrap(model, data, fit, draws=999, seed=0), "gamma")
    """
    from scipy import stats

    label = "bootstrap draws" if isinstance(result, Bootstrap) else "replications"
    if name is None:
        df, draws = result.j_test.df, result.j_test.statistic[np.isfinite(result.j_test.statistic)]
        if not df or not len(draws):
            raise InputError("There is no J statistic to plot. Name a parameter instead.")
        law, limit = stats.chi2(df), f"chi-squared, {df} df"
        if result.j_test.df_denominator is not None:
            denominator = np.median(result.j_test.df_denominator)
            law, limit = stats.f(df, denominator), f"F({df}, {denominator:g})"
        ax, span = figures.axes(ax, "J statistic", "density"), (0.0, law.ppf(0.999))
    else:
        truth = result.fit.params if truth is None and isinstance(result, Bootstrap) else truth
        if truth is None:
            raise InputError("A study's t statistics need truth=, shaped like the parameters.")
        centre = Layout.of(result.params, batch_axes=1).ravel_like(truth, "truth")
        draws, law, span = (
            _tstats(result, name, centre[_place(name, result.names)]),
            stats.norm,
            (-5.0, 5.0),
        )
        ax, limit = figures.axes(ax, f"t statistic of {name}", "density"), "standard normal"
        if result.df is not None:
            law, limit = stats.t(np.median(result.df)), f"t({np.median(result.df):g})"
    figures.histogram(ax, draws, span, label)
    x = np.linspace(*span, 150)[1:]
    figures.curves(ax, {limit: (x, law.pdf(x))})
    return figures.with_legend(ax)


def size(pvalues: ArrayLike | Replications, *, ax: "Axes | None" = None) -> "Axes":
    """How often a test rejects a true hypothesis, against its nominal level.

    ``pvalues`` is an array, a study (for its J test), or a dict of these by label.

    Examples
    --------
    >>> ax = gj.plot.size({"exact test": np.random.default_rng(0).uniform(size=1000)})
    """
    levels = np.linspace(0, 0.2, 81)
    tests = pvalues if isinstance(pvalues, Mapping) else {"test": pvalues}
    ax = figures.axes(ax, "nominal level", "rejection rate")
    ax.set_xticks(levels[::20])
    ax.plot(levels, levels, color="0.75", linewidth=3, label="exact size")
    figures.curves(ax, {str(label): (levels, _rejections(p, levels)) for label, p in tests.items()})
    return figures.with_legend(ax)


def power(
    pvalues: Mapping[str, Mapping[float, ArrayLike | Replications]],
    *,
    name: str = "alternative",
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Rejection rates at 1 - ``level``, from ``{test: {alternative: p-values or a study}}``.

    Examples
    --------
    >>> u = np.random.default_rng(0).uniform(size=1000)
    >>> ax = gj.plot.power({"a test": {d: u ** (1 + d) for d in range(5)}}, name="shift")
    """
    require_level(level)
    ax = figures.axes(ax, name, "rejection rate")
    ax.axhline(1 - level, color="0.75", linewidth=3, label="nominal level")
    lines = {
        str(label): (sorted(runs), [_rejections(runs[value], 1 - level) for value in sorted(runs)])
        for label, runs in pvalues.items()
    }
    figures.curves(ax, lines, marked=True)
    ax.set_ylim(0, 1.03)
    return figures.with_legend(ax)


def _rejections(pvalues: ArrayLike | Replications, levels: ArrayLike) -> np.ndarray:
    pvalues = np.ravel(pvalues.j_test.pvalue if isinstance(pvalues, Replications) else pvalues)
    ranked = np.sort(pvalues[np.isfinite(pvalues)])
    if not len(ranked):
        raise InputError("There are no p-values to plot: every one is NaN.")
    return np.searchsorted(ranked, levels) / len(ranked)


def confidence_set(
    found: ConfidenceSet, fit: Fit | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """A set in two parameters, or the p-values along one. A converged ``fit`` adds Wald's set.

    Examples
    --------
    >>> grid = {"beta": np.linspace(0.99, 1.01, 20), "gamma": np.linspace(-1, 3, 30)}
    >>> ax = gj.plot.confidence_set(gj.confidence_set(model, data, fit, grid), fit)
    """
    _require_plane(found.grid)
    values, test = list(found.grid.values()), found.test.upper()
    ax, label = (
        figures.axes(ax, *[*found.grid, "p-value"][:2]),
        f"{percent(found.level)} {test} set",
    )
    if len(values) == 1:
        ax.fill_between(values[0], 0, 1, found.accepted, color="0.88", linewidth=0, label=label)
        ax.axhline(1 - found.level, color="0.5", linewidth=0.8)
        figures.curves(ax, {f"{test} test": (values[0], found.pvalues)})
        if found.failed.any():
            ax.plot(
                values[0][found.failed],
                0 * values[0][found.failed],
                "kx",
                label="failed, not rejected",
            )
    else:
        figures.region(ax, values[0], values[1], found.accepted, found.failed, label)
    if fit is not None and fit.converged:
        _wald_set(ax, fit, found)
    return figures.with_legend(ax)


def _wald_set(ax: "Axes", fit: Fit, found: ConfidenceSet) -> None:
    from scipy import stats

    places = [_place(name, fit.names) for name in found.grid]
    centre, root = (
        flat(fit.params)[places],
        np.linalg.cholesky(np.asarray(fit.vcov)[np.ix_(places, places)]),
    )
    if len(places) == 1:
        (values,) = found.grid.values()
        df = None if fit.df is None else np.asarray(fit.df)
        ax.plot(values, two_sided_tail((values - centre) / root[0], df), "k--", label="Wald test")
        return
    reach = stats.chi2.ppf(found.level, 2)
    if fit.df is not None:
        denominator = float(fit.df) - fit.conventions.cosine
        reach = 2 * stats.f.ppf(found.level, 2, denominator) * float(fit.df) / denominator
    angles = np.linspace(0, 2 * np.pi, 200)
    ellipse = root @ [np.cos(angles), np.sin(angles)] * reach**0.5
    ax.plot(*(centre[:, None] + ellipse), "k--", label=f"{percent(found.level)} Wald ellipse")
    figures.mark(ax, float(centre[0]), float(centre[1]), "estimate")
