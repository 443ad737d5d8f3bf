"""Fit data sets that are simulated on the device."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from gmmjax.base.arrays import Tree, is_traced
from gmmjax.base.cache import ByIdentity
from gmmjax.base.errors import require_function
from gmmjax.inputs.parameters import Layout, flatten_start
from gmmjax.model.call import (
    flatten_args,
    open_call,
    require_model,
)
from gmmjax.model.gmm import GMM
from gmmjax.model.preparation import require_identified
from gmmjax.moments.forms import Simulated
from gmmjax.moments.graph import Graph
from gmmjax.replication.job import (
    Job,
    Record,
    call_users,
    fresh_shocks,
    key_of,
    optional_statistic,
    record_of,
    seed_key,
)
from gmmjax.replication.results import Replications, fields_of
from gmmjax.replication.runner import Settings, require_size, run
from gmmjax.report.storage import PathLike


@dataclass(frozen=True)
class Simulation:
    simulate: ByIdentity
    statistic: ByIdentity | None
    layout: Layout
    structures: tuple[Any, Any]  # of args and of simulate_args

    def __call__(
        self, model: GMM, shared: Tree, index: jax.Array, item: Tree, hurry: Any
    ) -> Record:
        seed, theta, *leaves = shared
        args, simulate_args = map(jax.tree.unflatten, self.structures, leaves)
        data, random = _drawn(
            lambda key: call_users(self.simulate, "simulate", key, *simulate_args),
            key_of(seed, index),
        )
        if not random and not isinstance(model.moments, Simulated):
            warnings.warn(
                "simulate does not use its key, so every replication gets the same data. Draw with "
                "jax.random: NumPy's generators run only once, when the function is traced.",
                stacklevel=1,
            )
        call = open_call(model, data, self.layout.unravel(theta), args)
        require_identified(call.prepared)
        sample = call.sample._replace(key=fresh_shocks(seed, call.sample.key, index))
        fit, _ = call.prepared.estimator(sample, call.theta, hurry)
        return record_of(fit, self.statistic, data)


def _drawn(simulate: Callable[[jax.Array], Tree], key: jax.Array) -> tuple[Tree, bool]:
    """The data, and whether they depend on the key. Columns that are constants stay as they are."""
    found: list[Any] = []

    def traced_leaves(key: jax.Array) -> list[Any]:
        found.extend(jax.tree.flatten(simulate(key)))
        return list(filter(is_traced, found[0]))

    closed = jax.make_jaxpr(traced_leaves)(key)
    graph, (leaves, structure) = Graph.of(closed), found
    values = iter(jax.core.eval_jaxpr(closed.jaxpr, closed.consts, key))
    data = jax.tree.unflatten(structure, [next(values) if is_traced(x) else x for x in leaves])
    return data, not graph.descendants(graph.inputs).isdisjoint(graph.outputs)


def simulation_job(
    model: GMM,
    simulate: Any,
    start: Tree,
    reps: int,
    seed: int,
    args: Any,
    simulate_args: Any,
    statistic: Any,
) -> Job:
    require_model(model)
    require_function("simulate", simulate, "simulate(key)")
    layout, theta = flatten_start(start)
    require_size("reps", reps, layout.size)
    leaves, structures = zip(
        flatten_args(args), flatten_args(simulate_args, "simulate_args"), strict=True
    )
    task = Simulation(ByIdentity(simulate), optional_statistic(statistic), layout, structures)
    shared = (seed_key(seed), theta, *leaves)
    return Job(
        model, task, int(reps), shared, None, {"call": "monte_carlo", "seed": int(seed)}, shared[1:]
    )


def monte_carlo(
    model: GMM,
    simulate: Callable[..., Tree],
    start: Tree,
    *,
    reps: int,
    seed: int,
    simulate_args: tuple[Any, ...] = (),
    args: tuple[Any, ...] = (),
    statistic: Callable[..., Tree] | None = None,
    progress: bool = True,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    executor: Any = None,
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
