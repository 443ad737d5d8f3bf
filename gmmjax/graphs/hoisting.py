"""Take the work that does not depend on θ out of the solver's loop."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Array, is_key
from gmmjax.graphs.analysis import is_affine
from gmmjax.graphs.fingerprint import fingerprint
from gmmjax.graphs.graph import Graph, Op, Values, needed_ops

# Cheaper to redo than to read back from memory.
_FREE = frozenset(["broadcast_in_dim", "iota", "reshape", "squeeze", "convert_element_type", "neg"])
_SHARED_BUDGET = 1 << 24


@dataclass(frozen=True)
class Split:
    """A graph in three stages: once, once for each row, and at each θ."""

    graph: Graph
    theta: int
    once: list[Op]
    for_row: list[Op]
    for_theta: list[Op]
    shared: list[int]
    features: list[int]
    row_inputs: Sequence[int]

    @cached_property
    def loop(self) -> Graph:
        """The last stage alone. Its inputs are θ, the shared values and the features."""
        inputs = [self.theta, *self.shared, *self.features]
        return replace(self.graph, ops=self.for_theta, inputs=inputs, closed_over=[])

    @cached_property
    def key(self) -> Hashable:
        """Equal for splits that do the same at each θ."""
        return fingerprint(self.loop), len(self.shared)

    @cached_property
    def unhoisted(self) -> "Split":
        """The split whose features are the row's own inputs."""
        return split(self.graph, self.theta, self.row_inputs, -1) if self.for_row else self

    def share(self, inputs: Values) -> tuple[Array, ...]:
        return tuple(map(_raw, self.graph.replay(self.once, inputs, self.shared)))

    def prepare(self, shared: Sequence[Array], row: Values) -> list[Array]:
        known = {**self.restored(self.shared, shared), **row}
        return list(map(_raw, self.graph.replay(self.for_row, known, self.features)))

    def restored(self, variables: Sequence[int], stored: Sequence[Array]) -> dict[int, Array]:
        """What `share` or `prepare` gave, as values of the graph."""
        kinds = (self.graph.types[var].dtype for var in variables)
        return {
            var: value
            if value.dtype == kind or not is_key(self.graph.types[var])
            else jax.random.wrap_key_data(jnp.asarray(value), dtype=kind)
            for var, value, kind in zip(variables, stored, kinds, strict=True)
        }


def _narrows(whole: Split) -> Iterator[tuple[Split, Split]]:
    """Each single number that holds all of θ: its split in θ, and that of the outputs in it."""
    graph, ops = whole.graph, whole.for_theta
    moving = whole.loop.descendants([whole.theta])
    for var in (var for op in reversed(ops) for var in op.outputs if var in moving):
        if graph.size(var) == 1 and graph.types[var].dtype == graph.types[whole.theta].dtype:
            rest = replace(whole, theta=var, for_theta=needed_ops(ops, graph.outputs, [var]))
            if whole.theta not in rest.loop.live:
                alone = replace(graph, outputs=[var])
                yield replace(whole, graph=alone, for_theta=needed_ops(ops, [var])), rest


def through_one_number(whole: Split) -> tuple[Split, Split] | None:
    """If the outputs are a + b·φ for one number φ that holds all of θ: φ(θ), and the rest in φ."""
    return next((both for both in _narrows(whole) if _is_affine(both[1])), None)


def around_one_index(whole: Split) -> tuple[Split, Split] | None:
    """If one number s, affine in θ, holds all of it: s(θ), and the outputs as s is shifted.

    The second has the shift for its parameter, and θ as its first shared value.
    """
    index, rest = next((both for both in _narrows(whole) if _is_affine(both[0])), (None, None))
    if index is None or rest is None:
        return None
    graph = replace(whole.graph, types=list(whole.graph.types))
    shift, shifted = (graph.new(graph.types[rest.theta]) for _ in range(2))

    def moved(variables: Sequence[int]) -> list[int]:
        return [shifted if var == rest.theta else var for var in variables]

    ops = [*index.for_theta, Op("add", lambda s, by: [s + by], (rest.theta, shift), (shifted,))]
    ops += [op._replace(inputs=tuple(moved(op.inputs))) for op in rest.for_theta]
    graph.outputs, shared = moved(graph.outputs), [whole.theta, *whole.shared]
    return index, replace(whole, graph=graph, theta=shift, for_theta=ops, shared=shared)


def _is_affine(part: Split) -> bool:
    return is_affine(part.loop, [part.theta])


def _raw(value: Array) -> Array:
    """A random key is stored as its bits, which NumPy can hold."""
    return jax.random.key_data(value) if is_key(value) else value


def split(graph: Graph, theta: int, row_inputs: Sequence[int], row_budget: float) -> Split:
    """Split the graph, storing at most `row_budget` new numbers for each row."""
    moving, by_row = graph.descendants([theta]), graph.descendants(row_inputs)
    sources = {*graph.inputs, *graph.closed_over} - {theta}
    computed = {var for op in graph.ops if op.name not in _FREE for var in op.outputs} - moving

    def read_by(ops: Sequence[Op], wanted: Sequence[int], known: set[int]) -> set[int]:
        return ({var for op in ops for var in op.inputs} | set(wanted)) & known

    def loop(known: set[int]) -> list[Op]:
        return needed_ops(graph.ops, graph.outputs, known, effects=True)

    stored = read_by(loop(sources | computed), graph.outputs, computed)
    if sum(map(graph.size, stored & by_row)) > row_budget:
        computed -= by_row
    if sum(map(graph.size, stored - by_row)) > _SHARED_BUDGET:
        computed &= by_row
    known = sources | computed
    for_theta = loop(known)
    kept = read_by(for_theta, graph.outputs, known)
    features = sorted(kept & by_row)
    for_row = needed_ops(graph.ops, features, sources | (known - by_row))
    shared = sorted((kept | read_by(for_row, [], known)) - by_row)
    once = needed_ops(graph.ops, shared, sources)
    return Split(graph, theta, once, for_row, for_theta, shared, features, row_inputs)
