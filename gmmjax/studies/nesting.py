"""A bootstrap inside each replication of a study."""

from dataclasses import dataclass, field, fields, replace

import numpy as np

from gmmjax.base.arrays import Array, working_dtype
from gmmjax.base.status import Status
from gmmjax.replication.simulation import SimulationJob
from gmmjax.resampling.intervals import share_beyond, studentized
from gmmjax.resampling.protocol import Scheme
from gmmjax.resampling.setup import Setup, require_scheme, set_up
from gmmjax.runner.chunks import require_size
from gmmjax.runner.job import Arrays, Job, fresh_shocks
from gmmjax.runner.nested import NestedJob
from gmmjax.studies.nested_result import interval_ends

# With this for a model's key, `fresh_shocks` gives seeds that nothing else uses.
_BRANCH = np.array(0x9E3779B9, np.uint32)


@dataclass(frozen=True, eq=False, kw_only=True)
class BootstrappedStudy(SimulationJob, NestedJob):
    """A simulation whose every replication is bootstrapped around its own estimate."""

    setup: Setup = field(compare=False)

    @property
    def description(self) -> str:
        text = self.setup.sampler.description
        if self.setup.simulates:
            return text
        return f"{text}; {'' if self.setup.recenter else 'not '}recentred"

    def inner(self, index: Array, estimate: Array) -> Job:
        bound = self.replicate(index, None)._replace(theta=estimate)
        seed = fresh_shocks(self.seed, _BRANCH, index)
        return self.setup.job(self.model, bound, self.draws, seed)

    def summarize(self, fit: Arrays, draws: Arrays | None) -> Arrays:
        size = len(fit["params"])
        gaps, tstats, js = np.zeros((0, size)), np.zeros((0, size)), np.zeros(0)
        if draws is not None:
            ok = draws["status"] == Status.CONVERGED
            gaps = draws["params"][ok] - fit["params"]
            tstats = studentized(gaps, draws["std_errors"][ok])
            # J* says nothing of the null unless the draws satisfy the moments.
            if self.setup.simulates or self.setup.recenter:
                js = draws["j_statistic"][ok & np.isfinite(draws["j_statistic"])]
        kept: dict[str, Array | float]
        if self.draws == 1:
            kept = {"gap": _only(gaps), "t": _only(tstats), "j": _only(js)}
        else:
            tested = len(js) and np.isfinite(fit["j_statistic"])
            ends = interval_ends(fit["params"][None], fit["std_errors"][None], gaps, tstats)
            pvalue = share_beyond(js, fit["j_statistic"]) if tested else np.nan
            kept = {"ends": ends[0], "j_pvalue": pvalue}
        kept = {name: np.asarray(values, working_dtype()) for name, values in kept.items()}
        return kept | {"failed": np.int32(0 if draws is None else self.draws - len(gaps))}


def _only(draws: np.ndarray) -> Array:
    """The figures of a single draw, or NaN if it failed."""
    return draws[0] if len(draws) else np.full(draws.shape[1:], np.nan)


def bootstrapped(study: SimulationJob, draws: int, scheme: Scheme | None) -> BootstrappedStudy:
    """What must be known before anything is compiled is taken from replication 0."""
    require_size("bootstrap_draws", draws, study.layout.size)
    require_scheme(study.model, scheme)
    first = study.traced().replicate(np.array(0, np.int32), None)
    setup = set_up(study.model, first, scheme, in_study=True)
    settings = {f.name: getattr(study, f.name) for f in fields(study)}
    job = BootstrappedStudy(**settings, draws=int(draws), setup=setup)
    options = {"draws": job.draws, "scheme key": setup.sampler.key, "scheme": job.description}
    return replace(job, options={**study.options, **options})
