"""What some forms of moments need done on the host, where values and labels can be seen."""

from typing import NamedTuple

import numpy as np

from gmmjax.base.arrays import Array, is_traced
from gmmjax.base.errors import InputError
from gmmjax.calls.options import Model
from gmmjax.calls.reading import spec_for
from gmmjax.covariance.custom import covariance_of
from gmmjax.inputs.columns import to_numbers, to_numpy
from gmmjax.inputs.table import Table
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature
from gmmjax.moments.trial import Trial

JOINED = (
    'missing="drop" has deleted rows from inside the series, and the statistics depend on the '
    "rows' order: they now take rows for neighbours that are not, which biases the estimate. Make "
    "the lags with gj.add_lags beforehand, in the data and in the simulator."
)


def equal_clusters(codes: Array) -> int:
    """Their number. A resample of aggregate moments must have the shape of the data."""
    if is_traced(codes):
        raise InputError(
            "gj.Aggregate cannot be combined with a gj.Cluster whose labels are traced: the number "
            "of clusters is a shape. Make the labels with NumPy, outside jit."
        )
    labelled = [own[own >= 0] for own in np.reshape(codes, (-1, np.shape(codes)[-1]))]
    sizes = np.concatenate([np.unique(own, return_counts=True)[1] for own in labelled])
    if len(sizes) and sizes.min() != sizes.max():
        raise InputError(
            "gj.Aggregate cannot be combined with a gj.Cluster of unequal clusters, since a "
            f"resample must have the shape of the data; these have {sizes.min()} to {sizes.max()} "
            "rows. Give each cluster one row, padded to a common width, and use gj.Robust()."
        )
    return np.shape(codes)[-1] // int(sizes[0]) if len(sizes) else 1


class Deletion(NamedTuple):
    """A table less its incomplete rows."""

    table: Table
    rows: int = 0  # how many were deleted
    joins: bool = False  # whether rows that were apart have become neighbours


def without_missing(model: Model, signature: Signature, table: Table, trial: Trial) -> Deletion:
    """For a form that is resampled. `trial` holds the table itself, or an example of it."""
    spec = spec_for(model, signature._replace(clusters=1))
    complete = _complete_rows(spec, trial)
    if complete.all():
        return Deletion(table)
    if complete.ndim > 1 or is_traced([table.leaves[leaf] for leaf in spec.leaves]):
        raise InputError(no_deletion(model))
    if not complete.any():
        raise InputError("No row is left once those with missing values are dropped.")
    if model._form._draws_shocks and spec.examine and spec.examine(trial).block:
        raise InputError(
            'missing="drop" cannot be combined with gj.Simulated(aggregate=True) whose simulator '
            "conditions on covariates: their rows would no longer pair with the data's. Delete the "
            "incomplete rows from both first."
        )
    table.require_aligned(
        [*spec.leaves, *map(table.schema.index, covariance_of(model.cov).columns)]
    )
    long = [i for i, shape in enumerate(table.schema.shapes) if shape[:1] == complete.shape]
    kept = np.flatnonzero(complete)
    return Deletion(
        Table(table.of_rows(kept, long)), len(complete) - len(kept), bool((np.diff(kept) > 1).any())
    )


def _complete_rows(spec: MomentSpec, trial: Trial) -> np.ndarray:
    """(n,), or (data sets, n) for a stack: the rows that have no gap which can be seen."""
    table, complete = trial.table, np.ones(spec.rows, bool)
    for leaf in spec.leaves:
        if not is_traced(table.leaves[leaf]):
            finite = np.isfinite(to_numbers(table.schema.names[leaf], to_numpy(table.leaf(leaf))))
            complete = complete & finite.all(tuple(range(1 - len(table.schema.shapes[leaf]), 0)))
    for codes in trial.labels:
        complete = complete & (is_traced(codes) or np.asarray(codes) >= 0)
    return complete


def no_deletion(model: Model) -> str:
    return (
        f'missing="drop" cannot be combined with {model._form._support.name} in a study, in '
        "fit_many or under a JAX transformation: its incomplete rows must be deleted, and there "
        "the number of rows is fixed. Fit each data set in a Python loop, or write moments for "
        "each row, with any first stage stacked."
    )
