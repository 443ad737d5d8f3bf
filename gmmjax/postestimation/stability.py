"""Whether the parameters are constant through time."""

import numbers
from functools import partial

import numpy as np

from gmmjax.base.arrays import (
    Array,
    Tree,
    array_module,
    is_traced,
    squared_norm,
    void_unless,
    where,
)
from gmmjax.base.compilation import as_jax
from gmmjax.base.errors import InputError, warn
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.linalg import sandwich, times, whiten
from gmmjax.base.support import CHI_SQUARED, Cov, Form, Need, Support
from gmmjax.calls.options import require_support
from gmmjax.covariance.protocol import Covariance, MomentsAt
from gmmjax.estimators.estimator import Estimator
from gmmjax.inputs.order import series_caution
from gmmjax.model.gmm import GMM
from gmmjax.passes.protocol import Backend, data_pass
from gmmjax.postestimation.matching import flattened, open_fit
from gmmjax.results.fit import Fit
from gmmjax.results.hypothesis import StabilityTest
from gmmjax.sums.sample_moments import SampleMoments

_SUPPORT = Support(
    "gj.stability_test",
    needs=(
        Need(Form.ROW_TERMS, "it needs the moments of each period, in their order in time."),
        Need(
            Cov.ORDERED,
            "it needs one row for each period, in their order in time. Use a plain "
            "gj.HAC() or gj.Robust().",
        ),
        CHI_SQUARED,
    ),
)


@full_precision()
def stability_test(
    model: GMM, data: Tree, fit: Fit, *, trim: float = 0.15, args: tuple[Tree, ...] = ()
) -> StabilityTest:
    """Andrews' (1993) sup-LM test that θ is constant, against one break at an unknown date.

    With B = (D'WD)⁻¹D'W and mₜ the sum of B(gₛ - ḡ) up to row t, a share π of the sample, the
    ``path`` is mₜ'(BSB')⁻¹mₜ / (n·π(1 - π)). The statistic is its maximum over trim ≤ π ≤ 1 - trim,
    and the p-value comes from the limit, the supremum of a normalised squared Brownian bridge.
    The rows must be one series in time order, and it warns if their index says otherwise.

    Examples
    --------
    >>> found = gj.stability_test(model, data, fit)
    >>> found.df, found.path.shape
    (2, (201,))
    """
    if isinstance(trim, bool) or not isinstance(trim, numbers.Real) or not 0 < float(trim) < 0.5:
        raise InputError(f"trim must lie between 0 and 0.5, such as 0.15; got {trim!r}.")
    require_support(model, _SUPPORT)
    bound, trim = open_fit(model, data, fit, args, "gj.stability_test"), float(trim)
    remedy = "Its break is then no date. Sort a series by time, or test one unit of a panel."
    leaves = bound.estimator.spec.row_leaves
    if caution := series_caution(bound.table, leaves, _SUPPORT.name, remedy):
        warn(caution)
    path = bound.drive(("stability", trim), partial(_path, bound.estimator, trim), flattened(fit))
    xp = array_module(path)
    if not is_traced(path) and np.isnan(path).all():
        raise InputError(
            f"There is no break to test: trim={trim:g} leaves none of the {int(fit.nobs)} rows, or "
            "the covariance of the estimates is singular. Use a smaller trim, or more rows."
        )
    row = xp.nan_to_num(path, nan=-1).argmax()
    found = StabilityTest(
        path[row], len(bound.estimator.free), "Stability", path=path, row=row, trim=trim
    )
    return as_jax(found)


@data_pass(reads_dependence=True)
def _partial_sums(
    moments: SampleMoments, x: Array, mean: Array, bread: Array, *, cov: Covariance
) -> tuple[Array, Array, Array]:
    """The sums of the scores, their covariance, and how many rows count so far.

    The noise of simulations is the same in every row, and so no part of that covariance.
    """
    at = MomentsAt(moments, x, mean)
    sums = times(bread, at.rows(moments.block, center=True)).cumsum(axis=1)
    seen = where(moments.present > 0, moments.present.cumsum(), np.nan)
    return sums, sandwich(bread, cov.long_run(at)), seen


def _path(estimator: Estimator, trim: float, backend: Backend, fit: Fit) -> Array:
    inputs = estimator.select(backend.theta), fit.moments, estimator.select(fit.sensitivity)
    sums, cov, seen = backend.run(_partial_sums, *inputs, cov=estimator.cov.rule)
    (whitener, regular), share = whiten(cov), seen / backend.nobs
    inside = (share >= trim - 1e-7) & (share <= 1 - trim + 1e-7)
    path = squared_norm(times(whitener, sums)) / (
        backend.nobs * where(inside, share * (1 - share), 1)
    )
    return void_unless(regular, where(inside, path, np.nan))[: estimator.spec.rows]
