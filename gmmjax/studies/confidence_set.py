"""Invert a test that is robust to weak identification, over a grid."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array, Tree, all_finite, void_unless
from gmmjax.base.errors import InputError, require_choice, require_level, unknown_name
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.memory import require_memory
from gmmjax.base.status import Status, first_status
from gmmjax.base.support import DERIVATIVES, Support
from gmmjax.calls.binding import BoundModel
from gmmjax.calls.fitting import blank_fit
from gmmjax.calls.options import require_support
from gmmjax.estimators.estimator import Estimator
from gmmjax.estimators.search import search
from gmmjax.inference.distributions import chi2_tail, f_tail, hotelling
from gmmjax.inference.weak import TESTS, degrees_of_freedom, robust_test
from gmmjax.inputs.columns import to_numbers
from gmmjax.model.gmm import GMM
from gmmjax.passes.protocol import Backend
from gmmjax.postestimation.matching import open_any_fit
from gmmjax.report.storage import PathLike
from gmmjax.results.fit import Fit
from gmmjax.runner.chunks import require_size, run
from gmmjax.runner.job import SHARED, Arrays, SampleJob
from gmmjax.studies.confidence_result import ConfidenceSet


@dataclass(frozen=True, eq=False, kw_only=True)
class _Grid(SampleJob):
    """Replication i tests the grid's point i, counted with the last axis fastest."""

    test: str
    axes: tuple[int, ...]  # the places in θ of the grid's parameters
    grid: tuple[Array, ...] = field(metadata=SHARED)  # the values of each

    def replicate(self, index: Array, item: None) -> BoundModel:
        places = jnp.unravel_index(index, tuple(map(len, self.grid)))
        point = jnp.array([values[i] for values, i in zip(self.grid, places, strict=True)])
        return self.bound(self.sample, jnp.asarray(self.theta).at[np.array(self.axes)].set(point))

    def compute(self, estimator: Estimator, backend: Backend) -> tuple[Arrays, None]:
        theta, tested = backend.theta, tuple(map(estimator.free.index, self.axes))
        status, bandwidth = first_status(), None
        if others := tuple(i for i in estimator.free if i not in self.axes):
            profile = replace(estimator, free=others, method="cue")
            held = backend.under(profile.formula)
            found = search(profile, held)
            theta, status, bandwidth = profile.embed(found.x, theta), found.status, found.bandwidth
            if self.test == "s" and estimator.bounds is None:
                # S needs no slope along the grid, which would take another program.
                estimator, backend, tested = profile, held, ()
        outcome, mean = robust_test(
            self.test,
            backend,
            estimator.cov,
            estimator.select(theta),
            tested,
            bandwidth,
            estimator.bounds is not None,
        )
        status = first_status(
            (status != Status.CONVERGED, status),
            (~all_finite(mean, lanes=backend.lanes), Status.NONFINITE_MOMENTS),
            (outcome.statistic != outcome.statistic, Status.SINGULAR_COVARIANCE),
        )
        return void_unless(status == Status.CONVERGED, outcome._asdict()) | {"status": status}, None

    def blank(self, estimator: Estimator) -> Arrays:
        fit = blank_fit(estimator)
        pvalue = fit.criterion if self.test == "clr" else None
        return {"statistic": fit.criterion, "pvalue": pvalue, "status": fit.status}


@full_precision()
def confidence_set(
    model: GMM,
    data: Tree,
    fit: Fit,
    grid: Mapping[str, ArrayLike],
    test: str = "s",
    level: float = 0.95,
    *,
    args: tuple[Tree, ...] = (),
    progress: bool = True,
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    executor: Executor | None = None,
) -> ConfidenceSet:
    """The points of a grid that the ``"s"``, ``"k"`` or ``"clr"`` test does not reject.

    ``grid`` maps parameter names to increasing values, and results have an axis for each, in that
    order. Parameters left off the grid minimise the CUE criterion at each point, and are assumed to
    be strongly identified. S then has l degrees of freedom less their number, and K as many as the
    grid has axes. ``fit`` only gives them a start, and may have failed.
    The keywords are those of `monte_carlo`.

    Examples
    --------
    >>> grid = {"beta": np.linspace(0.99, 1.01, 20), "gamma": np.linspace(-1, 3, 30)}
    >>> gj.confidence_set(model, data, fit, grid, test="s").accepted.shape
    (20, 30)
    """
    require_choice("test", test, TESTS)
    require_support(model, TESTS[test])
    require_level(level)
    if not isinstance(grid, Mapping) or not grid:
        raise InputError(
            'grid must map parameter names to values, such as {"gamma": np.linspace(0, 5, 51)}.'
        )
    values = {name: _axis(name, given) for name, given in grid.items()}
    shape = tuple(map(len, values.values()))
    size = math.prod(shape)
    require_memory(
        48.0 * size, f"A grid of {size:,} points", "Use fewer values, or leave parameters off it."
    )
    require_size("grid points", size, 0)
    bound = open_any_fit(model, data, fit, args, "A confidence set")
    estimator, names = bound.estimator, fit.names
    free = [names[i] for i in estimator.free]
    for name in values.keys() - set(free):
        raise unknown_name("free parameter", name, free)

    if len(values) < len(free):
        require_support(model, Support("A grid that leaves parameters out", needs=(DERIVATIVES,)))
    places, axes = tuple(map(names.index, values)), tuple(values.values())
    options: dict[str, object] = {"call": "confidence_set", "test": test, "grid": list(values)}
    if estimator.bounds is not None and len(values) < len(free):
        options["rule"] = "the score of a parameter on its bound is left out"
    job = _Grid(
        model=model,
        size=size,
        options=options,
        inputs=(bound.sample.observations, bound.sample.args, axes),
        signature=estimator.signature,
        sample=bound.settled(),
        theta=bound.theta,
        test=test,
        axes=places,
        grid=axes,
    )
    record = run(
        job, progress=progress, chunk_size=chunk_size, checkpoint=checkpoint, executor=executor
    )

    concentrated = tuple(name for name in free if name not in values)
    df = degrees_of_freedom(test, len(estimator.spec.names), len(values), len(concentrated))
    arrays = jax.tree.map(lambda leaf: leaf.reshape(shape), record.arrays)
    pvalues = chi2_tail(arrays["statistic"], df) if arrays["pvalue"] is None else arrays["pvalue"]
    denominator = None
    if (terms := estimator.cov.law_terms(int(fit.nobs))) is not None:
        arrays["statistic"], denominator = hotelling(arrays["statistic"], df, np.asarray(terms))
        pvalues = f_tail(arrays["statistic"], df, denominator)
    return ConfidenceSet(
        grid=values,
        test=test,
        level=float(level),
        df=df,
        statistics=arrays["statistic"],
        pvalues=np.asarray(pvalues),
        status=arrays["status"],
        concentrated=concentrated,
        resumed=record.resumed,
        df_denominator=None if denominator is None else int(denominator),
        device=record.conventions.device,
    )


def _axis(name: str, given: ArrayLike) -> np.ndarray:
    values = np.atleast_1d(np.array(to_numbers(name, np.asarray(given))))
    steps = np.diff(values)
    ordered = (steps > 0).all() or (steps < 0).all()
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all() or not ordered:
        raise InputError(
            f"The grid for {name!r} must be a vector of distinct, finite values in order."
        )
    return values
