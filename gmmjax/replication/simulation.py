"""Data sets that are simulated on the device, as a source of replications."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, is_traced
from gmmjax.base.compilation import run_once
from gmmjax.base.errors import require_function, warn
from gmmjax.calls.binding import (
    bind_model,
    flatten_args,
)
from gmmjax.calls.options import Model, require_model
from gmmjax.calls.preparation import require_identified
from gmmjax.graphs.recording import Recording
from gmmjax.inputs.parameters import Layout, flatten_start
from gmmjax.model.gmm import GMM
from gmmjax.moments.forms import Simulated
from gmmjax.runner.chunks import require_size
from gmmjax.runner.job import (
    Drawing,
    Job,
    Replicate,
    Source,
    Statistic,
    call_users,
    checked_statistic,
    fresh_shocks,
    key_of,
    seed_key,
)


@dataclass(frozen=True)
class Simulation(Source):
    simulate: Callable[..., Tree]
    layout: Layout
    structures: tuple[jax.tree_util.PyTreeDef, ...]  # of args and of simulate_args
    is_users: ClassVar[bool] = True

    def opened(self, model: Model, shared: Tree) -> Drawing:
        found: list[Tree] = []

        def random_leaves(seed: Array, index: Array, leaves: Tree) -> list[Array]:
            simulate_args = jax.tree.unflatten(self.structures[1], leaves)
            data = call_users(self.simulate, "simulate", key_of(seed, index), *simulate_args)
            found.extend(jax.tree.flatten(data))
            varying = list(filter(is_traced, found[0]))
            found[0] = [None if is_traced(leaf) else leaf for leaf in found[0]]
            return varying

        recorded = Recording.of(random_leaves, shared[0], np.int32(0), shared[3])
        if not any(recorded.depends_on(slice(2))) and not isinstance(model.moments, Simulated):
            warn(
                "simulate does not use its key, so every replication gets the same data. Draw with "
                "jax.random: NumPy's generators run only once, when the function is traced."
            )
        # Columns that are constants stay as they are: they may be text, or set a shape.
        leaves, structure = found
        traced = [i for i, leaf in enumerate(leaves) if leaf is None]
        varies = recorded.depends_on(slice(None))
        fixed = tuple(place for place in range(len(traced)) if not varies[place])
        values = recorded.evaluated(fixed, shared[0], np.int32(0), shared[3], numbers=0)
        constants = {i: leaf for i, leaf in enumerate(leaves) if leaf is not None}
        constants |= {traced[place]: value for place, value in zip(fixed, values, strict=True)}

        def drawing(shared: Tree, index: Array, item: Tree) -> Replicate:
            seed, theta, args, simulate_args = shared
            drawn = run_once("replay", Recording.__call__, recorded, seed, index, simulate_args)
            columns = dict(zip(traced, drawn, strict=True)) | constants
            data = jax.tree.unflatten(structure, [columns[i] for i in range(len(leaves))])
            args = jax.tree.unflatten(self.structures[0], args)
            bound = bind_model(model, data, self.layout.unravel(theta), args)
            require_identified(bound.estimator)
            sample = bound.sample._replace(key=fresh_shocks(seed, bound.sample.key, index))
            return Replicate(bound.estimator, sample, bound.theta, data, bound.table)

        return drawing


def simulation_job(
    model: GMM,
    simulate: Callable[..., Tree],
    start: Tree,
    reps: int,
    seed: int,
    args: Sequence[Tree],
    simulate_args: Sequence[Tree],
    statistic: Statistic | None,
) -> Job:
    require_model(model)
    require_function("simulate", simulate, "simulate(key)")
    layout, theta = flatten_start(start)
    require_size("reps", reps, layout.size)
    leaves, structures = zip(
        flatten_args(args), flatten_args(simulate_args, "simulate_args"), strict=True
    )
    shared = (seed_key(seed), theta, *leaves)
    return Job(
        model,
        Simulation(simulate, layout, structures),
        int(reps),
        shared,
        statistic=checked_statistic(statistic),
        options={"call": "monte_carlo", "seed": int(seed)},
        inputs=shared[1:],
    )
