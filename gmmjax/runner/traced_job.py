"""A job's JAX parts, traced at this call: how a replication is staged, and its statistic."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree, void_unless
from gmmjax.base.compilation import abstract, shapes_of
from gmmjax.base.jax_settings import JaxSettings
from gmmjax.calls.fitting import blank_fit, shaped
from gmmjax.calls.options import has_users_parts
from gmmjax.estimators.estimator import Estimator
from gmmjax.graphs.graph import Graph
from gmmjax.graphs.recording import Recording
from gmmjax.moments.replays import BATCH_NUMBERS
from gmmjax.passes.lanes import size_in_bytes
from gmmjax.passes.protocol import Inline, needed_by
from gmmjax.results.fit import Fit
from gmmjax.runner.job import Arrays, Job, call_users
from gmmjax.sums.rows import padded_rows


class TracedJob:
    """Both recordings take what is shared, an index and its item; the statistic's a fit too."""

    estimator: Estimator

    def __init__(self, job: Job) -> None:
        self.job, self.drawing = job, job.source.opened(job.model, job.shared)
        self.item = abstract(job.stack, skip=1)
        like = job.shared, np.int32(0), self.item

        def record() -> tuple[Recording, Estimator]:
            return Recording.of(self._stage, *like), self.estimator

        # The user's functions are traced at every call, since they may read what has changed.
        key = job.source, shapes_of(like), JaxSettings.current()
        anew = job.source.is_users or has_users_parts(job.model)
        self.setup, self.estimator = record() if anew else job.model._cache.get(key, record)
        self.blank: Arrays = abstract(job.work.blank(self.estimator))
        self.statistic = None
        if job.statistic is not None:
            self.statistic = Recording.of(self._statistic, *like, blank_fit(self.estimator))
            self.blank["statistics"] = abstract(self.statistic.result)

    def _stage(self, shared: Tree, index: Array, item: Tree) -> Inline:
        estimator, sample, theta, *_ = self.drawing(shared, index, item)
        self.estimator = estimator
        staged = Inline.of(
            estimator.spec, estimator.formula, sample, theta, padded_rows(estimator.spec)
        )
        moments = needed_by({"cov": estimator.cov.rule}, staged.moments, estimator.formula)
        return replace(staged, moments=moments)

    def _statistic(self, shared: Tree, index: Array, item: Tree, fit: Fit) -> Tree:
        assert self.job.statistic is not None
        data = self.drawing(shared, index, item).data
        values = call_users(self.job.statistic, "statistic", shaped(self.estimator, fit), data)
        # A failed replication must not leave a number that looks like a result.
        return jax.tree.map(
            lambda leaf: void_unless(fit.converged, leaf) if leaf.dtype.kind in "fc" else leaf,
            jax.tree.map(jnp.asarray, values),
        )

    @property
    def footprint(self) -> int:
        """Roughly the bytes of one replication's largest array, and of its item."""
        spec = self.estimator.spec
        rows = min(spec.block_rows or spec.rows, spec.rows)
        widest = _widest(spec.parts["moments"].graph) * (rows if spec.per_row else 1)
        in_a_pass = max(widest, rows * len(spec.names)) * (1 + self.estimator.size)
        if spec.resampling or spec.noise:
            in_a_pass = max(in_a_pass, BATCH_NUMBERS)
        recordings = filter(None, (self.setup, self.statistic))
        numbers = max(in_a_pass, *(_widest(recording.trace.graph) for recording in recordings))
        return 8 * numbers + size_in_bytes(self.item)

    def arrays_of(self, leaves: list[np.ndarray]) -> Arrays:
        return jax.tree.unflatten(jax.tree.structure(self.blank), leaves)


def _widest(graph: Graph) -> int:
    shapes = (getattr(graph.types[var], "shape", ()) for op in graph.ops for var in op.outputs)
    return max(map(math.prod, shapes), default=1)
