"""From a panel's grids to each unit's equations: outcomes, regressors and instruments."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gmmjax import InputError
from gmmjax.base.memory import require_memory

LagLimits = tuple[int, int | None]


class Design(NamedTuple):
    """Differenced equations come first, then any in levels. One that is not observed is zero."""

    y: np.ndarray  # (units, equations)
    x: np.ndarray  # (units, equations, k)
    z: np.ndarray  # (units, equations, l)
    names: list[str]
    moment_names: list[str]
    periods: int  # the number of differenced equations
    shocks: np.ndarray  # (equations, ·): each equation's error in terms of the shocks


def _lag(grid: np.ndarray, lag: int) -> np.ndarray:
    return np.pad(grid, ((0, 0), (lag, 0)), constant_values=np.nan)[:, : grid.shape[1]]


def _change(grid: np.ndarray) -> np.ndarray:
    return np.asarray(grid - _lag(grid, 1))


def _label(name: str, lag: int) -> str:
    return f"{name}_lag{lag}" if lag else name


def design(
    grids: Mapping[str, np.ndarray],
    labels: list[str],
    y: str,
    terms: list[tuple[str, int]],
    instrumented: Mapping[str, LagLimits],
    *,
    system: bool,
    collapse: bool,
    time_effects: bool,
) -> Design:
    deepest, total = max(lag for _, lag in terms), len(labels)
    levels = [grids[y], *(_lag(grids[name], lag) for name, lag in terms)]
    complete = np.isfinite(sum(levels))
    differenced = np.arange(deepest + 1, total)
    undifferenced = np.arange(deepest, total) if system else differenced[:0]
    seen = np.hstack(
        [complete[:, differenced] & complete[:, differenced - 1], complete[:, undifferenced]]
    )
    if not seen[:, : len(differenced)].any():
        raise InputError(
            f"There are too few periods: with {deepest} lags a unit needs {deepest + 2} complete "
            f"ones in a row, and none of the units has that in these {total}. Use fewer lags."
        )

    def equations(in_changes: np.ndarray | float, in_levels: np.ndarray | float) -> np.ndarray:
        parts = (np.broadcast_to(part, complete.shape) for part in (in_changes, in_levels))
        both = np.hstack(
            [part[:, at] for part, at in zip(parts, (differenced, undifferenced), strict=True)]
        )
        return np.asarray(np.where(seen, np.nan_to_num(both), 0))

    x = {_label(*term): equations(_change(v), v) for term, v in zip(terms, levels[1:], strict=True)}
    z = {_label(name, lag): x[_label(name, lag)] for name, lag in terms if name not in instrumented}
    dates = np.eye(total)
    observed = [
        t for t in range(total) if (complete[:, t] if system else _ends_change(complete, t)).any()
    ]
    effects = {"const": np.ones(total)} if system else {}
    if time_effects:
        effects |= {f"period_{labels[t]}": dates[t] for t in observed[system:]}
    for name, effect in effects.items():
        x[name] = equations(_change(effect[None]), effect)
        # In a system, the differenced moments of a time effect repeat those in levels.
        z[name] = equations(0, effect) if system else x[name]

    spans = {
        name: range(first, min(last or total, total - 1) + 1)
        for name, (first, last) in instrumented.items()
    }
    most = sum(len(span) + 1 for span in spans.values()) * (1 if collapse else total)
    require_memory(
        8.0 * seen.size * most, "The instruments", "Limit their lags, or use collapse=True."
    )
    for name, span in spans.items():
        sources = [(_label(name, lag), _lag(grids[name], lag), True) for lag in span]
        if system:
            lag = span.start - 1
            sources.append(
                (f"change of {_label(name, lag)}", _lag(_change(grids[name]), lag), False)
            )
        for label, source, in_changes in sources:
            for suffix, mask in (
                [("", 1)] if collapse else zip((f"@{t}" for t in labels), dates, strict=True)
            ):
                column = equations(source * mask, 0) if in_changes else equations(0, source * mask)
                if column.any():
                    z[label + suffix] = column

    if constant := [name for name, column in x.items() if not column.any()]:
        raise InputError(
            f"{constant[0]!r} does not change over time, so differencing removes it. Drop it."
        )
    used = seen.any(axis=1)
    stacked = [
        np.stack([column[used] for column in columns.values()], axis=-1) for columns in (x, z)
    ]
    shocks = np.vstack([dates[differenced] - dates[differenced - 1], dates[undifferenced]])
    outcome = equations(_change(levels[0]), levels[0])[used]
    return Design(outcome, stacked[0], stacked[1], list(x), list(z), len(differenced), shocks)


def _ends_change(complete: np.ndarray, t: int) -> np.ndarray:
    return np.asarray(complete[:, t] & complete[:, t - 1] & (t > 0))
