"""The bootstrap: each draw repeats the model's whole method."""

from concurrent.futures import Executor
from dataclasses import replace

import jax
import numpy as np

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import require_flag, warn
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.status import Status
from gmmjax.base.support import Cov
from gmmjax.calls.binding import BoundModel
from gmmjax.inputs.parameters import flat
from gmmjax.model.gmm import GMM
from gmmjax.postestimation.matching import open_fit
from gmmjax.replication.results import as_matrix, fields_of
from gmmjax.report.storage import PathLike
from gmmjax.resampling.bootstrap_result import Bootstrap
from gmmjax.resampling.intervals import studentized
from gmmjax.resampling.protocol import Sampler, Scheme
from gmmjax.resampling.setup import require_scheme, set_up
from gmmjax.results.fit import Fit
from gmmjax.runner.chunks import require_size, run
from gmmjax.runner.job import Arrays, Statistic, checked_statistic, seed_key

# Simulated draws are taken to be centred elsewhere if their median t* is beyond this. Even the bias
# of a unit root with a trend is smaller.
_FAR, _FEW_DRAWS = 3, 10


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
    setup = set_up(model, bound, scheme, recenter=recenter, with_statistic=statistic is not None)
    sampler = setup.sampler
    job = setup.job(model, bound, int(draws), seed_key(seed), checked_statistic(statistic))
    options = {
        "call": "bootstrap",
        "seed": int(seed),
        "scheme key": sampler.key,
        "scheme": sampler.description,
        "recenter": setup.recenter,
    }
    if sampler.lists_rows and Cov.SERIAL in bound.estimator.cov._support.offers:
        # The first release had another rule, so its checkpoints, which lack this, are refused.
        options["rule"] = "a draw has the model's own S, and not that of its blocks' sums"
    job = replace(job, options=options, inputs=(bound.sample.observations, bound.sample.args))
    fields = fields_of(
        run(job, progress=progress, chunk_size=chunk_size, checkpoint=checkpoint, executor=executor)
    )
    foreign = _unlike_the_sample(fit, fields) if setup.simulates else []
    for caution in foreign:
        warn(caution)
    seen = (*foreign, *_seen_in_draws(bound, sampler, fields))
    return Bootstrap(
        **fields,
        fit=jax.device_get(fit),
        scheme=sampler.description,
        block_length=sampler.block_length,
        recentered=setup.recenter,
        notes=(*setup.notes, *seen, *fit.conventions.notes),
        _simulated=setup.simulates,
    )


def _unlike_the_sample(fit: Fit, draws: Arrays) -> list[str]:
    """Simulated draws must come from the model at the estimate, and be as long as the sample."""
    notes, ours, theirs = [], fit.conventions.rows, draws["conventions"].rows
    if ours and theirs and abs(theirs / ours - 1) > 0.1 and abs(theirs / fit.nobs - 1) > 0.1:
        notes.append(
            f"The simulator gives {theirs:,} rows and the data have {ours:,}, so the draws do not "
            "vary as the estimate does. Simulate as many rows as the data have."
        )
    ok = draws["status"] == Status.CONVERGED
    if ok.sum() >= _FEW_DRAWS:
        gaps = as_matrix(draws["params"])[ok] - flat(fit.params)
        medians = np.abs(np.median(studentized(gaps, as_matrix(draws["std_errors"])[ok]), axis=0))
        if medians.max() > _FAR:
            notes.append(
                f"The draws of {fit.names[medians.argmax()]!r} are centred {medians.max():.1f} "
                "standard errors from its estimate. Unless the estimator is that biased, the "
                "simulator does not draw from the model at the estimate, and the intervals are "
                "wrong. Write simulate(key, theta), which is given the estimate."
            )
    return notes


def _seen_in_draws(bound: BoundModel, sampler: Sampler, draws: Arrays) -> list[str]:
    estimator, notes = bound.estimator, []
    if sampler.leaves_units_out and np.mean(draws["status"] == Status.SINGULAR_COVARIANCE) > 0.05:
        notes.append(
            "A resample has only about 63% of the units distinct, which can leave S singular. "
            "gj.Multiplier() leaves none out."
        )
    free = estimator.select(as_matrix(draws["params"]).T)
    if stopped := estimator.on_bound(free).any(axis=0).sum():
        notes.append(f"{stopped:,} of the draws stopped on a bound, which distorts the intervals.")
    return notes
