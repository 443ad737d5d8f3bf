"""One data set from many starts."""

from concurrent.futures import Executor
from dataclasses import dataclass

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.errors import InputError
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.status import Status
from gmmjax.calls.binding import BoundModel, bind_model, require_within_bounds
from gmmjax.calls.fitting import blank_fit, estimate
from gmmjax.calls.preparation import require_identified
from gmmjax.diagnosis.bad_input import explain_data
from gmmjax.estimators.conventions import device_facts
from gmmjax.estimators.estimator import Estimator
from gmmjax.inputs.parameters import as_parameters, flat
from gmmjax.model.gmm import GMM
from gmmjax.passes.protocol import Backend
from gmmjax.replication.results import Replications, as_matrix, fields_of
from gmmjax.report.storage import PathLike, storable
from gmmjax.report.tables import Sheet, Summary, number
from gmmjax.results.fit import Fit
from gmmjax.runner.chunks import require_size, run
from gmmjax.runner.job import Arrays, SampleJob, Statistic, arrays_of_fit, checked_statistic

# Estimates within this many tolerances, and one standard error, are one minimum.
_SAME = 100


@storable
@dataclass(frozen=True, eq=False, repr=False)
class MultiStart(Replications):
    """The fit from each start, as `Replications`, with the best one and the distinct minima.

    Attributes
    ----------
    best
        The `Fit` at the lowest minimum; a failed one if no start converged.
    minima
        The distinct estimates, best first, each shaped like one start.
    basin
        For each start, which of ``minima`` it reached, or -1 if it failed.
    criterion
        For each start, the value that ranks it. For two steps that is the first step's criterion:
        second steps have different weights, and a bad first step can make J look small.
    """

    best: Fit
    minima: list[Tree]
    basin: np.ndarray
    criterion: np.ndarray

    def summary(self) -> Summary:  # type: ignore[override]
        """A row for each distinct minimum, best first."""
        found = f"{len(self.minima)} distinct {'minimum' if len(self.minima) == 1 else 'minima'}"
        title = f"{self.conventions.title} from {len(self):,} starts: {found}"
        if not self.minima:
            return self._without_figures(title)
        ranked = "first-step criterion" if self.conventions.method == "two-step" else "criterion"
        rows = []
        for place, minimum in enumerate(self.minima):
            starts = np.flatnonzero(self.basin == place)
            values = [
                self.criterion[starts].min(),
                self.j_test.statistic[starts[0]],
                *flat(minimum),
            ]
            rows.append([str(place), str(len(starts)), *(number(value, 6) for value in values)])
        facts = [*self._count_facts(), *device_facts(self.conventions.device)]
        return Summary(Sheet(title, ["minimum", "starts", ranked, "J", *self.names], rows, facts))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Starts(SampleJob):
    """Replication i starts from its item, and keeps the criterion that ranks it."""

    def replicate(self, index: Array, item: Array) -> BoundModel:
        return self.bound(self.sample, item)

    def compute(self, estimator: Estimator, backend: Backend) -> tuple[Arrays, Fit]:
        fit, found = estimate(estimator, backend)
        two_step = estimator.method == "two-step" and fit.j_test.df > 0
        criterion = found.first_criterion if two_step else found.objective
        return arrays_of_fit(fit) | {"criterion": criterion}, fit

    def blank(self, estimator: Estimator) -> Arrays:
        return super().blank(estimator) | {"criterion": blank_fit(estimator).criterion}


@full_precision()
def multistart(
    model: GMM,
    data: Tree,
    starts: Tree,
    *,
    args: tuple[Tree, ...] = (),
    statistic: Statistic | None = None,
    progress: bool = True,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    executor: Executor | None = None,
) -> MultiStart:
    """Fit one data set from a stack of starts: each leaf of ``start`` with one more leading axis.

    A list of dicts serves too. The keywords are those of `monte_carlo`.

    Examples
    --------
    >>> square = gj.GMM(lambda root, x: x - root**2)
    >>> found = gj.multistart(square, np.array([3.0, 5.0]), np.array([-3.0, -1.0, 1.0]))
    >>> sorted(round(float(minimum), 6) for minimum in found.minima)
    [-2.0, 2.0]
    """
    if isinstance(starts, list) and starts and all(isinstance(start, dict) for start in starts):
        starts = jax.tree.map(lambda *leaves: np.stack(leaves), *map(as_parameters, starts))
    bound = bind_model(model, data, starts, args, many_starts=True)
    require_identified(bound.estimator)
    require_within_bounds(bound)
    require_size("starts", *bound.theta.shape)
    leaves = None if statistic is None else bound.table.numeric_leaves(bound.estimator.leaves)
    job = _Starts(
        model=model,
        size=len(bound.theta),
        items=bound.theta,
        statistic=checked_statistic(statistic),
        options={"call": "multistart"},
        inputs=(bound.sample.observations, bound.sample.args, bound.theta),
        signature=bound.estimator.signature,
        sample=bound.settled(),
        theta=bound.theta[0],
        columns=leaves,
    )
    record = run(
        job, progress=progress, chunk_size=chunk_size, checkpoint=checkpoint, executor=executor
    )
    found = Replications(**fields_of(record))
    if found.status[0] == Status.INVALID_DATA:
        raise InputError(explain_data(bound))

    criterion = np.where(found.converged, record.arrays["criterion"], np.nan)
    params, errors = as_matrix(found.params), as_matrix(found.std_errors)
    basin, leaders = np.full(len(found), -1), list[int]()
    for start in np.argsort(criterion, kind="stable")[: found.converged.sum()]:
        if basin[start] < 0:
            share = min(_SAME * found.conventions.tol, 1)
            margin = share * errors[start] + _SAME * np.spacing(np.abs(params[start]))
            basin[(basin < 0) & (np.abs(params - params[start]) <= margin).all(axis=1)] = len(
                leaders
            )
            leaders.append(start)
    unravel = record.layout.unravel
    best = model.fit(
        data, unravel(bound.theta[leaders[0] if leaders else 0]), args=args, throw=False
    )
    minima = [unravel(params[start]) for start in leaders]
    return MultiStart(**vars(found), best=best, minima=minima, basin=basin, criterion=criterion)
