"""Which observations drive an estimate."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from gmmjax.base.arrays import Array, Tree, filled, under_transformation
from gmmjax.base.errors import InputError
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.linalg import as_diagonal, diagonal, whiten
from gmmjax.base.support import DERIVATIVES, Cov, Form, Need, Support
from gmmjax.calls.options import require_support
from gmmjax.estimators.estimator import TILTED, Estimate, Estimator
from gmmjax.estimators.tilted import Dual
from gmmjax.estimators.weights import first_whitener
from gmmjax.inference.variance import influences
from gmmjax.inputs.columns import to_codes
from gmmjax.inputs.parameters import Layout, flat
from gmmjax.model.gmm import GMM
from gmmjax.passes.protocol import Backend, data_pass
from gmmjax.postestimation.matching import efficient_cov, flattened, open_fit
from gmmjax.report.tables import Sheet, Summary, Tabulated, data_frame, fixed
from gmmjax.results.fit import Fit
from gmmjax.sums.sample_moments import SampleMoments

if TYPE_CHECKING:
    import pandas


_INSTEAD = (
    "Rows cannot be left out one by one there. fit.sensitivity shows how each moment drives the "
    "estimate."
)
_SUPPORT = Support(
    "gj.influence", needs=(Need(Form.ROW_TERMS, _INSTEAD), Need(Cov.COUNTS, _INSTEAD), DERIVATIVES)
)


@dataclass(frozen=True, eq=False, repr=False)
class Influence(Tabulated):
    """``values`` is shaped like the parameters, with a leading axis that ``labels`` names.

    ``np.asarray`` of it is the (rows or clusters, k) matrix, in the order of ``names``.
    """

    values: Tree
    labels: np.ndarray
    unit: str
    names: list[str]
    std_errors: Tree

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(Layout.of(self.values, batch_axes=1).ravel(self.values), dtype)

    def to_frame(self) -> "pandas.DataFrame":
        return data_frame(dict(zip(self.names, np.asarray(self).T, strict=True)), self.labels)

    def summary(self, top: int = 10) -> Summary:
        """The ``top`` most influential, in standard errors."""
        errors = flat(self.std_errors)
        relative = np.asarray(self) / np.where(errors > 0, errors, 1)
        order = np.argsort(-np.abs(relative).max(axis=1))[:top]
        rows = [[str(self.labels[i]), *(fixed(value, 3) for value in relative[i])] for i in order]
        note = (
            f"To first order, leaving a {self.unit} out moves the estimate by minus its influence."
        )
        title = f"The most influential {self.unit}s of {len(relative):,}, in standard errors"
        return Summary(Sheet(title, [self.unit, *self.names], rows, notes=[note]))

    def __repr__(self) -> str:
        return str(self.summary(5))


@full_precision()
def influence(model: GMM, data: Tree, fit: Fit, *, args: tuple[Tree, ...] = ()) -> Influence:
    """∂θ̂/∂cᵢ: the derivative of the whole estimator in the count of each row or one-way cluster.

    It includes the row's effect on S and on the 2SLS weight, but not on a weight function. It
    costs k reverse passes, not n fits. For independent observations, the sum of its squares is
    the ``"misspecified"`` variance.

    Examples
    --------
    >>> gj.influence(model, data, fit).values["gamma"].shape
    (201,)
    """
    require_support(model, _SUPPORT)
    bound = open_fit(model, data, fit, args, "gj.influence")
    estimator, leaves = bound.estimator, bound.estimator.label_leaves
    if under_transformation((bound.sample, bound.theta)):
        raise InputError("gj.influence labels its rows on the host. Call it outside jit and vmap.")

    rows = np.zeros((estimator.spec.rows, estimator.size), bound.theta.dtype)
    rows[:, estimator.free] = bound.drive(
        "influence", partial(_influences, estimator), flattened(fit)
    ).T[: len(rows)]
    labels, unit = np.arange(len(rows)), "row"
    if estimator.cov.clustered and len(leaves) == 1:
        (codes, labels), unit = to_codes(bound.table.leaf(leaves[0])), "cluster"
        sums = np.zeros((len(labels), estimator.size), rows.dtype)
        np.add.at(sums, codes[codes >= 0], rows[codes >= 0])
        rows = sums
    values = bound.estimator.layout.unravel(rows)
    return Influence(values, labels, unit, fit.names, fit.std_errors)


@data_pass()
def _multiplier(moments: SampleMoments, x: Array, *, method: str) -> Array:
    return Dual(moments, method).solve(x, 0 * moments.offset)[0]


def _influences(estimator: Estimator, backend: Backend, fit: Fit) -> Array:
    """What the estimator found is recovered from the fit, without solving again."""
    x, first = estimator.select(backend.theta), estimator.select(flat(fit.first_step))
    whitener, multiplier = whiten(efficient_cov(estimator, backend, fit))[0], 0 * fit.moments
    if estimator.method == "one-step":
        balanced = as_diagonal(diagonal(fit.moment_cov) ** -0.5)
        whitener = (
            balanced
            if estimator.exactly_identified
            else first_whitener(estimator.recipe, backend)[0]
        )
    if estimator.method in TILTED:
        multiplier = backend.run(_multiplier, x, method=estimator.method)
    unknown = filled((), np.nan)
    found = Estimate(
        x=x,
        first=first,
        mean=fit.moments,
        jacobian=estimator.select(fit.jacobian.T).T,
        moment_cov=fit.moment_cov,
        whitener=whitener,
        bandwidth=unknown if fit.bandwidth is None else fit.bandwidth,
        multiplier=multiplier,
        objective=fit.criterion,
        first_criterion=unknown,
        held=estimator.on_bound(x),
        first_held=estimator.on_bound(first),
        status=fit.status,
        stages=fit.steps,
        steps=fit.steps,
    )
    return backend.run(influences, backend.weight, found, recipe=estimator.recipe)
