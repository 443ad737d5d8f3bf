"""Data sets that are simulated on the device, as a source of replications."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from gmmjax.base.arrays import Array, Tree, is_traced
from gmmjax.base.compilation import run_once
from gmmjax.base.errors import require_function, warn
from gmmjax.calls.binding import BoundModel, Example, bind_model, flatten_args
from gmmjax.calls.options import require_model
from gmmjax.calls.preparation import require_identified
from gmmjax.graphs.traced import TracedFunction
from gmmjax.graphs.user_errors import call_users
from gmmjax.inputs.parameters import Layout, flatten_start
from gmmjax.model.gmm import GMM
from gmmjax.moments.trial import run_now
from gmmjax.runner.chunks import require_size
from gmmjax.runner.job import (
    SHARED,
    Job,
    Statistic,
    checked_statistic,
    fresh_shocks,
    key_of,
    seed_key,
)


class _Simulator(NamedTuple):
    """The user's simulator, traced once for both the fits and the statistic."""

    recording: TracedFunction  # of (seed, index, simulate_args): the traced columns, by their place
    # The columns that depend on none of those stay as they are: they may be text, or set a shape.
    constants: dict[int, Tree]
    structure: PyTreeDef
    example: Callable[[], Example] | None = None  # replication 0, on which the moments are tried

    def data(self, drawn: dict[int, Array]) -> Tree:
        columns = drawn | self.constants
        return jax.tree.unflatten(self.structure, [columns[i] for i in range(len(columns))])


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulationJob(Job):
    """Replication i fits ``simulate(key_of(seed, i), *simulate_args)``."""

    simulate: Callable[..., Tree] = field(compare=False)
    layout: Layout
    args_structure: PyTreeDef
    simulate_args_structure: PyTreeDef
    seed: Array = field(metadata=SHARED)  # a raw key
    theta: Array = field(metadata=SHARED)  # (k,), the start
    args: tuple[Array, ...] = field(metadata=SHARED)  # the leaves of both
    simulate_args: tuple[Array, ...] = field(metadata=SHARED)
    simulator: _Simulator | None = field(default=None, compare=False)  # set by `traced`

    calls_user: ClassVar[bool] = True

    def traced(self) -> Self:
        structure, constants = None, {}  # set while the simulator is traced

        def traced_columns(seed: Array, index: Array, leaves: Sequence[Array]) -> dict[int, Array]:
            nonlocal structure, constants
            arguments = jax.tree.unflatten(self.simulate_args_structure, leaves)
            data = call_users(self.simulate, "simulate", key_of(seed, index), *arguments)
            columns, structure = jax.tree.flatten(data)
            constants = {i: column for i, column in enumerate(columns) if not is_traced(column)}
            return {i: column for i, column in enumerate(columns) if i not in constants}

        inputs = self.seed, np.int32(0), self.simulate_args
        recording = TracedFunction.of(traced_columns, *inputs)
        assert structure is not None
        uses_key = any(recording.depends_on(slice(2)))
        if not uses_key and not self.model._form._draws_shocks:
            warn(
                "simulate does not use its key, so every replication gets the same data. Draw with "
                "jax.random: NumPy's generators run only once, when the function is traced."
            )
        places, varies = sorted(recording.result), recording.depends_on(slice(None))
        fixed = tuple(i for i in range(len(places)) if not varies[i])
        values = recording.evaluated(fixed, *inputs, numbers=0)
        constants |= {places[i]: value for i, value in zip(fixed, values, strict=True)}
        simulator = _Simulator(recording, constants, structure)
        if is_traced((recording, inputs, self.theta, self.args)):
            return replace(self, simulator=simulator)

        def example() -> Example:
            drawn = run_now("replay", TracedFunction.__call__, recording, *inputs)
            return Example(simulator.data(drawn), self.theta, self.args)

        return replace(self, simulator=simulator._replace(example=cache(example)))

    def data(self, index: Array, item: Tree) -> Tree:
        assert self.simulator is not None
        inputs = self.simulator.recording, self.seed, index, self.simulate_args
        return self.simulator.data(run_once("replay", TracedFunction.__call__, *inputs))

    def replicate(self, index: Array, item: Tree) -> BoundModel:
        assert self.simulator is not None
        args = jax.tree.unflatten(self.args_structure, self.args)
        start, example = self.layout.unravel(self.theta), self.simulator.example
        bound = bind_model(self.model, self.data(index, item), start, args, example=example)
        require_identified(bound.estimator)
        key = fresh_shocks(self.seed, bound.sample.key, index)
        return bound._replace(sample=bound.sample._replace(key=key))


def simulation_job(
    model: GMM,
    simulate: Callable[..., Tree],
    start: Tree,
    reps: int,
    seed: int,
    args: Sequence[Tree],
    simulate_args: Sequence[Tree],
    statistic: Statistic | None,
) -> SimulationJob:
    require_model(model)
    require_function("simulate", simulate, "simulate(key)")
    layout, theta = flatten_start(start)
    require_size("reps", reps, layout.size)
    arg_leaves, args_structure = flatten_args(args)
    simulate_leaves, simulate_structure = flatten_args(simulate_args, "simulate_args")
    return SimulationJob(
        model=model,
        size=int(reps),
        seed=seed_key(seed),
        statistic=checked_statistic(statistic),
        options={"call": "monte_carlo", "seed": int(seed)},
        inputs=(theta, arg_leaves, simulate_leaves),
        simulate=simulate,
        layout=layout,
        args_structure=args_structure,
        simulate_args_structure=simulate_structure,
        theta=theta,
        args=arg_leaves,
        simulate_args=simulate_leaves,
    )
