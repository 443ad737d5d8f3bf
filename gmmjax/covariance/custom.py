"""A user's own estimator of S, as a covariance."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import ClassVar, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array, epsilon, is_traced, safe_sqrt, working_dtype
from gmmjax.base.errors import InputError
from gmmjax.base.support import Cov, Support
from gmmjax.covariance.protocol import ANY_DRAWS, Covariance, MomentsAt
from gmmjax.graphs.traced import TracedFunction
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature


class UsersCovariance(Protocol):
    """Any object whose `estimate` takes the (n, l) moments to their (l, l) S."""

    def estimate(self, g: Array) -> ArrayLike: ...


@dataclass(frozen=True)
class Custom(Covariance):
    """Any object with ``estimate(g)``, from an (n, l) matrix to (l, l), in pure JAX."""

    in_numpy: ClassVar[bool] = False
    calls_user: ClassVar[bool] = True
    estimator: UsersCovariance = field(compare=False)
    rows: int | None = None  # of the sample: the estimator never sees padding
    masked: bool = False  # whether some rows may have the weight zero
    computes: Hashable = None  # equal for estimators that do the same at this moment

    def prepared(self, spec: MomentSpec, signature: Signature, weighted: bool) -> "Custom":
        like = jax.ShapeDtypeStruct((spec.rows, len(spec.names)), working_dtype())
        now = TracedFunction.of(lambda g: jnp.asarray(self.estimator.estimate(g)), like)
        computes: Hashable = object()
        if not is_traced(now):
            values = (np.asarray(constant).tobytes() for constant in now.constants)
            computes = now.key, hashlib.sha256(b"".join(values)).digest()
        return Custom(self.estimator, spec.rows, weighted, computes)

    def long_run(self, at: MomentsAt) -> Array:
        moments, draw = at.moments, at.moments.dependence.draw
        rows, counts = at.series(center=False)
        if draw is None or draw.order is None:
            rows, counts = rows[:, : self.rows], moments.block.counts[: self.rows]
        if self.masked or (draw is not None and draw.order is None):
            # A row that does not count must lie at the centre that the estimator uses.
            centres = ~(jnp.abs(self._estimate(jnp.ones(rows.shape))) > epsilon() ** 0.5).any()
            centre = jnp.where(centres, at.mean, 0)[:, None]
            # S is quadratic in g, so counts enter it linearly.
            rows = centre + (rows - centre) * safe_sqrt(counts)
        return self._estimate(rows) * (rows.shape[1] / moments.nobs)

    def _estimate(self, rows: Array) -> jax.Array:
        matrix = jnp.asarray(self.estimator.estimate(rows.T))
        if matrix.shape != (len(rows), len(rows)):
            raise InputError(
                f"cov.estimate(g) must return shape {(len(rows), len(rows))}; got {matrix.shape}."
            )
        return matrix

    def describe(self) -> str:
        return f"the user's {type(self.estimator).__name__}"

    @property
    def key(self) -> str:
        return type(self.estimator).__name__

    def caution_for_draws(self, lists_rows: bool, keeps_neighbours: bool) -> str | None:
        caution = (
            "Your cov was given each row times the root of its count, in the original order. That "
            "is a draw's own S only if it treats rows as independent; otherwise use the "
            "percentile intervals."
        )
        return None if lists_rows else caution

    @property
    def _support(self) -> Support:
        return Support("your own cov", Cov, (Cov.COUNTS, Cov.CHI_SQUARED, Cov.ORDERED, *ANY_DRAWS))


def covariance_of(cov: Covariance | UsersCovariance) -> Covariance:
    """What a model's ``cov=`` stands for."""
    if isinstance(cov, Covariance):
        # A subclass that overrides `estimate` alone is the user's estimator, not its parent.
        owner = next(c for c in type(cov).__mro__ if {"estimate", "long_run"} & vars(c).keys())
        if "long_run" in vars(owner):
            return cov
    if isinstance(cov, type) or not callable(getattr(cov, "estimate", None)):
        raise InputError(
            "cov must be gj.Robust(), gj.HAC(), gj.EWC(), gj.Cluster(groups), gj.Homoskedastic(), "
            f"gj.KnownOmega(omega), or an object with a method estimate(g); got {cov!r}."
        )
    return Custom(cast(UsersCovariance, cov))
