"""Fit a stack of data sets."""

from concurrent.futures import Executor
from dataclasses import dataclass

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, is_traced
from gmmjax.base.errors import InputError
from gmmjax.base.jax_settings import full_precision
from gmmjax.calls.binding import (
    bind_model,
    require_within_bounds,
)
from gmmjax.calls.options import Model
from gmmjax.calls.preparation import estimator_for, require_identified
from gmmjax.model.gmm import GMM
from gmmjax.moments.tracing import Signature
from gmmjax.replication.results import Replications, fields_of
from gmmjax.report.storage import PathLike
from gmmjax.runner.chunks import Settings, require_size, run
from gmmjax.runner.job import (
    Drawing,
    Job,
    Replicate,
    Source,
    Statistic,
    checked_statistic,
    fresh_shocks,
)


@dataclass(frozen=True)
class _Stacked(Source):
    signature: Signature

    def opened(self, model: Model, shared: Tree) -> Drawing:
        estimator = estimator_for(model, self.signature)

        def drawing(shared: Tree, index: Array, item: Tree) -> Replicate:
            (sample, theta), (observations, leaves) = shared, item
            key = fresh_shocks(sample.key, 0, index)
            data = leaves and self.signature.schema.rebuild(leaves)
            return Replicate(
                estimator, sample._replace(observations=observations, key=key), theta, data
            )

        return drawing


@full_precision()
def fit_many(
    model: GMM,
    datasets: Tree,
    start: Tree,
    *,
    args: tuple[Tree, ...] = (),
    statistic: Statistic | None = None,
    progress: bool = True,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    executor: Executor | None = None,
) -> Replications:
    """Fit each of a stack of data sets: every leaf has the shape (replications, n, ...).

    The keywords are those of `monte_carlo`.

    Examples
    --------
    >>> samples = np.random.default_rng(0).normal(size=(100, 50))
    >>> gj.fit_many(gj.GMM(lambda mean, x: x - mean), samples, start=0.0)
    Replications(100 fits, 0 failed; theta)
    """
    try:
        bound = bind_model(model, datasets, start, args, many_data=True)
    except InputError as error:
        error.add_note(
            "fit_many takes one pytree whose leaves have the shape (data sets, rows, ...). Make it "
            "from a list of dicts with jax.tree.map(lambda *x: np.stack(x), *datasets)."
        )
        raise
    estimator, table = bound.estimator, bound.table
    require_identified(estimator)
    require_within_bounds(bound)
    counts = {table.schema.names[leaf]: table.full_shapes[leaf][0] for leaf in estimator.leaves}
    if len(set(counts.values())) > 1:
        raise InputError(
            f"Every leaf must hold the same number of data sets, but they hold {counts}."
        )
    size = next(iter(counts.values()))
    require_size("datasets", size, len(bound.theta))
    stack = (
        bound.sample.observations,
        None if statistic is None else table.numeric_leaves(estimator.leaves),
    )
    stack = stack if is_traced(stack) else jax.tree.map(np.asarray, stack)
    shared = (bound.sample._replace(observations=None), bound.theta)  # type: ignore[arg-type]
    job = Job(
        model,
        _Stacked(estimator.signature),
        size,
        shared,
        stack,
        checked_statistic(statistic),
        options={"call": "fit_many"},
        inputs=(stack[0], bound.theta, bound.sample.args),
    )
    return Replications(
        **fields_of(*run(job, Settings(progress, chunk_size, checkpoint, executor)))
    )
