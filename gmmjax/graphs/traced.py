"""A function as it is at this moment: traced now, replayed later, and known by its graph."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax

from gmmjax.base.arrays import Array, Tree, in_working_precision
from gmmjax.base.compilation import abstract, run_once
from gmmjax.base.memory import power_of_two
from gmmjax.graphs.fingerprint import fingerprint
from gmmjax.graphs.graph import Graph, Values, flatten, needed_ops

# Replays go side by side while their largest value stays within this many numbers.
BATCH_NUMBERS, _LARGEST_BATCH = 1 << 16, 64


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class TracedFunction:
    """A pytree whose leaves are the arrays that the function closed over.

    Those are inputs like any other, so functions with the same graph are equal, and share their
    compiled programs.
    """

    graph: Graph
    constants: tuple[Array, ...]
    result: Tree  # the shapes and types of what it returns

    @staticmethod
    def of(function: Callable[..., Tree], *like: Tree) -> "TracedFunction":
        # JAX would answer from its own cache for a function that it has seen.
        fresh = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)
        with jax.default_matmul_precision("highest"):
            closed, result = fresh(*abstract(like))
        return TracedFunction(*flatten(closed), result)

    @cached_property
    def key(self) -> Hashable:
        return fingerprint(self.graph), jax.tree.structure(self.result)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, TracedFunction) and self.key == other.key)

    @cached_property
    def _bare(self) -> "TracedFunction":
        """Without the constants, which a compiled program's key must not keep alive."""
        return replace(self, constants=())

    def tree_flatten(self) -> tuple[tuple[Array, ...], "TracedFunction"]:
        return self.constants, self._bare

    @staticmethod
    def tree_unflatten(bare: "TracedFunction", constants: Sequence[Array]) -> "TracedFunction":
        function = replace(bare, constants=tuple(constants))
        vars(function)["_bare"] = bare  # whose key may be known already
        return function

    def __call__(self, *inputs: Tree) -> Tree:
        leaves = self.leaves(range(len(self.graph.outputs)), *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.result), leaves)

    def leaves(self, wanted: Sequence[int], *inputs: Tree) -> list[Array]:
        """Some leaves of the result, and only the work that they need."""
        graph = self.graph
        known = dict(zip(graph.inputs, jax.tree.leaves(inputs), strict=True))
        known.update(zip(graph.closed_over, self.constants, strict=True))
        outputs = [graph.outputs[place] for place in wanted]
        return graph.replay(needed_ops(graph.ops, outputs, effects=True), known, outputs)

    def evaluated(self, wanted: tuple[int, ...], *inputs: Tree, numbers: float) -> list[Array]:
        """The same from concrete inputs, as one program, or as none if there is no work."""
        graph = self.graph
        if not needed_ops(graph.ops, (graph.outputs[place] for place in wanted), effects=True):
            return jax.tree.map(in_working_precision, self.leaves(wanted, *inputs))

        def some(function: TracedFunction, *inputs: Tree) -> list[Array]:
            return function.leaves(wanted, *inputs)

        return run_once(("leaves", wanted), some, self, *inputs, numbers=numbers)

    def depends_on(self, inputs: slice) -> list[bool]:
        """For each leaf of the result, whether any of these leaves of the inputs reaches it."""
        reached = self.graph.descendants(self.graph.inputs[inputs])
        return [var in reached for var in self.graph.outputs]

    def replayed(
        self, known: Values, varied: int, keys: jax.Array, draw: Callable[[jax.Array], Array]
    ) -> jax.Array:
        """Its one output, for each key, with `draw(key)` as the input `varied`.

        What the replays share is computed once. An output whose rows are copies gives one of them.
        """
        graph = self.graph
        varying = graph.descendants([varied])
        ops = [op for op in graph.ops if varying.intersection(op.outputs)]
        shared = sorted({*(var for op in ops for var in op.inputs), *graph.outputs} - varying)
        values = graph.replay(needed_ops(graph.ops, shared), known, shared)

        def one(key: jax.Array) -> Array:
            inputs = dict(zip(shared, values, strict=True)) | {varied: draw(key)}
            (found,) = graph.replay(ops, inputs, graph.outputs)
            return found[0] if found.ndim == 2 else found

        widest = max((graph.size(var) for op in ops for var in op.outputs), default=1)
        most = min(power_of_two(BATCH_NUMBERS / widest), _LARGEST_BATCH)
        # A batch that divides the draws spares compiling a second copy for the rest.
        batch = max(size for size in range(1, most + 1) if len(keys) % size == 0)
        return jax.lax.map(jax.checkpoint(one), keys, batch_size=batch)
