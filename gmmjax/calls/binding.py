"""Turn the arguments of a public call into an estimator and its arrays."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, is_traced, on_host, under_transformation, working_dtype
from gmmjax.base.errors import InputError, listing, warn
from gmmjax.base.jax_settings import full_precision
from gmmjax.calls.alignment import (
    JOINED,
    Deletion,
    equal_clusters,
    without_missing,
)
from gmmjax.calls.options import Model, require_model
from gmmjax.calls.preparation import estimator_for
from gmmjax.calls.reading import spec_for
from gmmjax.covariance.custom import covariance_of
from gmmjax.estimators.estimator import Estimator
from gmmjax.inputs.columns import to_numbers, to_numpy
from gmmjax.inputs.expectations import unmet
from gmmjax.inputs.frames import frame_columns, is_pandas, with_named_index
from gmmjax.inputs.misread import naming_misread_files
from gmmjax.inputs.order import series_caution
from gmmjax.inputs.parameters import flatten_start, require_unambiguous, with_values
from gmmjax.inputs.sample import Columns, Observations, Sample
from gmmjax.inputs.table import Table
from gmmjax.moments.tracing import Signature
from gmmjax.moments.trial import Trial
from gmmjax.passes.protocol import Inline
from gmmjax.passes.single import Observer, OneSample

T = TypeVar("T")


class Example(NamedTuple):
    """Concrete inputs that stand for a call's traced ones."""

    data: Tree
    theta: Array  # (k,)
    args: tuple[Array, ...]  # the leaves


class BoundModel(NamedTuple):
    """An estimator together with one checked sample and a flat θ."""

    estimator: Estimator
    sample: Sample
    theta: Array
    table: Table
    cautions: tuple[str, ...] = ()  # of these data, which have been warned of

    def backend(self, observer: Observer | None = None) -> OneSample:
        """For a call that is not traced."""
        estimator = self.estimator
        with full_precision():
            return OneSample(estimator.spec, estimator.formula, self.sample, self.theta, observer)

    def settled(self) -> Sample:
        """The sample with its weight function's value, for fits that all have its rows."""
        if "weight" not in self.estimator.spec.parts or is_traced(self.sample):
            return self.sample
        return self.sample._replace(weight=self.backend().weight)

    def drive(
        self,
        key: Hashable,
        algebra: Callable[..., T],
        *more: Tree,
        observer: Observer | None = None,
    ) -> T:
        """``algebra(backend, *more)``: stepped, or fused if the call is under a transformation.

        Among the calls on one model, `key` must determine the algebra.
        """
        estimator, spec = self.estimator, self.estimator.spec

        def fused(sample: Sample, theta: Array, *more: Tree) -> T:
            return algebra(Inline.of(spec, estimator.formula, sample, theta, spec.rows), *more)

        with full_precision():
            if under_transformation((self.sample, self.theta, more)):
                return self.estimator.cache.get(key, lambda: jax.jit(fused))(
                    self.sample, self.theta, *more
                )
            return algebra(self.backend(observer), *on_host(more))


def bind_model(
    model: Model,
    data: Tree,
    start: Tree,
    args: Sequence[Tree],
    *,
    many_data: bool = False,
    many_starts: bool = False,
    example: Callable[[], Example] | None = None,
) -> BoundModel:
    """`example` is called only if the form must try its functions on values."""
    require_model(model)
    form, cov = model._form, covariance_of(model.cov)
    for side, limit in zip(("lower", "upper"), model.bounds or (), strict=False):
        require_unambiguous(limit, start, f"The {side} bound")
    layout, theta = flatten_start(start, stacked=many_starts)
    if isinstance(model.fixed, Mapping):
        theta = with_values(theta, layout.names, model.fixed)
    arg_leaves, args_structure = flatten_args(args)
    types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in arg_leaves)

    def signature_of(table: Table) -> Signature:
        return Signature(table.schema, layout, args_structure, types, True, working_dtype())

    def trial_of(table: Table, labels: tuple[Array, ...]) -> Trial:
        if example is None:
            return Trial(table, theta[0] if many_starts else theta, arg_leaves, labels)
        like = example()
        table = Table(model._read(like.data).data)
        return Trial(table, like.theta, like.args, cov.read_labels(table).arrays)

    with naming_misread_files(data):
        reading = model._read(data)
        data = reduce(with_named_index, cov.columns, reading.data)
        table = Table(data, stacked=many_data)
        deletion = Deletion(table)
        if form._is_resampled and model.missing == "drop":
            trial = trial_of(table, cov.read_labels(table).arrays)
            deletion = without_missing(model, signature_of(table), table, trial)
            table, example = deletion.table, None if deletion.rows else example
        labels, coded, grid = cov.read_labels(table)
        clusters = equal_clusters(labels[0]) if labels and form._is_resampled else None
        signature = signature_of(table)._replace(
            coded_labels=coded, clusters=clusters, deleted=deletion.rows, grid=grid
        )
        if examine := spec_for(model, signature).examine:
            with np.errstate(all="ignore"):
                signature = signature._replace(behaviour=examine(trial_of(table, labels)))
        estimator = estimator_for(model, signature)
        columns = form._columns(table, estimator.spec, estimator.leaves)
        weights = None if estimator.weights_leaf is None else table.numbers(estimator.weights_leaf)
    sample = estimator.constants._replace(
        observations=Observations(columns, weights, labels), args=arg_leaves
    )
    if reading.weight is not None:
        sample = sample._replace(weight=reading.weight)
    cautions = (*reading.cautions, *_unexpected(estimator, table, columns, many_data))
    if deletion.joins and signature.behaviour.ordered:
        cautions += (JOINED,)
    if cov.reads_one_series:
        cautions += _out_of_order(estimator, table)
    for caution in cautions:
        warn(caution)
    return BoundModel(estimator, sample, theta, table, cautions)


def _unexpected(estimator: Estimator, table: Table, columns: Columns, stacked: bool) -> list[str]:
    """Of the columns that are not what a ready-made model takes them for."""
    parts = estimator.spec.parts.values()
    expectations = [expectation for part in parts for expectation in part.expectations]
    return unmet(expectations, columns, table.schema.names, stacked=stacked)


def _out_of_order(estimator: Estimator, table: Table) -> tuple[str, ...]:
    remedy = (
        "Its standard errors may then be far too small. Sort a series by time. For a panel use "
        "gj.HAC(time=..., by=...), or gj.HAC(time=...) if the units move together."
    )
    caution = series_caution(table, estimator.spec.row_leaves, estimator.cov._support.name, remedy)
    return () if caution is None else (caution,)


def flatten_args(
    args: Sequence[Tree], what: str = "args"
) -> tuple[tuple[Array, ...], jax.tree_util.PyTreeDef]:
    if not isinstance(args, tuple | list):
        raise InputError(f"{what} must be a tuple. For one value write {what}=(value,).")
    leaves, structure = jax.tree.flatten(tuple(args))

    def convert(leaf: Tree) -> Array:
        array = leaf if isinstance(leaf, jax.Array) else to_numpy(leaf)
        if jax.dtypes.issubdtype(array.dtype, np.floating):
            return to_numbers(what, array)
        if not isinstance(array, np.ndarray):
            return array
        if array.dtype.kind in "biu":
            return array.astype(jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("=")))
        if is_pandas(leaf) or frame_columns(leaf):
            return to_numbers(what, leaf)
        raise InputError(
            f"{what} must hold numbers or arrays, since they are traced; got {leaf!r}. Pass other "
            "settings with functools.partial."
        )

    return tuple(map(convert, leaves)), structure


def require_within_bounds(bound: BoundModel) -> None:
    estimator = bound.estimator
    if estimator.bounds is None or is_traced(bound.theta):
        return
    outside = np.atleast_2d(
        (bound.theta < estimator.bounds[0]) | (bound.theta > estimator.bounds[1])
    ).any(axis=0)
    if outside.any():
        names = np.array(bound.estimator.layout.names)[outside].tolist()
        raise InputError(
            f"The start of {listing(names)} lies outside the bounds. Start within them."
        )
