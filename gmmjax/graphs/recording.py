"""A function as it is at this moment: traced now, replayed later, and known by its graph."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import jax

from gmmjax.base.arrays import Array, Tree, in_working_precision
from gmmjax.base.compilation import abstract, run_once
from gmmjax.graphs.fingerprint import fingerprint
from gmmjax.graphs.graph import Graph, flatten, needed_ops


@dataclass(frozen=True, eq=False)
class _Trace:
    graph: Graph
    result: Tree  # the shapes and types of what it returns

    @cached_property
    def key(self) -> Hashable:
        return fingerprint(self.graph), jax.tree.structure(self.result)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Trace) and self.key == other.key)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Recording:
    """A pytree whose leaves are the arrays that the function closed over.

    Passed as an input, it lets every function with the same graph share one compiled program.
    """

    constants: tuple[Array, ...]
    trace: _Trace = field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Tree], *like: Tree) -> "Recording":
        # JAX would answer from its own cache for a function that it has seen.
        fresh = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)
        with jax.default_matmul_precision("highest"):
            closed, result = fresh(*abstract(like))
        graph, constants = flatten(closed)
        return cls(constants, _Trace(graph, result))

    @property
    def result(self) -> Tree:
        return self.trace.result

    def __call__(self, *inputs: Tree) -> Tree:
        leaves = self.leaves(range(len(self.trace.graph.outputs)), *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.result), leaves)

    def leaves(self, wanted: Sequence[int], *inputs: Tree) -> list[Array]:
        """Some leaves of the result, and only the work that they need."""
        graph = self.trace.graph
        known = dict(zip(graph.inputs, jax.tree.leaves(inputs), strict=True))
        known.update(zip(graph.closed_over, self.constants, strict=True))
        outputs = [graph.outputs[place] for place in wanted]
        return graph.replay(needed_ops(graph.ops, outputs, effects=True), known, outputs)

    def evaluated(self, wanted: tuple[int, ...], *inputs: Tree, numbers: float) -> list[Array]:
        """The same from concrete inputs, as one program, or as none if there is no work."""
        graph = self.trace.graph
        if not needed_ops(graph.ops, (graph.outputs[place] for place in wanted), effects=True):
            return jax.tree.map(in_working_precision, self.leaves(wanted, *inputs))

        def some(recording: Recording, *inputs: Tree) -> list[Array]:
            return recording.leaves(wanted, *inputs)

        return run_once(("leaves", wanted), some, self, *inputs, numbers=numbers)

    def depends_on(self, inputs: slice) -> list[bool]:
        """For each leaf of the result, whether any of these leaves of the inputs reaches it."""
        reached = self.trace.graph.descendants(self.trace.graph.inputs[inputs])
        return [var in reached for var in self.trace.graph.outputs]
