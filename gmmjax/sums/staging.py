"""Do for one sample all that does not depend on θ, which gives its `SampleMoments`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from gmmjax.base.arrays import Array, array_module, filled, is_traced, working_dtype
from gmmjax.base.compilation import run_once
from gmmjax.graphs.hoisting import Split
from gmmjax.inputs.sample import Columns, Observations, Sample
from gmmjax.moments.spec import MomentSpec
from gmmjax.sums.blocks import Block
from gmmjax.sums.function import MomentFunction
from gmmjax.sums.lanes import lanes_last
from gmmjax.sums.reductions import total
from gmmjax.sums.rows import Usable, cluster_codes, pad
from gmmjax.sums.sample_moments import Dependence, Formula, SampleMoments, Sampling


def formula_of(spec: MomentSpec, free: Sequence[int], differentiable: bool = True) -> Formula:
    rows, sampling = None if spec.per_row else spec.rows, _sampling(spec, tuple(free))
    function = MomentFunction(spec.split, tuple(free), rows, differentiable, sampling is not None)
    return Formula(function, len(spec.names), spec.block_rows, spec.selection, sampling)


def _sampling(spec: MomentSpec, free: tuple[int, ...]) -> Sampling | None:
    if spec.resampling is None and spec.simulated_rows is None:
        return None
    moments, unit = spec.parts["moments"], spec.parts.get("unit")
    return Sampling(
        free,
        spec.resampling,
        None if moments.extra is None else moments,
        spec.noise,
        unit,
        spec.simulated_rows,
    )


def shared_values(
    spec: MomentSpec, split: Split, constants: Sample, columns: Columns
) -> tuple[Array, ...]:
    """What the moments compute once for all rows. Only whole-sample moments read `columns` here."""
    part = spec.parts["moments"]

    def share(constants: Sample, columns: Columns) -> tuple[Array, ...]:
        return split.share(part.shared_inputs(constants, "moments") | part.data_inputs(columns))

    if spec.per_row:
        # No step of theirs is taken here, so anything may stand in for the columns.
        columns = dict.fromkeys(part.columns, constants.key)
    if not split.once:
        return share(constants, columns)
    key = "share", part.key, split.key
    return run_once(key, share, constants, columns, numbers=spec.numbers)


def features_of(
    spec: MomentSpec, split: Split, shared: Sequence[Array], columns: Columns
) -> list[Array]:
    """What per-row moments read at each θ, with the rows last."""
    part = spec.parts["moments"]
    if not split.for_row:
        return [lanes_last(part.data_inputs(columns)[var]) for var in split.features]

    def prepare(shared: Sequence[Array], columns: Columns) -> list[Array]:
        return jax.vmap(partial(split.prepare, shared), out_axes=-1)(part.data_inputs(columns))

    own = {leaf: columns[leaf] for leaf in part.columns}
    return run_once(("features", part.key, split.key), prepare, shared, own, numbers=spec.numbers)


def instruments_of(spec: MomentSpec, constants: Sample, columns: Columns) -> Array | None:
    """(q, n). Those that are plain columns take no program."""
    if (part := spec.parts.get("instruments")) is None:
        return None
    rows, graph = len(next(iter(columns.values()))), part.graph

    def evaluate(constants: Sample, columns: Columns) -> list[Array]:
        of_row = partial(part.evaluate, constants, "instruments")
        return jax.vmap(of_row, out_axes=-1, axis_size=rows)(columns)

    own = {leaf: columns[leaf] for leaf in part.columns}
    known = {var: lanes_last(column) for var, column in part.data_inputs(own).items()}
    numbers = {var for var, value in graph.literals.items() if not np.ndim(value)}
    known |= {var: filled((), float(graph.literals[var]), rows) for var in numbers & graph.live}
    for op in graph.ops:
        converts = op.name == "convert_element_type" and op.inputs[0] in numbers
        if converts and op.params["new_dtype"] == working_dtype():
            known[op.outputs[0]] = known[op.inputs[0]]
    if known.keys() >= set(graph.outputs):
        pieces = [known[var] for var in graph.outputs]
    else:
        pieces = run_once(("instruments", part.key, rows), evaluate, constants, own, numbers=rows)
    pieces = [piece.reshape(-1, rows) for piece in pieces]
    return pieces[0] if len(pieces) == 1 else array_module(pieces).concatenate(pieces)


def constants_of(spec: MomentSpec, sample: Sample) -> Sample:
    """The sample without what variants of a model would change, so that they share a program."""
    closed_over = {name: value for name, value in sample.closed_over.items() if name != "weight"}
    return Sample(None, sample.args, closed_over, key=sample.key, order=sample.order)  # type: ignore[arg-type]


def dependence_of(spec: MomentSpec, sample: Sample, rows: int) -> Dependence:
    codes = cluster_codes(sample.observations.labels, spec.coded_labels)
    draw, omega = sample.draw and replace(sample.draw, counts=None, offset=None), sample.omega
    if spec.given_covariance is not None:
        omega = sample.observations.columns[spec.given_covariance]
    elif omega is not None and omega.ndim == 1:
        omega = pad(omega, rows, copies=True)
    source = None
    if spec.resampling or spec.noise:
        leaves = spec.moment_leaves if spec.resampling else ()
        columns = {leaf: sample.observations.columns[leaf] for leaf in leaves}
        source = constants_of(spec, sample)._replace(observations=Observations(columns, None, ()))
    return Dependence(tuple(pad(code, rows, copies=True) for code in codes), draw, omega, source)


def offset_of(spec: MomentSpec, sample: Sample) -> Array:
    given = sample.draw is not None and sample.draw.offset is not None
    return sample.draw.offset if given else filled((), 0.0, len(spec.names))  # type: ignore[union-attr,return-value]


def block_of(
    spec: MomentSpec,
    split: Split,
    constants: Sample,
    shared: Sequence[Array],
    usable: Usable,
    rows: int,
) -> Block:
    """The usable rows, padded to this many."""
    weights, counts = (pad(array, rows, copies=False) for array in (usable.weights, usable.counts))
    if not spec.per_row:
        return Block([], None, weights, counts)
    columns = {leaf: usable.columns[leaf] for leaf in spec.moment_leaves}
    if not is_traced(columns):
        # Padded first, samples of many lengths share the programs that stage them too.
        columns = {leaf: pad(column, rows, copies=True) for leaf, column in columns.items()}
    by_row = features_of(spec, split, shared, columns), instruments_of(spec, constants, columns)
    features, z = jax.tree.map(partial(pad, rows=rows, copies=True, axis=-1), by_row)
    return Block(features, z, weights, counts)


def stage(
    spec: MomentSpec, formula: Formula, sample: Sample, theta: Array, usable: Usable, rows: int
) -> SampleMoments:
    """The sample's moments, padded to this many rows."""
    assert formula.function is not None
    split, constants = formula.function.split, constants_of(spec, sample)
    columns = {leaf: usable.columns[leaf] for leaf in spec.parts["moments"].columns}
    shared = shared_values(spec, split, constants, columns)
    return SampleMoments(
        formula=formula,
        theta=theta,
        shared=shared,
        block=block_of(spec, split, constants, shared, usable, rows),
        nobs=total(usable.counts),
        offset=offset_of(spec, sample),
        dependence=dependence_of(spec, sample, rows),
    )
