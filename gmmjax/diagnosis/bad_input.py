"""Say where the data, or the moments at the start, are not finite."""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array
from gmmjax.base.errors import listing
from gmmjax.calls.binding import BoundModel
from gmmjax.report.tables import number
from gmmjax.sums.sample_moments import SampleMoments


def named(names: Sequence[str], chosen: Iterable[bool]) -> str:
    return listing(name for name, pick in zip(names, chosen, strict=True) if pick)


def moment_subject(names: Sequence[str], chosen: np.ndarray) -> str:
    return f"{'Each of the moments' if chosen.sum() > 1 else 'Moment'} {named(names, chosen)}"


def point(names: Sequence[str], values: Array) -> str:
    shown = [f"{name} = {number(value, 6)}" for name, value in zip(names, values, strict=True)]
    return ", ".join(shown[:8]) + (", ..." if len(shown) > 8 else "")


def row_name(bound: BoundModel, row: int) -> str:
    """The row's position, from zero, and its label if a pandas index gives it another."""
    for leaf in bound.estimator.spec.row_leaves:
        column = bound.table.leaves[leaf]
        if hasattr(column, "iloc") and len(column) == bound.estimator.spec.rows:
            label = str(column.index[row])
            return f"row {row}" + (f" (index {label})" if label != str(row) else "")
    return f"row {row}"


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
    found = []
    for leaf, flags in bad.items():
        rows = flags.reshape(len(flags), -1).any(axis=1)
        rows &= True if weights is None else np.asarray(weights) != 0
        if rows.any():
            found.append(
                f"Column {names[leaf]!r} is missing or not finite (NaN or inf) in {rows.sum()} of "
                f"{len(rows)} rows, first in {row_name(bound, int(rows.argmax()))}."
            )
    if spec.drop_missing and found and spec.cautions and not spec.per_row:
        found.append(
            "The function pools across rows, so these values reach every row of the moments. "
            'Delete their rows first, or use gj.Aggregate, for which missing="drop" does that.'
        )
    elif spec.drop_missing or not found:
        found.append("No row is left once those with missing values or zero weight are dropped.")
    elif spec.row_leaves:
        found.append('Fill these values, or leave their rows out with missing="drop".')
    return " ".join(found)


def _not_finite(
    moments: SampleMoments, x: Array, *, derivative: bool
) -> tuple[Array, Array, Array]:
    """For the values or each derivative: the bad moments, the bad rows, and if all is finite."""

    def rows(x: Array) -> Array:
        return moments.contributions(x, moments.block)

    def check(values: Array) -> tuple[Array, Array, Array]:
        bad = ~jnp.isfinite(values**2) & (moments.present > 0)
        return bad.any(axis=1), bad.any(axis=0), jnp.isfinite(values).all()

    if not derivative:
        return jax.tree.map(lambda flag: flag[None], check(rows(x)))
    return jax.lax.map(lambda v: check(jax.jvp(rows, (x,), (v,))[1]), jnp.eye(len(x)))


def explain_start(bound: BoundModel, *, derivative: bool) -> str:
    """Name the moments and the first row in which the value, or its derivative, is not finite."""
    estimator, about = bound.estimator, bound.estimator.conventions
    x = estimator.select(bound.theta)
    moments, rows, finite = map(
        np.asarray, bound.backend().run(_not_finite, x, derivative=derivative)
    )
    rows, start = np.max(rows, axis=0)[: estimator.spec.rows], point(about.names, bound.theta)
    bad = np.max(moments, axis=0) if moments.any() else np.ones(len(about.moment_names), bool)
    which = moment_subject(about.moment_names, bad)
    where = f"in {rows.sum()} of {len(rows)} rows, first in {row_name(bound, int(rows.argmax()))}"
    if finite.all():
        return (
            f"{which}, or its derivative, is too large to square at the start ({start}). "
            "Start where the moments are of moderate size, or rescale the data."
        )
    if derivative:
        return (
            f"{which} is finite at the start ({start}), but its derivative is not, {where}. "
            "Square roots, powers and norms have no finite slope at zero, and jnp.where "
            "differentiates the branch not taken too. Write sqrt(theta) * sqrt(x) for "
            "sqrt(theta * x), guard the argument rather than the result, or start elsewhere."
        )
    return (
        f"{which} is not finite at the start ({start}), {where}. Look for a logarithm or "
        "a power of a negative number, a division by zero, an overflow, or NaN in args. Choose a "
        "start at which the moments are defined."
    )
