"""Which observations drive an estimate."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from gmmjax.base.arrays import Tree, is_traced
from gmmjax.base.errors import InputError
from gmmjax.covariance.structured import Given, KnownOmega
from gmmjax.inference.variance import influences
from gmmjax.inputs.columns import to_codes
from gmmjax.inputs.parameters import Layout, flat
from gmmjax.model.fit import Fit
from gmmjax.model.fitted import as_estimate, open_fit, run
from gmmjax.model.gmm import GMM
from gmmjax.report.tables import Summary, Table, Tabulated, data_frame, fixed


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

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(Layout.of(self.values, batch_axes=1).ravel(self.values), dtype)

    def to_frame(self) -> Any:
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
        return Summary(Table(title, [self.unit, *self.names], rows, notes=[note]))

    def __repr__(self) -> str:
        return str(self.summary(5))


def influence(model: GMM, data: Any, fit: Fit, *, args: tuple[Any, ...] = ()) -> Influence:
    """∂θ̂/∂cᵢ: the derivative of the whole estimator in the count of each row or one-way cluster.

    It includes the row's effect on S and on the 2SLS weight, but not on a weight function. It
    costs k reverse passes, not n fits. For independent observations, the sum of its squares is
    the ``"misspecified"`` variance.

    Examples
    --------
    >>> gj.influence(model, data, fit).values["gamma"].shape
    (201,)
    """
    call = open_fit(model, data, fit, args, "gj.influence")
    plan, leaves = call.prepared.plan, call.prepared.label_leaves
    if isinstance(plan.cov, Given) or (
        isinstance(plan.cov, KnownOmega) and plan.cov.omega.ndim == 2
    ):
        raise InputError(
            "Rows cannot be left out one by one under MinimumDistance or a full omega. "
            "fit.sensitivity shows how each moment drives the estimate."
        )
    if is_traced((call.sample, call.theta)):
        raise InputError("gj.influence labels its rows on the host. Call it outside jit and vmap.")

    def compute(sample: Any, theta: jax.Array, fit: Fit) -> jax.Array:
        return influences(plan, sample, theta, as_estimate(plan, sample, theta, fit))

    rows = np.zeros((plan.program.rows, plan.size), call.theta.dtype)
    rows[:, plan.free] = np.asarray(run(call, "influence", compute, fit)).T
    labels, unit = np.arange(len(rows)), "row"
    if len(leaves) == 1:
        (codes, labels), unit = to_codes(call.table.leaf(leaves[0])), "cluster"
        sums = np.zeros((len(labels), plan.size), rows.dtype)
        np.add.at(sums, codes[codes >= 0], rows[codes >= 0])
        rows = sums
    values = call.prepared.estimator.layout.unravel(rows)
    return Influence(values, labels, unit, fit.names, fit.std_errors)
