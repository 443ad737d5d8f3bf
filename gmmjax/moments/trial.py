"""Evaluate the user's functions on concrete values, to test what a form assumes of them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, is_key, is_traced, on_host, working_dtype
from gmmjax.base.compilation import UNOPTIMISED, devices_for, executable
from gmmjax.base.errors import InputError
from gmmjax.inputs.columns import to_numbers, to_numpy
from gmmjax.inputs.table import Table
from gmmjax.moments.tracing import MomentPart

# From θ, a raw key and the columns by leaf, to the function's outputs.
Evaluator = Callable[[np.ndarray, np.ndarray, Mapping[int, np.ndarray]], list[np.ndarray]]
T = TypeVar("T")
_NUDGE = 0.05


class Trial(NamedTuple):
    """The inputs of one fit. Under a transformation any of them may be traced, and so unknown."""

    table: Table
    theta: Array  # (k,)
    args: tuple[Array, ...]
    labels: tuple[Array, ...]  # (n,) codes for each way of clustering

    def column(self, leaf: int) -> np.ndarray | None:
        """Of the first data set, if there are many. None if it is traced or is not numbers."""
        table = self.table
        if is_traced(table.leaves[leaf]):
            return None
        try:
            values = np.asarray(to_numbers("", to_numpy(table.leaf(leaf))))
        except InputError:
            return None
        return values[0] if values.ndim > len(table.schema.shapes[leaf]) else values

    @property
    def start(self) -> np.ndarray:
        if is_traced(self.theta):
            return np.linspace(0.3, 0.6, len(self.theta), dtype=working_dtype())
        return np.asarray(self.theta)

    @property
    def nudged(self) -> np.ndarray:
        """A θ near the start, at which no term vanishes because its coefficient is zero."""
        start = self.start
        step = _NUDGE * np.linspace(0.5, 1, len(start))
        return np.where(start == 0, step, start * (1 - step)).astype(start.dtype)


def known(arrays: Sequence[Array]) -> list[Array]:
    """The arrays on the host, with made-up values for those that are traced."""

    def made_up(place: int, like: Array) -> Array:
        if is_key(like):
            return _any_keys(like)
        uniform = np.random.default_rng(place).uniform(0.1, 0.9, like.shape)
        return (uniform if like.dtype.kind == "f" else uniform.round()).astype(like.dtype)

    return [made_up(i, a) if is_traced(a) else on_host(a) for i, a in enumerate(arrays)]


def _any_keys(like: Array) -> Array:

    with jax.ensure_compile_time_eval():
        return jax.random.split(jax.random.key(0, impl=jax.random.key_impl(like)), like.shape)


def evaluator(part: MomentPart, args: Sequence[Array]) -> Evaluator:
    """The function with these args, and made-up values for whatever is traced."""
    graph = part.graph
    variables = [*graph.inputs[: 2 + len(args)], *graph.closed_over, *part.columns.values()]
    fixed = known([*args, *part.constants])

    def replay(*values: Array) -> list[Array]:
        return graph.replay(graph.ops, dict(zip(variables, values, strict=True)), graph.outputs)

    def evaluate(
        theta: np.ndarray, key: np.ndarray, columns: Mapping[int, np.ndarray]
    ) -> list[np.ndarray]:
        inputs = (theta, key, *fixed, *(columns[leaf] for leaf in part.columns))
        if not programs:
            programs.append(_compiled(("trial", part.key), replay, inputs))
        return [np.asarray(output) for output in programs[0](*inputs)]

    programs: list[Callable[..., list[Array]]] = []
    return evaluate


def run_now(key: Hashable, function: Callable[..., T], *inputs: Tree) -> T:
    """Like `run_once`, but with values for a result even while the caller is being traced."""
    return on_host(_compiled(key, function, inputs)(*inputs))


def _compiled(key: Hashable, function: Callable[..., T], inputs: Tree) -> Callable[..., T]:
    return executable(key, function, inputs, UNOPTIMISED, devices_for(0)[0])
