"""A bootstrap inside each replication of a study."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree, is_traced, working_dtype
from gmmjax.base.errors import InputError
from gmmjax.calls.binding import BoundModel, flatten_args
from gmmjax.calls.fitting import estimate
from gmmjax.calls.options import Model
from gmmjax.covariance.structured import Given
from gmmjax.diagnosis.bad_input import explain_data
from gmmjax.inputs.columns import to_codes
from gmmjax.replication.simulation import Simulation
from gmmjax.resampling.choice import (
    chosen_resampling,
    expected_moments,
    mean_at,
    require_scheme,
)
from gmmjax.resampling.draws import (
    AtEstimate,
    Resample,
    cautions,
    keeps_first_weight,
    normal_targets,
    takes_estimate,
    targets_at_estimate,
)
from gmmjax.resampling.intervals import share_beyond, studentized
from gmmjax.resampling.samplers import (
    ClusterSampler,
    RaggedSampler,
    RowSampler,
    Sampler,
)
from gmmjax.resampling.schemes import Parametric, Scheme
from gmmjax.runner.checkpoint import stable_key
from gmmjax.runner.chunks import require_size
from gmmjax.runner.job import Arrays, Job, Nesting, Replicate, Source, fresh_shocks
from gmmjax.studies.nested_result import interval_ends
from gmmjax.sums.rows import dense_codes
from gmmjax.sums.sample_moments import SampleMoments

# With this for a model's key, `fresh_shocks` gives seeds that nothing else uses.
_BRANCH = np.array(0x9E3779B9, np.uint32)


def _bound(replicate: Replicate) -> BoundModel:
    assert replicate.table is not None
    return BoundModel(replicate.estimator, replicate.sample, replicate.theta, replicate.table)


@dataclass(frozen=True, eq=False)
class _Bootstrapping(Nesting):
    draws: int
    under_null: bool  # whether the draws satisfy the moments, so that their J is of use

    def kept(self, fit: Arrays, draws: Arrays | None) -> Arrays:
        size = len(fit["params"])
        gaps, tstats, js = np.zeros((0, size)), np.zeros((0, size)), np.zeros(0)
        if draws is not None:
            ok = draws["status"] == 0
            gaps, js = draws["params"][ok] - fit["params"], draws["j_statistic"][ok]
            tstats, js = (
                studentized(gaps, draws["std_errors"][ok]),
                js[np.isfinite(js) & self.under_null],
            )
        if self.draws == 1:
            nan = np.full((1, size), np.nan)
            kept = {
                "gap": np.vstack([gaps, nan])[0],
                "t": np.vstack([tstats, nan])[0],
                "j": np.append(js, np.nan)[0],
            }
        else:
            observed = fit["j_statistic"]
            kept = {
                "ends": interval_ends(fit["params"][None], fit["std_errors"][None], gaps, tstats)[
                    0
                ],
                "j_pvalue": share_beyond(js, observed)
                if len(js) and np.isfinite(observed)
                else np.nan,
            }
        failed = np.int32(0 if draws is None else self.draws - len(gaps))
        return {name: np.asarray(a, working_dtype()) for name, a in kept.items()} | {
            "failed": failed
        }


@dataclass(frozen=True, eq=False)
class _Simulating(_Bootstrapping):
    outer: Simulation
    scheme: Parametric | None  # None draws the targets of a distance

    def opened(
        self, model: Model, replicate: Replicate, shared: Tree, index: Array
    ) -> tuple[Source, Tree]:
        bound, layout = _bound(replicate), self.outer.layout
        given: tuple[Array, ...] = (bound.theta,)
        if self.scheme is None:
            given = targets_at_estimate(bound, mean_at(bound))
        leaves, structure = flatten_args(given)
        simulate = (
            normal_targets if self.scheme is None else AtEstimate(self.scheme.simulate, layout)
        )
        source = Simulation(simulate, layout, (self.outer.structures[0], structure))
        return source, (fresh_shocks(shared[0], _BRANCH, index), bound.theta, shared[2], leaves)


def _present(moments: SampleMoments) -> Array:
    return moments.present


@dataclass(frozen=True, eq=False)
class _Resampling(_Bootstrapping):
    sampler: Sampler
    leaf: int | None  # of the clusters' labels
    fixed_weight: bool

    def opened(
        self, model: Model, replicate: Replicate, shared: Tree, index: Array
    ) -> tuple[Source, Tree]:
        bound = _bound(replicate)
        offset, sample = (
            expected_moments(bound, self.sampler) if self.under_null else None,
            bound.sample,
        )
        if self.fixed_weight:
            sample = sample._replace(weight=bound.drive("weight", lambda backend: backend.weight))
        seed = fresh_shocks(shared[0], _BRANCH, index)
        source = Resample(bound.estimator.signature, self.sampler)
        return source, (seed, sample, bound.theta, self._units(bound), offset, None)

    def _units(self, bound: BoundModel) -> Array | None:
        """This replication's own rows or clusters, numbered from zero."""
        rows = bound.estimator.spec.rows
        if self.leaf is None and not isinstance(self.sampler, RaggedSampler):
            return None
        present = bound.drive("present", lambda backend: backend.run(_present))[:rows] > 0
        labels: Array = np.arange(rows)
        if self.leaf is not None:
            column = bound.table.leaf(self.leaf)
            labels = column if is_traced(column) else to_codes(column)[0]
        # The rows that do not count sort first, as one group.
        codes = dense_codes([jnp.where(present, labels, 0), present])
        return jnp.where(present, codes - (~present).any(), -1)


def bootstrapping(job: Job, draws: int, scheme: Scheme | None) -> tuple[Job, str, list[str]]:
    """The study with a bootstrap inside, the scheme's description, and any cautions.

    What must be known before anything is compiled is taken from replication 0.
    """
    require_size("bootstrap_draws", draws, len(job.shared[1]))
    require_scheme(job.model, scheme)
    assert isinstance(job.source, Simulation)
    bound = _bound(
        job.source.opened(job.model, job.shared)(job.shared, np.array(0, np.int32), None)
    )
    options = {**job.options, "draws": int(draws), "scheme key": "parametric"}
    if isinstance(scheme, Parametric) or isinstance(bound.estimator.cov, Given):
        parametric = scheme if isinstance(scheme, Parametric) else None
        if parametric and not takes_estimate(parametric.simulate):
            raise InputError(
                "Inside a study, gj.Parametric must simulate at each replication's own estimate. "
                "Write simulate(key, theta)."
            )
        simulating = _Simulating(int(draws), True, job.source, parametric)
        return (
            job._replace(nesting=simulating, options=options | {"scheme": "parametric"}),
            "parametric",
            [],
        )
    backend = bound.backend()
    if not backend.valid:
        raise InputError(
            f"In replication 0, from which the scheme is set up: {explain_data(bound)}"
        )
    fit = estimate(bound.estimator, backend)[0]
    bound = bound._replace(theta=fit.params) if fit.converged else bound
    scheme, found = chosen_resampling(bound, scheme)
    sampler, rows = found.sampler, bound.estimator.spec.rows
    masked = bound.estimator.spec.drop_missing or bound.sample.observations.weights is not None
    notes = cautions(bound, scheme, sampler, statistic=False)
    fixed_weight = keeps_first_weight(bound, sampler)
    if isinstance(sampler, RowSampler) and masked:
        sampler = RaggedSampler(rows, (), multiplier=False, ordered=True)
    elif isinstance(sampler, ClusterSampler) and found.leaf is not None:
        sampler = RaggedSampler(rows, sampler.whole_clusters, sampler.multiplier, ordered=False)
    recenter = job.model.vcov != "misspecified"
    description = found.description.replace("White's rule", "White's rule, in replication 0")
    description += f"; {'' if recenter else 'not '}recentred"
    nesting = _Resampling(int(draws), recenter, sampler, found.leaf, fixed_weight)
    options |= {"scheme key": stable_key(sampler), "scheme": description}
    return job._replace(nesting=nesting, options=options), description, notes
