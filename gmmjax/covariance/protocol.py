"""What the estimators ask of a covariance, and the adapter for a user's own."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array, is_traced, safe_sqrt
from gmmjax.base.errors import InputError
from gmmjax.inputs.columns import to_numbers
from gmmjax.moments.blocks import Block
from gmmjax.moments.kernel import Kernel


class At(NamedTuple):
    """Where S is wanted."""

    kernel: Kernel
    x: Array
    mean: Array
    bandwidth: Array | float | None = None  # held fixed if given

    def rows(self, block: Block, center: bool) -> Array:
        return self.kernel.contributions(self.x, block, self.mean if center else None)


class Covariance:
    """The base of the built-in covariances."""

    # Whether S is a mean over rows, so that the parts of a large sample can be taken apart.
    averages: ClassVar[bool] = False
    # Whether S needs more of a resample than its counts.
    reads_draw: ClassVar[bool] = True

    @property
    def rule(self) -> "Covariance":
        """What a compiled pass needs of this: equal rules share it."""
        return self

    def long_run(self, at: At) -> Array:
        raise NotImplementedError

    def bandwidth_at(self, at: At) -> Array | float | None:
        """The bandwidth that `long_run` would use; None if there is none."""
        return None

    def describe(self) -> str:
        raise NotImplementedError


def moment_cov(cov: Covariance, at: At) -> Array:
    """S, symmetric to the last bit, with any simulation noise."""
    matrix = cov.long_run(at)
    return jnp.asarray((matrix + matrix.T) * (at.kernel.inflation / 2))


def of_matrix(cov: Covariance, g: ArrayLike) -> Array:
    """S for an (n, l) matrix of moments."""
    rows = jnp.asarray(to_numbers("g", g))
    if rows.ndim != 2 or len(rows) < 2:
        raise InputError(f"g must have shape (n, l), a row for each observation; got {rows.shape}.")
    if not is_traced(rows) and not jnp.isfinite(rows).all():
        row = jnp.argmin(jnp.isfinite(rows).all(axis=1))
        raise InputError(f"g is not finite in row {row}. Drop or fill such rows first.")
    return _of_rows(cov, rows)


@jax.jit(static_argnums=0)
def _of_rows(cov: Covariance, rows: Array) -> Array:
    return moment_cov(cov, At(Kernel.of_matrix(rows.T), jnp.zeros(0), rows.mean(axis=0)))


def centring(center: bool) -> str:
    return "centred" if center else "not centred"


class UsersCovariance(Protocol):
    def estimate(self, g: Array) -> ArrayLike: ...


@dataclass(frozen=True, eq=False)
class Custom(Covariance):
    """Any object with ``estimate(g)``, from an (n, l) matrix to (l, l), in pure JAX."""

    estimator: UsersCovariance
    rows: int | None = None  # of the sample: the estimator never sees padding

    def long_run(self, at: At) -> Array:
        kernel, draw = at.kernel, at.kernel.dependence.draw
        rows = at.rows(kernel.block, center=False)
        if draw is not None and draw.order is not None:
            rows = rows[:, draw.order]
        else:
            # S is quadratic in g, so counts enter it linearly.
            rows = (rows * safe_sqrt(kernel.block.counts))[:, : self.rows]
        matrix = jnp.asarray(self.estimator.estimate(rows.T))
        if matrix.shape != (len(rows), len(rows)):
            raise InputError(
                f"cov.estimate(g) must return shape {(len(rows), len(rows))}; got {matrix.shape}."
            )
        return matrix * (rows.shape[1] / kernel.nobs)

    def describe(self) -> str:
        return f"the user's {type(self.estimator).__name__}"
