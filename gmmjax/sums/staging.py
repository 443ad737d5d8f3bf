"""Do for one sample all that does not depend on θ, which gives its kernel."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Array, Tree, filled, is_traced, working_dtype
from gmmjax.base.compilation import run_once
from gmmjax.graphs import modes
from gmmjax.graphs.analysis import has_loops, is_affine, primitive_names
from gmmjax.graphs.graph import Graph
from gmmjax.graphs.hoisting import Split
from gmmjax.graphs.holding import hold
from gmmjax.inputs.sample import Columns, Observations, Sample
from gmmjax.moments.replays import Replay
from gmmjax.moments.spec import MomentSpec
from gmmjax.sums.blocks import Block
from gmmjax.sums.reductions import total
from gmmjax.sums.rows import Usable, cluster_codes, pad
from gmmjax.sums.sample_moments import Dependence, Formula, SampleMoments, Sampling

# A graph of more operations than this takes longer to differentiate twice than k times to run.
_LIGHT_GRAPH = 300


def _joined(pieces: Sequence[Array], rows: int) -> Array:
    """Outputs whose rows are last, as one (size, rows) matrix."""
    return jnp.concatenate([piece.reshape(-1, rows) for piece in pieces])


@dataclass(frozen=True)
class _AtTheta:
    """The part of the user's function that moves with the free parameters."""

    key: Hashable
    free: tuple[int, ...]
    split: Split = field(compare=False)
    rows: int | None = field(compare=False)  # of whole-sample moments
    differentiable: bool

    @cached_property
    def held(self) -> tuple[Graph, int | None]:
        """The graph, and the input from which it reads the parameters that are not free."""
        graph, theta = replace(self.split.graph, ops=self.split.for_theta), self.split.theta
        return (
            (graph, None) if len(self.free) == graph.size(theta) else hold(graph, theta, self.free)
        )

    def _flat(self, x: Array, theta: Array, *arrays: Array) -> Array:
        (graph, twin), split = self.held, self.split
        known = split.restored([*split.shared, *split.features], arrays)
        known[split.theta] = x
        if twin is not None:
            known |= {twin: theta, split.theta: jnp.asarray(theta).at[jnp.array(self.free)].set(x)}
        pieces = graph.replay(graph.ops, known, graph.outputs)
        if self.rows is None:
            return jnp.concatenate([jnp.ravel(piece) for piece in pieces])
        return _joined([jnp.moveaxis(piece, 0, -1) for piece in pieces], self.rows)

    @cached_property
    def _differentiable(self) -> Callable[..., Array]:
        split = self.split
        if not primitive_names(self.held[0]) & modes.RESTRICTIVE:
            return self._flat
        types = [split.graph.types[var] for var in (split.theta, *split.shared, *split.features)]
        x = jax.ShapeDtypeStruct((len(self.free),), working_dtype())
        mode = modes.only_mode(
            self._flat, x, *(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types)
        )
        return modes.in_both_modes(self._flat, mode) if mode else self._flat

    def __call__(self, x: Array, theta: Array, shared: Sequence[Array], features: Tree) -> Array:
        if not self.differentiable:
            return self._flat(jax.lax.stop_gradient(x), theta, *shared, *features)
        return self._differentiable(x, theta, *shared, *features)


def formula_of(spec: MomentSpec, free: Sequence[int], differentiable: bool = True) -> Formula:
    rows = None if spec.per_row else spec.rows
    function = _AtTheta(spec.key, tuple(free), spec.split, rows, differentiable)
    graph = function.held[0]
    return Formula(
        function,
        size=len(spec.names),
        per_row=spec.per_row,
        affine=differentiable and is_affine(graph, spec.split.theta),
        heavy=not differentiable or has_loops(graph) or len(graph.ops) > _LIGHT_GRAPH,
        block_rows=spec.block_rows,
        selection=spec.selection,
        sampling=_sampling(spec, function.free),
    )


def _sampling(spec: MomentSpec, free: tuple[int, ...]) -> Sampling | None:
    if spec.resampling is None and spec.simulated_rows is None:
        return None
    moments, unit = spec.parts["moments"], spec.parts.get("unit")
    return Sampling(
        free,
        spec.resampling,
        None if moments.extra is None else Replay(moments.key, "moments", moments.extra, moments),
        spec.noise,
        None if unit is None else Replay(unit.key, "unit", unit.graph.inputs[1], unit),
        spec.simulated_rows,
    )


def shared_values(spec: MomentSpec, sample: Sample, columns: Columns) -> tuple[Array, ...]:
    """What the moments compute once for all rows. Only whole-sample moments read `columns` here."""
    part = spec.parts["moments"]
    known = part.shared_inputs(sample, "moments")
    return spec.split.share(known if spec.per_row else known | part.data_inputs(columns))


def rows_last(
    spec: MomentSpec, sample: Sample, shared: Sequence[Array], columns: Columns
) -> tuple[list[Array], Array | None]:
    """The features that per-row moments read at each θ, and the instruments."""
    if not spec.per_row:
        return [], None
    rows = len(next(iter(columns.values())))
    by_row = partial(jax.vmap, out_axes=-1, axis_size=rows)
    inputs = spec.parts["moments"].data_inputs(columns)
    features = by_row(partial(spec.split.prepare, shared))(inputs)
    if (z := spec.parts.get("instruments")) is None:
        return features, None
    return features, _joined(by_row(partial(z.evaluate, sample, "instruments"))(columns), rows)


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


def stage(
    spec: MomentSpec, formula: Formula, sample: Sample, theta: Array, usable: Usable, rows: int
) -> SampleMoments:
    """The kernel, padded to this many rows."""

    def hoist(constants: Sample, columns: Columns) -> Tree:
        shared = shared_values(spec, constants, columns)
        by_row = rows_last(spec, constants, shared, columns)
        return shared, *jax.tree.map(partial(pad, rows=rows, copies=True, axis=-1), by_row)

    columns = {leaf: usable.columns[leaf] for leaf in spec.moment_leaves}
    if spec.per_row and not is_traced(columns):
        # Padded first, samples of many lengths share this program too.
        columns = {leaf: pad(column, rows, copies=True) for leaf, column in columns.items()}
    inputs = constants_of(spec, sample), columns
    shared, features, instruments = run_once(
        ("hoist", spec.key), hoist, *inputs, numbers=spec.numbers
    )
    weights, counts = (pad(array, rows, copies=False) for array in (usable.weights, usable.counts))
    return SampleMoments(
        formula,
        theta,
        shared,
        Block(features, instruments, weights, counts),
        total(usable.counts),
        offset_of(spec, sample),
        dependence_of(spec, sample, rows),
    )
