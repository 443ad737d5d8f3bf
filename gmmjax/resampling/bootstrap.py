"""The bootstrap: each draw repeats the model's whole method."""

from collections.abc import Callable
from concurrent.futures import Executor

import jax
import numpy as np

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import InputError, require_flag
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.status import Status
from gmmjax.calls.binding import BoundModel
from gmmjax.covariance.hac import HAC
from gmmjax.covariance.structured import Given
from gmmjax.model.gmm import GMM
from gmmjax.postestimation.matching import open_fit
from gmmjax.replication.results import as_matrix, fields_of
from gmmjax.replication.simulation import simulation_job
from gmmjax.report.storage import PathLike
from gmmjax.resampling.bootstrap_result import Bootstrap
from gmmjax.resampling.choice import chosen_resampling, expected_moments, require_scheme
from gmmjax.resampling.draws import (
    AtEstimate,
    Resample,
    cautions,
    keeps_first_weight,
    normal_targets,
    takes_estimate,
    targets_at_estimate,
)
from gmmjax.resampling.schemes import Clusters, Multiplier, Parametric, Rows, Scheme
from gmmjax.results.fit import Fit
from gmmjax.runner.checkpoint import stable_key
from gmmjax.runner.chunks import Settings, require_size, run
from gmmjax.runner.job import (
    Job,
    Statistic,
    checked_statistic,
    seed_key,
)


@full_precision()
def bootstrap(
    model: GMM,
    data: Tree,
    fit: Fit,
    *,
    draws: int,
    seed: int,
    scheme: Scheme | None = None,
    recenter: bool | None = None,
    args: tuple[Tree, ...] = (),
    statistic: Statistic | None = None,
    progress: bool = True,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    executor: Executor | None = None,
) -> Bootstrap:
    """Resample the data, and estimate each draw afresh with its own S and W, starting from θ̂.

    The keywords that are not listed here are those of `monte_carlo`.

    Parameters
    ----------
    scheme
        `Rows`, `Clusters`, `Blocks`, `Multiplier` or `Parametric`; by default the one that the
        model's ``cov`` implies. For `MinimumDistance` the default draws normal targets around
        the fitted ones.
    recenter
        Whether draws use gᵢ(θ) - E*ḡ(θ̂), so that θ̂ satisfies their moments (Hall and Horowitz
        1996). By default they do, unless the scheme is `Parametric` or ``vcov`` is
        ``"misspecified"``. Resampling without it leaves ``j_pvalue`` NaN.
    statistic
        ``statistic(fit, data)`` for each draw. ``data`` is the resample under `Rows`, `Blocks` and
        `Parametric`; `Clusters` and `Multiplier` only reweight, and pass the original data.

    Examples
    --------
    >>> draws = gj.bootstrap(model, data, fit, draws=999, seed=0)
    >>> lower, upper = draws.conf_int(0.9)
    >>> bool(lower["gamma"] < fit.params["gamma"] < upper["gamma"])
    True
    """
    require_size("draws", draws, len(getattr(fit, "names", ())))
    if recenter is not None:
        require_flag("recenter", recenter)
    require_scheme(model, scheme)
    bound = open_fit(model, data, fit, args, "The bootstrap", also=["vcov", "small_sample"])
    options: dict[str, object] = {"call": "bootstrap", "seed": seed, "scheme key": "parametric"}
    length, notes = None, []
    if isinstance(bound.estimator.cov, Given) or isinstance(scheme, Parametric):
        if recenter:
            raise InputError("Parametric draws satisfy the moments already. Leave recenter out.")
        simulate, simulate_args = _simulator(bound, fit, scheme)
        job = simulation_job(
            model, simulate, fit.params, draws, seed, args, simulate_args, statistic
        )
        description, recenter = "parametric", False
    else:
        scheme, (sampler, units, description, length, _) = chosen_resampling(bound, scheme)
        recenter = model.vcov != "misspecified" if recenter is None else bool(recenter)
        offset = expected_moments(bound, sampler) if recenter else None
        leaves = None if statistic is None else bound.table.numeric_leaves(bound.estimator.leaves)
        sample = bound.settled() if keeps_first_weight(bound, sampler) else bound.sample
        shared = (seed_key(seed), sample, bound.theta, units, offset, leaves)
        source = Resample(bound.estimator.signature, sampler)
        job = Job(model, source, int(draws), shared, statistic=checked_statistic(statistic))
        notes = cautions(bound, scheme, sampler, statistic is not None)
        options["scheme key"] = stable_key(sampler)
        if isinstance(bound.estimator.cov, HAC) and not isinstance(scheme, Multiplier):
            options["rule"] = "a draw has the model's own S, and not that of its blocks' sums"
    options |= {"seed": int(seed), "scheme": description, "recenter": recenter}
    job = job._replace(options=options, inputs=(bound.sample.observations, bound.sample.args))
    fields = fields_of(*run(job, Settings(progress, chunk_size, checkpoint, executor)))
    if isinstance(scheme, Rows | Clusters):
        notes += _singular_cautions(fields["status"])
    return Bootstrap(
        **fields,
        fit=jax.device_get(fit),
        scheme=description,
        block_length=length,
        recentered=recenter,
        notes=(*notes, *_bound_cautions(bound, fields["params"]), *fit.conventions.notes),
    )


def _simulator(
    bound: BoundModel, fit: Fit, scheme: Scheme | None
) -> tuple[Callable[..., Tree], tuple[Tree, ...]]:
    if not isinstance(scheme, Parametric):
        return normal_targets, targets_at_estimate(bound, np.asarray(fit.moments))
    if not takes_estimate(scheme.simulate):
        return scheme.simulate, ()
    return AtEstimate(scheme.simulate, bound.estimator.layout), (bound.theta,)


def _singular_cautions(status: np.ndarray) -> list[str]:
    note = (
        "A resample has only about 63% of the units distinct, which can leave S singular. "
        "gj.Multiplier() leaves none out."
    )
    return [note] if np.mean(status == Status.SINGULAR_COVARIANCE) > 0.05 else []


def _bound_cautions(bound: BoundModel, params: Tree) -> list[str]:
    estimator = bound.estimator
    stopped = estimator.on_bound(estimator.select(as_matrix(params).T)).any(axis=0).sum()
    note = f"{stopped:,} of the draws stopped on a bound, which distorts the intervals."
    return [note] if stopped else []
