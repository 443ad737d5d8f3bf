"""Draw plain arrays on matplotlib axes. Line styles and greys carry the meaning, not colour."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array
from gmmjax.report.optional import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = ("-", "--", "-.", ":")
_MARKERS = "osD^v"
_ACCEPTED = "0.72"


def literal(text: str) -> str:
    """A label that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def axes(ax: "Axes | None", x: str, y: str) -> "Axes":
    if ax is None:
        ax = require("matplotlib.pyplot", "Plotting").subplots(
            figsize=(6.4, 4.2), layout="constrained"
        )[1]
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def with_legend(ax: "Axes") -> "Axes":
    """Above the axes, where it covers nothing."""
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, fontsize="small", frameon=False)
    return ax


def curves(
    ax: "Axes", lines: Mapping[str, tuple[ArrayLike, ArrayLike]], *, marked: bool = False
) -> None:
    for i, (label, (x, y)) in enumerate(lines.items()):
        marker = _MARKERS[i % len(_MARKERS)] if marked else None
        shade = "0.5" if i // len(_STYLES) % 2 else "black"
        ax.plot(
            x, y, _STYLES[i % len(_STYLES)], color=shade, marker=marker, ms=4, label=literal(label)
        )


def contours(ax: "Axes", x: np.ndarray, y: np.ndarray, heights: np.ndarray) -> None:
    """Contours at 1, 3, 10, ... above the lowest height, so that a valley's floor shows."""
    lowest, highest = np.nanmin(heights), np.nanmax(heights)
    ladder = np.outer(10.0 ** np.arange(-20, 20), [1, 3]).ravel()
    levels = ladder[(ladder > lowest) & (ladder < highest)][-8:]
    drawn = ax.contour(
        x, y, heights.T, levels if len(levels) > 2 else 7, colors="0.25", linewidths=0.8
    )
    ax.clabel(drawn, fmt="%g", fontsize=8)


def mark(ax: "Axes", x: float, y: float, label: str) -> None:
    ax.plot(x, y, "o", color="black", markerfacecolor="white", label=label, zorder=3)


def intervals(ax: "Axes", names: Sequence[str], values: Array, margins: Array, label: str) -> None:
    places = np.arange(len(names))
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.errorbar(values, places, xerr=margins, fmt="o", color="black", capsize=3, label=label)
    ax.set_yticks(places, list(map(literal, names)))
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=6)


def histogram(ax: "Axes", draws: Array, span: tuple[float, float], label: str) -> None:
    """A density over all draws, so that those beyond the span still count."""
    counts, edges = np.histogram(draws, min(max(int(len(draws) ** 0.5), 10), 60), span)
    beyond = 1 - counts.sum() / len(draws)
    label += f" ({beyond:.1%} off the axis)" if beyond >= 0.0005 else ""
    ax.stairs(counts / len(draws) / np.diff(edges), edges, fill=True, color=_ACCEPTED, label=label)


def region(
    ax: "Axes", x: np.ndarray, y: np.ndarray, accepted: np.ndarray, failed: np.ndarray, label: str
) -> None:
    shown = np.ma.masked_where(~accepted.T, accepted.T)
    grey = require("matplotlib.colors", "Plotting").ListedColormap([_ACCEPTED])
    ax.pcolormesh(x, y, shown, cmap=grey, shading="nearest", rasterized=True)
    ax.fill(
        [], [], color=_ACCEPTED, label=label + ("" if accepted.any() else " (no point accepted)")
    )
    if failed.any():
        rows, columns = np.nonzero(failed)
        ax.plot(x[rows], y[columns], "x", color="0.3", ms=3, label="failed, not rejected")
