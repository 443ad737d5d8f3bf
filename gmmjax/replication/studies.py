"""Fit data sets that are simulated on the device."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, is_traced
from gmmjax.base.errors import require_function
from gmmjax.calls.call import (
    flatten_args,
    open_call,
)
from gmmjax.calls.options import Model, require_model
from gmmjax.calls.preparation import require_identified
from gmmjax.inputs.parameters import Layout, flatten_start
from gmmjax.model.gmm import GMM
from gmmjax.moments.forms import Simulated
from gmmjax.moments.recording import Recording
from gmmjax.replication.results import Replications, fields_of
from gmmjax.report.storage import PathLike
from gmmjax.runner.chunks import Settings, require_size, run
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
            return list(filter(is_traced, found[0]))

        recorded = Recording.of(random_leaves, shared[0], np.int32(0), shared[3])
        if not any(recorded.depends_on(slice(2))) and not isinstance(model.moments, Simulated):
            warnings.warn(
                "simulate does not use its key, so every replication gets the same data. Draw with "
                "jax.random: NumPy's generators run only once, when the function is traced.",
                stacklevel=1,
            )
        # Columns that are constants stay as they are: they may be text.
        constants = {i: leaf for i, leaf in enumerate(found[0]) if not is_traced(leaf)}
        structure = found[1]

        def drawing(shared: Tree, index: Array, item: Tree) -> Replicate:
            seed, theta, args, simulate_args = shared
            drawn = iter(recorded(seed, index, simulate_args))
            leaves = (
                constants[i] if i in constants else next(drawn) for i in range(structure.num_leaves)
            )
            data, args = (
                jax.tree.unflatten(structure, leaves),
                jax.tree.unflatten(self.structures[0], args),
            )
            call = open_call(model, data, self.layout.unravel(theta), args)
            require_identified(call.prepared)
            sample = call.sample._replace(key=fresh_shocks(seed, call.sample.key, index))
            return Replicate(call.prepared, sample, call.theta, data)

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


def monte_carlo(
    model: GMM,
    simulate: Callable[..., Tree],
    start: Tree,
    *,
    reps: int,
    seed: int,
    simulate_args: tuple[Tree, ...] = (),
    args: tuple[Tree, ...] = (),
    statistic: Statistic | None = None,
    progress: bool = True,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    executor: Executor | None = None,
) -> Replications:
    """Fit ``reps`` simulated data sets, on every local core and device.

    Parameters
    ----------
    simulate
        ``simulate(key, *simulate_args)``: pure JAX that draws one data set. Replication i gets
        ``jax.random.fold_in(jax.random.key(seed), i)``, however the run is divided.
    simulate_args
        Traced values, so new ones compile nothing. Pass a shape by ``functools.partial``.
    statistic
        ``statistic(fit, data)``, in pure JAX: any pytree, kept for each fit in ``.statistics``.
    progress
        Show a bar, if the output is a terminal or a notebook.
    chunk_size
        Replications in one call, by default chosen for the device.
    checkpoint
        A file that keeps finished replications. The same call resumes from it, with more ``reps``
        too.
    executor
        A ``concurrent.futures`` executor or a Dask client.

    Examples
    --------
    >>> def simulate(key):
    ...     return 2.0 + jax.random.normal(key, (50,))
    >>> study = gj.monte_carlo(gj.GMM(lambda mean, x: x - mean), simulate, 0.0, reps=1000, seed=0)
    >>> print(f"{study.params.mean():.1f}")
    2.0
    """
    job = simulation_job(model, simulate, start, reps, seed, args, simulate_args, statistic)
    return Replications(
        **fields_of(*run(job, Settings(progress, chunk_size, checkpoint, executor)))
    )
