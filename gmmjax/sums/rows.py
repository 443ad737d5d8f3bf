"""Which rows count: missing values, sampling weights, padding and cluster codes."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, array_module, filled, where, without_gradient
from gmmjax.base.compilation import run_once
from gmmjax.graphs.taint import reached
from gmmjax.inputs.sample import Columns, Observations, Sample
from gmmjax.moments.spec import MomentSpec
from gmmjax.sums.reductions import total

_FINEST_PADDING = 32


class Usable(NamedTuple):
    """A sample made safe to evaluate. Rows keep their places, so that lags stay lags."""

    columns: Columns
    weights: Array  # of mean one in the rows that count, and zero in the others
    counts: Array
    valid: Array


def usable_rows(spec: MomentSpec, sample: Sample, theta: Array) -> Usable:
    """For whole-sample moments, `theta` must be a point at which they are finite."""
    columns, weights, _ = sample.observations
    present, valid = screen(sample.observations, spec)
    if present is None:
        weights = counts = filled((), 1.0, spec.rows)
    else:
        shorter = len(present) != spec.rows
        columns = _fill(columns, present, finite_too=spec.per_row)
        if not spec.per_row and (columns is not sample.observations.columns or shorter):
            untouched = _untouched(spec, sample, columns, theta)
            present = present & untouched if len(present) == spec.rows else untouched
            valid = valid & present.any()
        counts = present.astype(theta.dtype)
        weights = counts if weights is None else where(present, weights, 0)
        weights = weights * (total(counts) / total(weights))
    if sample.draw is not None and sample.draw.counts is not None:
        counts = counts * sample.draw.counts
        alone = sample.draw.resampled and sample.draw.offset is None
        if alone and sample.observations.weights is not None:
            # As in a fit of the rows drawn. Recentred moments keep the scale of their offset.
            weights = weights * (total(counts) / total(counts * weights))
    return Usable(columns, weights, counts, valid)


def _finite_rows(column: Array) -> Array:
    return array_module(column).isfinite(column).reshape(len(column), -1).all(axis=1)


def screen(observations: Observations, spec: MomentSpec) -> tuple[Array | None, Array]:
    """One mask for data, weights and labels, or None if no row can be left out; and a verdict."""
    xp, (columns, weights, labels) = array_module(observations), observations
    known = [column >= 0 if spec.coded_labels else xp.isfinite(column) for column in labels]
    if weights is None and not spec.drop_missing:
        # A sum is finite if its terms are, short of sizes that no moment could square.
        sound = xp.isfinite(sum(map(total, columns.values())))
        return None, reduce(xp.logical_and, (mask.all() for mask in known), sound)
    numbers = [*columns.values(), *([] if weights is None else [weights])]
    complete = reduce(xp.logical_and, [*map(_finite_rows, numbers), *known])
    wanted = xp.ones_like(complete) if weights is None else weights != 0
    present = complete & wanted
    valid = present.any() & (spec.drop_missing | (complete | ~wanted).all())
    if weights is not None:
        valid &= ~((weights < 0) & xp.isfinite(weights)).any()
    return present, xp.asarray(valid)


def _fill(columns: Columns, keep: Array, *, finite_too: bool) -> Columns:
    """Copy a kept row into the others: masking afterwards would leave NaN in derivatives."""
    xp = array_module(columns, keep)
    if xp is np and keep.all():
        return columns

    def completed(column: Array) -> Array:
        mask = keep.reshape(-1, *[1] * (column.ndim - 1)) if finite_too else xp.isfinite(column)
        model = xp.asarray(column)[keep.argmax()]
        return xp.where(mask, column, without_gradient(model))

    return {leaf: completed(column) for leaf, column in columns.items()}


def _untouched(spec: MomentSpec, sample: Sample, completed: Columns, theta: Array) -> Array:
    """The rows of whole-sample moments that no missing value reaches."""
    part = spec.parts["moments"]

    def untouched(sample: Sample, theta: Array, completed: Columns) -> Array:
        known = part.shared_inputs(sample, "moments") | part.data_inputs(completed)
        missing = {
            var: ~jnp.isfinite(sample.observations.columns[leaf])
            for leaf, var in part.columns.items()
        }
        pieces = reached(part.graph, known | {part.theta: theta}, missing)
        return ~jnp.hstack([piece.reshape(len(piece), -1) for piece in pieces]).any(axis=1)

    key = ("untouched", part.key)
    return run_once(key, untouched, sample, theta, completed, numbers=spec.numbers)


def padded_rows(spec: MomentSpec) -> int:
    """One of four lengths in each octave, so that another sample length compiles nothing."""
    if not spec.per_row:
        return spec.rows
    step = spec.block_rows or max(1 << max(spec.rows.bit_length() - 3, 0), _FINEST_PADDING)
    return -(-spec.rows // step) * step


def pad(array: Array, rows: int, *, copies: bool, axis: int = 0) -> Array:
    """To this many rows, with zeros or with copies of a real row: 0 × NaN would be NaN."""
    xp, shape = array_module(array), list(array.shape)
    shape[axis] = rows - shape[axis]
    if not shape[axis]:
        return array
    last = array[-1:] if axis == 0 else array[..., -1:]
    more = xp.broadcast_to(last, shape) if copies else xp.zeros(shape, array.dtype)
    return xp.concatenate([array, more], axis)


def dense_codes(keys: Sequence[Array]) -> Array:
    """Number the distinct combinations of the keys from zero, with shapes that JAX can compile."""
    xp = array_module(*keys)
    order = xp.lexsort(tuple(keys))
    ranked = [xp.asarray(key)[order] for key in keys]
    changes = reduce(xp.logical_or, (key[1:] != key[:-1] for key in ranked))
    ranks = xp.concatenate([xp.zeros(1, np.int32), xp.cumsum(changes, dtype=np.int32)])
    return ranks[xp.argsort(order)]


def cluster_codes(labels: Sequence[Array], coded: bool) -> tuple[Array, ...]:
    """Codes below n for each way of clustering and, for two ways, for their intersection."""
    codes = [where(c < 0, 0, c) if coded else dense_codes([c]) for c in labels]
    return (*codes, dense_codes(codes)) if len(codes) == 2 else tuple(codes)
