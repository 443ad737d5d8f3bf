"""Monte Carlo studies."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

import numpy as np

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import InputError, warn
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.status import Status
from gmmjax.calls.alignment import no_deletion
from gmmjax.model.gmm import GMM
from gmmjax.replication.results import Replications, fields_of
from gmmjax.replication.simulation import simulation_job
from gmmjax.report.storage import PathLike
from gmmjax.resampling.protocol import Scheme
from gmmjax.runner.chunks import run
from gmmjax.runner.job import Statistic
from gmmjax.studies.nested_result import NestedStudy
from gmmjax.studies.nesting import bootstrapped


@full_precision()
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
    bootstrap_draws: int | None = None,
    scheme: Scheme | None = None,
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
    bootstrap_draws, scheme
        Bootstrap every replication with this many draws, by a scheme as in `bootstrap`. The result
        is then a `NestedStudy`. With one draw, t* and θ* - θ̂ are pooled over the replications
        (Giacomini, Politis and White 2013), which costs two fits for each.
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
    go = partial(
        run, progress=progress, chunk_size=chunk_size, checkpoint=checkpoint, executor=executor
    )
    if bootstrap_draws is None:
        if scheme is not None:
            raise InputError(
                "scheme is for a bootstrap of each replication. Give bootstrap_draws too."
            )
        return _noting_gaps(model, Replications(**fields_of(go(job))))
    nested = bootstrapped(job, bootstrap_draws, scheme)
    study = NestedStudy.of(go(nested), nested.draws, nested.description, nested.setup.notes)
    return _noting_gaps(model, study)


def _noting_gaps(model: GMM, study: Replications) -> Replications:
    """Gaps in replication 0 were refused at once. Those in later ones show only now."""
    invalid = np.count_nonzero(np.asarray(study.status) == Status.INVALID_DATA)
    if invalid and model.missing == "drop" and model._form._is_resampled:
        warn(f"{invalid:,} of the data sets have missing values, and failed. {no_deletion(model)}")
    return study
