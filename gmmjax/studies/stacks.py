"""Fit a stack of data sets."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, is_traced
from gmmjax.base.compilation import on_accelerator
from gmmjax.base.errors import InputError
from gmmjax.base.jax_settings import full_precision
from gmmjax.calls.binding import BoundModel, bind_model, require_within_bounds
from gmmjax.calls.preparation import require_identified
from gmmjax.inputs.sample import Observations
from gmmjax.model.gmm import GMM
from gmmjax.replication.results import Replications, fields_of
from gmmjax.report.storage import PathLike
from gmmjax.runner.chunks import require_size, run
from gmmjax.runner.job import SampleJob, Statistic, checked_statistic, fresh_shocks


class _DataSet(NamedTuple):
    """What is a replication's own."""

    observations: Observations
    columns: Sequence[Array | None] | None  # for the statistic


@dataclass(frozen=True, eq=False, kw_only=True)
class _DataSets(SampleJob):
    """Replication i fits data set i."""

    @property
    def users_data(self) -> Tree:
        return self.items

    def replicate(self, index: Array, item: _DataSet) -> BoundModel:
        key = fresh_shocks(self.sample.key, 0, index)
        sample = self.sample._replace(observations=item.observations, key=key)
        return self.bound(sample, self.theta)

    def data(self, index: Array, item: _DataSet) -> Tree:
        assert item.columns is not None
        return self.signature.schema.rebuild(item.columns)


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
    columns = None if statistic is None else table.numeric_leaves(estimator.leaves)
    stack = _DataSet(bound.sample.observations, columns)
    stack = stack if is_traced(stack) or on_accelerator(stack) else jax.tree.map(np.asarray, stack)
    job = _DataSets(
        model=model,
        size=size,
        items=stack,
        statistic=checked_statistic(statistic),
        options={"call": "fit_many"},
        inputs=(stack.observations, bound.theta, bound.sample.args),
        signature=estimator.signature,
        sample=bound.sample._replace(observations=Observations({}, None, ())),
        theta=bound.theta,
    )
    record = run(
        job, progress=progress, chunk_size=chunk_size, checkpoint=checkpoint, executor=executor
    )
    return Replications(**fields_of(record))
