"""The bootstrap: each draw repeats the model's whole method."""

import inspect
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.errors import InputError, require_flag
from gmmjax.base.linalg import square_root
from gmmjax.calls.call import Call, prepared_for
from gmmjax.calls.options import Model
from gmmjax.covariance.hac import HAC
from gmmjax.covariance.independent import Cluster
from gmmjax.covariance.structured import Given
from gmmjax.model.gmm import GMM
from gmmjax.moments.program import Program
from gmmjax.moments.tracing import Signature
from gmmjax.postestimation.matching import open_fit
from gmmjax.replication.bootstrap_result import Bootstrap
from gmmjax.replication.resampling import default_scheme, expected_moments, resampling
from gmmjax.replication.results import as_matrix, fields_of
from gmmjax.replication.samplers import ClusterSampler, Sampler
from gmmjax.replication.schemes import Blocks, Multiplier, Parametric, Rows, Scheme
from gmmjax.replication.studies import simulation_job
from gmmjax.report.storage import PathLike
from gmmjax.results.fit import Fit
from gmmjax.runner.checkpoint import stable_key
from gmmjax.runner.chunks import Settings, require_size, run
from gmmjax.runner.job import (
    Drawing,
    Job,
    Replicate,
    Source,
    Statistic,
    checked_statistic,
    fresh_shocks,
    key_of,
    seed_key,
)


@dataclass(frozen=True)
class _Resample(Source):
    signature: Signature
    sampler: Sampler

    def opened(self, model: Model, shared: Tree) -> Drawing:
        prepared = prepared_for(model, self.signature)

        def drawing(shared: Tree, index: Array, item: Tree) -> Replicate:
            seed, sample, theta, units, offset, leaves = shared
            draw = replace(self.sampler.draw(key_of(seed, index), units), offset=offset)
            sample = sample._replace(draw=draw, key=fresh_shocks(seed, sample.key, index))
            if leaves and _has_own_rows(self.sampler, prepared.plan.program, self.signature):
                leaves = jax.tree.map(lambda leaf: leaf[draw.order], leaves)
            return Replicate(
                prepared, sample, theta, leaves and self.signature.schema.rebuild(leaves)
            )

        return drawing


def _has_own_rows(sampler: Sampler, program: Program, signature: Signature) -> bool:
    """Whether a draw can be written out as rows of the data, in an array of fixed shape."""
    same_rows = signature.schema.shapes[program.row_leaves[0]][0] == program.rows
    return same_rows and not isinstance(sampler, ClusterSampler)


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
    call = open_fit(model, data, fit, args, "The bootstrap")
    cov, sampler, length, notes = call.plan.cov, None, None, []
    if isinstance(cov, Given) or isinstance(scheme, Parametric):
        if recenter:
            raise InputError("Parametric draws satisfy the moments already. Leave recenter out.")
        simulate, simulate_args = _simulator(call, fit, scheme)
        job = simulation_job(
            model, simulate, fit.params, draws, seed, args, simulate_args, statistic
        )
        description, recenter = "parametric", False
    else:
        scheme = default_scheme(cov) if scheme is None else scheme
        sampler, units, description, length = resampling(call, scheme)
        recenter = model.vcov != "misspecified" if recenter is None else bool(recenter)
        offset = expected_moments(call, sampler) if recenter else None
        leaves = None if statistic is None else call.table.numeric_leaves(call.prepared.leaves)
        source = _Resample(call.prepared.signature, sampler)
        shared = (seed_key(seed), call.sample, call.theta, units, offset, leaves)
        job = Job(model, source, int(draws), shared, statistic=checked_statistic(statistic))
        notes = _cautions(call, scheme, sampler, statistic)
    options = {"call": "bootstrap", "seed": int(seed), "scheme": description, "recenter": recenter}
    options["scheme key"] = "parametric" if sampler is None else stable_key(sampler)
    job = job._replace(options=options, inputs=(call.sample.observations, call.sample.args))
    fields = fields_of(*run(job, Settings(progress, chunk_size, checkpoint, executor)))
    return Bootstrap(
        **fields,
        fit=jax.device_get(fit),
        scheme=description,
        block_length=length,
        recentered=recenter,
        notes=(*notes, *_bound_cautions(call, fields["params"])),
    )


def _normal_targets(
    key: jax.Array, fitted: jax.Array, covariance: jax.Array
) -> dict[str, jax.Array]:
    noise = jax.random.normal(key, fitted.shape) @ square_root(jnp.asarray(covariance))
    return {"targets": fitted + noise, "covariance": covariance}


def _simulator(
    call: Call, fit: Fit, scheme: Scheme | None
) -> tuple[Callable[..., Tree], tuple[Tree, ...]]:
    if scheme is None:
        targets = call.table.numbers(call.table.schema.index("targets"))
        return _normal_targets, (np.asarray(targets) - np.asarray(fit.moments), fit.moment_cov)
    if not isinstance(scheme, Parametric):
        raise InputError(
            "MinimumDistance has no observations to resample. Leave scheme out, for normal draws "
            "of the targets, or use gj.Parametric(simulate)."
        )
    try:
        inspect.signature(scheme.simulate).bind(None)
    except TypeError:
        return scheme.simulate, (fit.params,)
    return scheme.simulate, ()


def _cautions(
    call: Call, scheme: Scheme, sampler: Sampler, statistic: Statistic | None
) -> list[str]:
    plan, notes = call.plan, []
    serial = isinstance(plan.cov, HAC) and isinstance(scheme, Rows | Multiplier)
    if serial or (isinstance(plan.cov, Cluster) and isinstance(scheme, Rows | Blocks)):
        notes.append("This scheme breaks the dependence that the model's covariance allows for.")
    if not _has_own_rows(sampler, plan.program, call.prepared.signature):
        if statistic is not None:
            notes.append("statistic was given each draw's fit with the original data.")
        if plan.weight == "function":
            notes.append("The first weight was computed once, from the original data.")
    return notes


def _bound_cautions(call: Call, params: Tree) -> list[str]:
    plan = call.plan
    stopped = plan.on_bound(plan.select(as_matrix(params).T)).any(axis=0).sum()
    note = f"{stopped:,} of the draws stopped on a bound, which distorts the intervals."
    return [note] if stopped else []
