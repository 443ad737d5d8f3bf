"""What some forms of moments need done on the host, where values and labels can be seen."""

import numpy as np

from gmmjax.base.arrays import Array, is_traced
from gmmjax.base.compilation import run_once
from gmmjax.base.errors import InputError
from gmmjax.calls.options import Model
from gmmjax.calls.preparation import estimator_for, label_keys
from gmmjax.inputs.columns import to_codes
from gmmjax.inputs.sample import Sample
from gmmjax.inputs.table import Table
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature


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


def without_missing(model: Model, table: Table, signature: Signature) -> tuple[Table, int]:
    """The table less its incomplete rows, and how many those were."""
    schema = table.schema
    spec = estimator_for(model, signature._replace(clusters=1)).spec
    read = spec.leaves
    columns = [table.numbers(leaf) for leaf in read]
    if is_traced(columns):
        return table, 0
    complete = np.all([np.isfinite(c).reshape(len(c), -1).all(axis=1) for c in columns], axis=0)
    labels = [schema.index(key) for key in label_keys(model)]
    for leaf in labels:
        complete &= to_codes(table.leaf(leaf))[0] >= 0
    if complete.all():
        return table, 0
    if not complete.any():
        raise InputError("No row is left once those with missing values are dropped.")
    if spec.covariates is not None:
        raise InputError(
            'missing="drop" cannot be combined with gj.Simulated(aggregate=True) whose simulator '
            "returns covariates: their rows would no longer pair with the data's. Delete the "
            "incomplete rows from both first."
        )
    table.require_aligned([*read, *labels])
    long = [i for i, shape in enumerate(schema.shapes) if shape[:1] == complete.shape]
    return Table(table.of_rows(np.flatnonzero(complete), long)), int(np.sum(~complete))


def has_the_datas_covariates(spec: MomentSpec, sample: Sample, table: Table) -> bool:
    """False if the simulator's undrawn columns all differ from the data's.

    Under a trace they are taken to be the same. Pairing unrelated rows would be valid too.
    """
    if spec.covariates is None:
        return True
    part, leaves = spec.covariates
    actual = [table.numbers(leaf) for leaf in leaves]
    inputs = Sample(None, sample.args, {"simulator": part.constants}, sample.key)  # type: ignore[arg-type]
    if is_traced((actual, inputs)):
        return True
    undrawn = run_once(("undrawn", part.key), lambda s: part.evaluate(s, "simulator", {}), inputs)
    if is_traced(undrawn):
        return True
    pairs = zip(actual, undrawn, strict=True)
    return any(np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True) for a, b in pairs)
