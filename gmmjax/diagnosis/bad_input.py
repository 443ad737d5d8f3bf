"""Say where the data are missing, and what to do about it."""

import numpy as np

from gmmjax.calls.binding import BoundModel
from gmmjax.diagnosis.words import row_name, which_rows
from gmmjax.graphs.analysis import looks_for_nan

_MASK = (
    "The function looks for such values itself, as jnp.isnan does, but NaN may not enter it, since "
    "it would reach the derivatives. Add a column that indicates the rows in which the value is "
    "observed, fill the others with any number that the function accepts, and mask by that "
    'indicator. Filling alone would defeat the mask, and missing="drop" would take these rows from '
    "every moment."
)


def explain_data(bound: BoundModel) -> str:
    estimator, (columns, weights, labels) = bound.estimator, bound.sample.observations
    names, spec = estimator.signature.schema.names, estimator.spec
    if weights is not None and (negative := np.asarray(weights) < 0).any():
        return (
            f"The weights in {estimator.conventions.obs_weights!r} are negative in "
            f"{negative.sum()} rows, first in {row_name(bound, int(negative.argmax()))}. Sampling "
            "weights must be zero or positive."
        )
    bad = {leaf: ~np.isfinite(np.asarray(column)) for leaf, column in columns.items()}
    bad |= {
        leaf: ~(np.asarray(c) >= 0) for leaf, c in zip(estimator.label_leaves, labels, strict=True)
    }
    if estimator.weights_leaf is not None:
        bad[estimator.weights_leaf] = ~np.isfinite(np.asarray(weights))
    found, masked = [], False
    for leaf, flags in bad.items():
        rows = flags.reshape(len(flags), -1).any(axis=1)
        rows &= True if weights is None else np.asarray(weights) != 0
        if rows.any():
            found.append(
                f"Column {names[leaf]!r} is missing or not finite (NaN or inf) "
                f"{which_rows(bound, rows)}."
            )
            masked |= any(
                looks_for_nan(part.graph, part.columns[leaf], part.theta)
                for part in spec.parts.values()
                if leaf in part.columns
            )
    if spec.drop_missing and found and spec.cautions and not spec.per_row:
        found.append(
            "The function pools across rows, so these values reach every row of the moments. "
            'Delete their rows first, or use gj.Aggregate, for which missing="drop" does that.'
        )
    elif spec.drop_missing or not found:
        found.append("No row is left once those with missing values or zero weight are dropped.")
    elif masked:
        found.append(_MASK)
    elif spec.row_leaves:
        found.append('Fill these values, or leave their rows out with missing="drop".')
        if any(flags.ndim > 1 and flags.any() for flags in bad.values()):
            found.append("To keep the rest of such a row, fill it, and mask by an indicator.")
    return " ".join(found)
