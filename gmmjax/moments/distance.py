"""Targets that were estimated elsewhere, and come with their covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.errors import (
    InputError,
    listing,
    require_function,
)
from gmmjax.base.support import Cov, Form, Need, Support
from gmmjax.inputs.matrices import checked_symmetric, labels_of, order_by_name, squared_up
from gmmjax.inputs.sample import Columns
from gmmjax.inputs.table import Table
from gmmjax.moments.protocol import MomentForm, SampleDesign
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature, flat_values, trace, unjitted


@dataclass(frozen=True, eq=False)
class MinimumDistance(MomentForm):
    """Match estimated targets: ḡ(θ) = targets - predict(θ), with S their given covariance.

    The data are ``{"targets": (l,), "covariance": (l, l)}``, the covariance being that of the
    estimated targets themselves, so n counts as 1. The efficient weight is used from the start;
    ``method="one-step"`` takes ``weight="identity"`` (its default), ``"diagonal"`` or a matrix,
    and then the covariance may be singular.
    Labelled pandas targets are matched to their covariance, and to named predictions, by name.

    Parameters
    ----------
    predict
        ``predict(theta, *args)``: the model's l values for the targets.

    Examples
    --------
    >>> responses = gj.MinimumDistance(lambda rho: rho ** jnp.arange(1, 4))
    >>> data = {"targets": np.array([0.52, 0.24, 0.13]), "covariance": 0.001 * np.eye(3)}
    >>> print(f"{gj.GMM(responses).fit(data, 0.3).params:.3f}")
    0.505
    """

    predict: Callable[..., Tree]

    def __post_init__(self) -> None:
        require_function("predict", self.predict, "predict(theta)")

    def trace(self, signature: Signature, design: SampleDesign) -> MomentSpec:
        schema = signature.schema
        if not {"targets", "covariance"} <= set(schema.names):
            raise InputError(
                'The data of a MinimumDistance are {"targets": vector, "covariance": matrix}; '
                f"got {listing(schema.names)}."
            )

        def predict(theta: Tree, data: Tree, args: tuple[Tree, ...], key: Array) -> Tree:
            return unjitted(self.predict)(theta, *args)

        names = trace(predict, signature, "predict", one_row=False).names("target")
        size = len(names)
        found = [schema.shapes[schema.index(name)] for name in ("targets", "covariance")]
        if found != [(size,), (size, size)]:
            raise InputError(
                f"predict returns {size} values, so targets must have shape ({size},) and "
                f"covariance ({size}, {size}); got {found[0]} and {found[1]}."
            )

        def moments(theta: Tree, data: Tree, args: tuple[Tree, ...], key: Array) -> jax.Array:
            return (data["targets"] - flat_values(predict(theta, data, args, key)))[None]

        parts = {"moments": trace(moments, signature, "predict", one_row=False)}
        return MomentSpec(
            parts, tuple(names), rows=1, per_row=False, given_covariance=schema.index("covariance")
        )

    @property
    def _support(self) -> Support:
        why = "it has no observations, and its S is the covariance that comes with the targets."
        return Support("gj.MinimumDistance", Form, (), (Need(Cov.DEFAULT, why),))

    def _columns(self, table: Table, spec: MomentSpec, used: Sequence[int]) -> Columns:
        """Labelled targets and their covariance are put in the order of the predictions."""
        targets, covariance = map(table.schema.index, ("targets", "covariance"))
        if not (labels_of(table.leaf(targets)) and labels_of(table.leaf(covariance))):
            table.require_aligned(used)
        columns = {leaf: table.numbers(leaf) for leaf in spec.leaves}
        if table.full_shapes[targets] != table.schema.shapes[targets]:  # a stack of data sets
            return columns
        matrix = squared_up(table.leaf(covariance))
        values = checked_symmetric(matrix, "The covariance of the targets", definite=False)
        own, theirs = labels_of(table.leaf(targets)), labels_of(matrix)
        if own and theirs:
            order = order_by_name(theirs, own, "The rows of the covariance")
            values = values[np.ix_(order, order)]
        if labels := own or theirs:
            order = order_by_name(labels, spec.names, "The targets")
            columns[targets] = columns[targets][np.array(order)]
            columns[covariance] = values[np.ix_(order, order)]
        return columns
