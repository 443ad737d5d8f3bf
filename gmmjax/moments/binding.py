"""Bind a traced program to one sample, which gives its kernel."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from gmmjax.inputs.sample import Sample
from gmmjax.moments import modes
from gmmjax.moments.analysis import is_affine, primitive_names
from gmmjax.moments.blocks import block_rows, in_blocks
from gmmjax.moments.hoisting import Split, split
from gmmjax.moments.holding import hold
from gmmjax.moments.kernel import Block, Kernel, scaled
from gmmjax.moments.program import Program
from gmmjax.moments.rows import cluster_codes, fill, screen


def call_part(program: Program, name: str, sample: Sample, columns: dict[int, Any]) -> list[Any]:
    """Evaluate one of the user's functions that does not depend on θ."""
    part = program.parts[name]
    known = part.shared_inputs(sample.key, sample.args, sample.closed_over[name])
    return part.graph.replay(part.graph.ops, known | part.data_inputs(columns), part.graph.outputs)


def _joined(pieces: list[Any], rows: int) -> jax.Array:
    """Outputs whose rows are last, as one (size, rows) matrix."""
    return jnp.concatenate([piece.reshape(-1, rows) for piece in pieces])


def _row_function(program: Program, plan: Split, shared: dict[int, Any], example: Any) -> Any:
    """``function(theta, features)``, differentiable in both modes."""
    count = len(shared)

    def flat(theta: jax.Array, *arrays: Any) -> jax.Array:
        pieces = plan.finish(theta, dict(zip(shared, arrays, strict=False)), arrays[count:])
        if program.per_row:
            return jnp.concatenate([jnp.ravel(piece) for piece in pieces])
        return _joined([jnp.moveaxis(piece, 0, -1) for piece in pieces], program.rows)

    function: Callable[..., Any] = flat
    if primitive_names(plan.graph) & modes.RESTRICTIVE:
        types = [plan.graph.types[var] for var in plan.features]
        features = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in types]
        if mode := modes.only_mode(flat, example, *shared.values(), *features):
            function = modes.in_both_modes(flat, mode)
    return lambda theta, features: function(theta, *shared.values(), *features)


def usable_columns(program: Program, sample: Sample, theta: jax.Array) -> tuple[Any, Any, Any]:
    """The columns made safe to evaluate, the mask of the rows that count, and a verdict."""
    columns = sample.observations.columns
    present, valid = screen(sample.observations, program)
    if present is None:
        return columns, None, valid
    filled = fill(columns, present, finite_too=program.per_row)
    if program.per_row:
        return filled, present, valid
    # A row of whole-sample moments is missing if a missing value reaches it.
    part = program.parts["moments"]
    known = part.shared_inputs(sample.key, sample.args, sample.closed_over["moments"])

    def finite_rows(columns: dict[int, Any]) -> jax.Array:
        inputs = known | part.data_inputs(columns) | {part.theta: theta}
        pieces = part.graph.replay(part.graph.ops, inputs, part.graph.outputs)
        return jnp.isfinite(_joined([piece.T for piece in pieces], program.rows)).all(axis=0)

    untouched = finite_rows(columns) | ~finite_rows(filled)
    present = present & untouched if len(present) == program.rows else untouched
    return filled, present, valid & jnp.any(present)


def bind(program: Program, sample: Sample, theta: jax.Array, free: Sequence[int]) -> Kernel:
    """The kernel, which takes all k parameters. Those that are not free must stay as in `theta`,
    a point at which the moments are finite."""
    part, rows = program.parts["moments"], program.rows
    columns, present, valid = usable_columns(program, sample, theta)
    weights = counts = None if present is None else present.astype(float)
    if sample.observations.weights is not None:
        weights = jnp.where(present, sample.observations.weights, 0)
        weights = weights * (jnp.sum(present) / jnp.sum(weights))
    if sample.draw is not None:
        counts = scaled(sample.draw.counts, counts)

    length = block_rows(program, len(theta))
    inputs = part.shared_inputs(sample.key, sample.args, sample.closed_over["moments"])
    graph = part.graph
    if len(free) < len(theta):
        graph, held = hold(graph, part.theta, free)
        inputs[held] = theta
    row_inputs = part.data_inputs(columns) if program.per_row else {}
    width = sum(column.size for column in columns.values()) / rows
    plan = split(graph, part.theta, list(row_inputs), width / 2 if length else 4 * width + 16)
    shared = plan.share(inputs if program.per_row else inputs | part.data_inputs(columns))
    features = jax.vmap(lambda row: plan.prepare(shared, row), axis_size=rows)(row_inputs)
    z = program.parts.get("instruments")

    def load(arrays: Any) -> Block:
        features, sources, weights, counts = arrays
        instruments = None
        if z is not None:
            size = len(jax.tree.leaves(arrays)[0])
            of_row = partial(call_part, program, "instruments", sample)
            instruments = _joined(jax.vmap(of_row, 0, -1, axis_size=size)(sources), size)
        return Block([jnp.moveaxis(f, 0, -1) for f in features], instruments, weights, counts)

    arrays = (features, {} if z is None else {i: columns[i] for i in z.columns}, weights, counts)
    block: Any = None if length else load(arrays)
    nobs = rows if counts is None else jnp.sum(counts)
    omega = call_part(program, "omega", sample, columns)[0] if "omega" in program.parts else None
    return Kernel(
        function=_row_function(program, plan, shared, theta),
        per_row=program.per_row,
        whole=lambda: block or load(arrays),
        total=in_blocks(arrays, load, rows, length) if length else lambda summand: summand(block),
        nobs=nobs,
        size=len(program.names),
        present=None if present is None else present.astype(float),
        labels=cluster_codes(sample.observations.labels, program.coded_labels),
        draw=sample.draw,
        omega=sample.omega if omega is None else omega,
        inflation=1.0 if program.simulated_rows is None else 1 + nobs / program.simulated_rows,
        affine=is_affine(graph, part.theta),
        screened=valid,
        raw_instruments=present is None and bool(program.raw_instruments),
    )
