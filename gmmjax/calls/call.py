"""Turn the arguments of a public call into a prepared model and its arrays."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, is_traced, on_host, under_transformation, working_dtype
from gmmjax.base.compilation import full_precision
from gmmjax.base.errors import InputError, listing
from gmmjax.calls.options import Model
from gmmjax.calls.preparation import Prepared, label_keys, prepare
from gmmjax.estimators.plan import Plan
from gmmjax.inputs.columns import to_codes, to_numbers, to_numpy
from gmmjax.inputs.frames import frame_columns, is_pandas
from gmmjax.inputs.matrices import checked_symmetric
from gmmjax.inputs.parameters import flatten_start
from gmmjax.inputs.sample import Observations, Sample
from gmmjax.inputs.table import Table
from gmmjax.moments.forms import MinimumDistance
from gmmjax.moments.tracing import Signature
from gmmjax.passes.protocol import Inline
from gmmjax.passes.single import Observer, OneSample

T = TypeVar("T")


class Call(NamedTuple):
    prepared: Prepared
    sample: Sample
    theta: Array
    table: Table

    @property
    def plan(self) -> Plan:
        return self.prepared.plan

    def passes(self, observer: Observer | None = None) -> OneSample:
        """For a call that is not traced."""
        plan = self.plan
        with full_precision():
            return OneSample(plan.program, plan.formula, self.sample, self.theta, observer)

    def drive(
        self,
        key: Hashable,
        algebra: Callable[..., T],
        *more: Tree,
        observer: Observer | None = None,
    ) -> T:
        """``algebra(passes, *more)``: stepped, or fused if the call is under a transformation.

        Among the calls on one model, `key` must determine the algebra.
        """
        plan, program = self.plan, self.plan.program

        def fused(sample: Sample, theta: Array, *more: Tree) -> T:
            return algebra(Inline.of(program, plan.formula, sample, theta, program.rows), *more)

        with full_precision():
            if under_transformation((self.sample, self.theta, more)):
                return self.prepared.cache.get(key, lambda: jax.jit(fused))(
                    self.sample, self.theta, *more
                )
            return algebra(self.passes(observer), *on_host(more))


def require_model(model: object) -> None:
    if not hasattr(model, "_cache"):
        raise InputError(
            f"model must be a gj.GMM; got a {type(model).__name__}. Wrap moments in gj.GMM."
        )


def prepared_for(model: Model, signature: Signature) -> Prepared:
    # A model that closes over a traced value is good for that trace only.
    prepared: Prepared = model._cache.get(
        signature, lambda: prepare(model, signature), lambda made: not is_traced(made.constants)
    )
    return prepared


def open_call(
    model: Model,
    data: Tree,
    start: Tree,
    args: Sequence[Tree],
    *,
    many_data: bool = False,
    many_starts: bool = False,
) -> Call:
    require_model(model)
    table = Table(data, stacked=many_data)
    layout, theta = flatten_start(start, stacked=many_starts)
    arg_leaves, args_structure = flatten_args(args)
    labels, coded = _labels(table, [table.schema.index(key) for key in label_keys(model)])
    types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in arg_leaves)
    signature = Signature(table.schema, layout, args_structure, types, coded, working_dtype())
    prepared = prepared_for(model, signature)

    table.require_aligned(prepared.leaves)
    weights = None if prepared.weights_leaf is None else table.numbers(prepared.weights_leaf)
    columns = {leaf: table.numbers(leaf) for leaf in prepared.plan.program.leaves}
    if isinstance(model.moments, MinimumDistance) and not many_data:
        covariance = columns[table.schema.index("covariance")]
        checked_symmetric(covariance, "The covariance of the targets", definite=True)
    sample = prepared.constants._replace(
        observations=Observations(columns, weights, labels), args=arg_leaves
    )
    return Call(prepared, sample, theta, table)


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


def _labels(table: Table, leaves: list[int]) -> tuple[tuple[Array, ...], bool]:
    """Cluster labels as arrays, and whether they are codes below the number of rows."""
    given = [table.leaf(leaf) for leaf in leaves]
    labels = [column if is_traced(column) else to_codes(column)[0] for column in given]
    if not is_traced(labels) and all(
        not c.size or c.ndim == 0 or c.max() < c.shape[-1] for c in labels
    ):
        return tuple(labels), True
    return tuple(c if is_traced(c) else np.where(c < 0, np.nan, c) for c in labels), False


def require_within_bounds(call: Call) -> None:
    plan = call.prepared.plan
    if plan.bounds is None or is_traced(call.theta):
        return
    outside = np.atleast_2d((call.theta < plan.bounds[0]) | (call.theta > plan.bounds[1])).any(
        axis=0
    )
    if outside.any():
        names = np.array(call.prepared.pipeline.layout.names)[outside].tolist()
        raise InputError(
            f"The start of {listing(names)} lies outside the bounds. Start within them."
        )
