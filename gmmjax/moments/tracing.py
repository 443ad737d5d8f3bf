"""Trace one of the user's functions, and say in their terms why it could not be traced."""

import copy
import inspect
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import MethodType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from gmmjax.base.arrays import Array, Tree, working_dtype
from gmmjax.base.compilation import abstract
from gmmjax.base.errors import GMMError, InputError
from gmmjax.graphs.fingerprint import fingerprint
from gmmjax.graphs.graph import flatten
from gmmjax.graphs.rewrites import rewrite
from gmmjax.graphs.traced import TracedFunction
from gmmjax.graphs.user_errors import explained
from gmmjax.inputs.expectations import Expectation, Rescaled, expectations_in
from gmmjax.inputs.named import NamedVector
from gmmjax.inputs.parameters import Layout, element_names, path_name
from gmmjax.inputs.sample import Columns, Sample
from gmmjax.inputs.table import Schema


class Behaviour(NamedTuple):
    """What trial evaluations have shown of a form's functions. Columns go by their leaves."""

    ordered: bool = False  # the value depends on the rows' order or position
    relabelled: tuple[int, ...] = ()  # ids of clusters, which a drawn cluster takes from its place
    merged: tuple[int, ...] = ()  # ids of groups that a resample would merge or break up
    block: int | None = None  # how simulated rows pair with actual ones, if they do
    unpaired: tuple[int, ...] = ()  # covariates that the simulator reads, but not row by row
    # Every simulation shares a value for each row, or may since args are traced, and the data do
    # not show these to be covariates.
    shared: bool = False


class Signature(NamedTuple):
    """The shapes and types of a call: equal signatures share their compiled code."""

    schema: Schema
    layout: Layout
    args_structure: PyTreeDef
    args_types: tuple[jax.ShapeDtypeStruct, ...]
    coded_labels: bool  # whether cluster labels arrive as codes below n
    dtype: np.dtype
    clusters: int | None = None  # their number, for aggregate moments
    grid: tuple[int, int] | None = None  # how many series an S over periods has, and their length
    deleted: int = 0  # rows that were removed on the host
    behaviour: Behaviour = Behaviour()


@dataclass(frozen=True, eq=False)
class MomentPart(TracedFunction):
    """A traced function of θ, a raw key, the leaves of args and the leaves of the data."""

    columns: dict[int, int]  # the graph's value for each leaf that it reads
    pieces: tuple[tuple[str, tuple[int, ...]], ...]  # each output's name and shape
    extra: int | None = None  # one more input: the order of the rows, or how much each counts
    labels: tuple[str, ...] = ()  # the names of a `NamedVector`
    expectations: tuple[Expectation, ...] = ()  # of the ready-made models that it calls

    @property
    def theta(self) -> int:
        return self.graph.inputs[0]

    @cached_property
    def uses_key(self) -> bool:
        return not self.graph.descendants(self.graph.inputs[1:2]).isdisjoint(self.graph.outputs)

    @cached_property
    def key(self) -> Hashable:
        """Equal for functions that do the same with the same leaves."""
        return fingerprint(self.graph), *self.columns.items()

    def names(self, default: str, *, skip_axes: int = 0) -> list[str]:
        if self.labels:
            return list(self.labels)
        if not any(name and not name.startswith("[") for name, _ in self.pieces):
            size = sum(len(element_names("", shape[skip_axes:], "")) for _, shape in self.pieces)
            return [f"{default}[{i}]" for i in range(size)]
        return [
            n
            for name, shape in self.pieces
            for n in element_names(name, shape[skip_axes:], default)
        ]

    def shared_inputs(self, sample: Sample, name: str) -> dict[int, Array]:
        """The inputs other than θ and the data, for the part of this name."""
        known = dict(zip(self.graph.inputs[1:], (sample.key, *sample.args), strict=False))
        if self.extra is not None and sample.order is not None:
            known[self.extra] = sample.order
        return known | dict(zip(self.graph.closed_over, sample.closed_over[name], strict=True))

    def data_inputs(self, columns: Columns) -> dict[int, Array]:
        return {var: columns[leaf] for leaf, var in self.columns.items()}

    def evaluate(
        self,
        sample: Sample,
        name: str,
        columns: Columns,
        theta: Array | None = None,
        extra: Array | None = None,
    ) -> list[Array]:
        known = self.shared_inputs(sample, name) | self.data_inputs(columns)
        known |= {} if theta is None else {self.theta: theta}
        known |= {} if extra is None or self.extra is None else {self.extra: extra}
        return self.graph.replay(self.graph.ops, known, self.graph.outputs)


def named_pieces(value: Tree, path: tuple[object, ...] = ()) -> list[tuple[str, Tree]]:
    """The leaves of a result with their names, in the order written: JAX would sort dict keys."""
    if isinstance(value, Mapping):
        children = [((jax.tree_util.DictKey(key),), child) for key, child in value.items()]
    elif jax.tree_util.all_leaves([value]):
        return [(path_name(path), value)]
    else:
        children, _ = jax.tree_util.tree_flatten_with_path(value, is_leaf=lambda x: x is not value)
    return [piece for step, child in children for piece in named_pieces(child, path + step)]


def unjitted(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The function under a ``jit``, whose dicts still have the order written."""
    if inspect.ismethod(function):
        return MethodType(unjitted(function.__func__), function.__self__)
    while isinstance(function, jax.stages.Wrapped) and hasattr(function, "__wrapped__"):
        function = function.__wrapped__
    return function


def trace(
    function: Callable[[Tree, Tree, tuple[Tree, ...], jax.Array], Tree],
    signature: Signature,
    what: str,
    *,
    one_row: bool,
    remedy: str = "Wrap whole-sample moments in gj.Vectorized",
) -> MomentPart:
    """Trace ``function(theta, data, args, key)``. `remedy` is for one that needs all rows.

    Integer and boolean columns are floats, whose arithmetic cannot wrap, except those that the
    function needs as they are, to index or to mask.
    """
    exact = {i for i, kind in enumerate(signature.schema.exact_types) if kind}
    try:
        return _trace(function, signature, what, one_row, set())
    except GMMError:
        raise
    except Exception as error:
        try:
            if not exact:
                raise
            traced = _trace(function, signature, what, one_row, exact)
        except Exception as second:
            raise _explain(
                second if exact else error, function, signature, what, remedy if one_row else None
            ) from second
    exact &= traced.columns.keys()
    for leaf in sorted(exact):
        try:
            traced = _trace(function, signature, what, one_row, exact - {leaf})
            exact.remove(leaf)
        except (TypeError, ValueError, IndexError):
            continue
    return traced


def trace_with_extra(
    function: Callable[[Tree, Tree, tuple[Tree, ...], jax.Array, jax.Array], Tree],
    signature: Signature,
    what: str,
    extra: jax.ShapeDtypeStruct,
) -> MomentPart:
    """Trace ``function(theta, data, args, key, extra)`` on the whole sample."""
    structure = jax.tree_util.treedef_tuple((signature.args_structure, jax.tree.structure(0)))
    longer = signature._replace(args_structure=structure, args_types=(*signature.args_types, extra))

    def unpacked(theta: Tree, data: Tree, args: tuple[Tree, ...], key: jax.Array) -> Tree:
        return function(theta, data, args[0], key, args[1])

    traced = trace(unpacked, longer, what, one_row=False)
    return replace(traced, extra=traced.graph.inputs[1 + len(longer.args_types)])


def _trace(
    function: Callable[..., Tree], signature: Signature, what: str, one_row: bool, exact: set[int]
) -> MomentPart:
    schema, names, labels = signature.schema, list[str](), list[str]()

    def flat(theta: Array, key: Array, args: tuple[Tree, ...], leaves: list[Array]) -> list[Array]:
        for i in exact:
            leaves[i] = leaves[i].astype(jax.dtypes.canonicalize_dtype(schema.exact_types[i]))
        args = jax.tree.unflatten(signature.args_structure, args)
        result = function(signature.layout.unravel(theta), schema.rebuild(leaves), args, key)
        if isinstance(result, NamedVector):
            labels.extend(result.names)
            result = result.vector
        pieces = named_pieces(result)
        names.extend(name for name, _ in pieces)
        values = [jnp.asarray(value) for _, value in pieces]
        if not sum(value.size for value in values):
            raise InputError(f"{what} returned nothing. Is a return statement missing?")
        if any(jnp.iscomplexobj(value) for value in values):
            raise InputError(f"{what} returned complex numbers. Return .real and .imag separately.")
        return [value.astype(working_dtype()) for value in values]

    # A product keeps the precision under which it was traced.
    with jax.default_matmul_precision("highest"):
        closed = jax.make_jaxpr(flat)(
            jax.ShapeDtypeStruct((signature.layout.size,), working_dtype()),
            jax.ShapeDtypeStruct((2,), jnp.uint32),
            signature.args_types,
            schema.abstract(one_row=one_row),
        )
    graph, constants = flatten(closed)
    rewrite(graph, graph.inputs[0])
    leaves, live = graph.inputs[2 + len(signature.args_types) :], graph.live
    columns = {leaf: var for leaf, var in enumerate(leaves) if var in live}
    shapes = [aval.shape for aval in closed.out_avals]
    data = closed.jaxpr.invars[2 + len(signature.args_types) :]
    return MomentPart(
        graph,
        constants,
        abstract(closed.out_avals),
        columns,
        tuple(zip(names, shapes, strict=True)),
        labels=tuple(labels),
        expectations=expectations_in(closed.jaxpr, {data[i]: Rescaled(i) for i in columns}),
    )


def _explain(
    error: Exception,
    function: Callable[..., Tree],
    signature: Signature,
    what: str,
    remedy: str | None,
) -> Exception:
    if isinstance(error, GMMError):
        return copy.copy(error)
    known = (*signature.schema.names, *signature.layout.names)
    if common := explained(error, what, "column or parameter", known):
        return common
    said = f"{type(error).__name__}: {error}"
    if remedy:
        try:
            _trace(function, signature, what, False, set())
        except Exception:
            return InputError(
                f"{what} failed on one observation with {said}. It is given one row of the data "
                f"at a time. {remedy}, if that is the trouble."
            )
        return InputError(
            f"{what} is written for the whole sample, but is given one observation at a time "
            f"({said}). {remedy}, or drop the row index."
        )
    return InputError(f"{what} failed with {said}. The traceback above shows the line.")


def flat_values(value: Tree) -> jax.Array:
    """A result as one vector, in the order written."""
    pieces = (jnp.asarray(piece, float) for _, piece in named_pieces(value))
    return jnp.concatenate([piece.ravel() for piece in pieces])
