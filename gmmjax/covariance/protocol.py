"""What the estimators ask of a covariance, and the adapter for a user's own."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from gmmjax.base.arrays import is_traced, safe_sqrt
from gmmjax.base.errors import InputError
from gmmjax.inputs.columns import to_numbers
from gmmjax.moments.kernel import Block, Kernel, scaled


class At(NamedTuple):
    """Where S is wanted."""

    kernel: Kernel
    theta: Any
    mean: jax.Array
    bandwidth: Any = None  # held fixed if given

    def rows(self, block: Block, center: bool) -> jax.Array:
        return self.kernel.contributions(self.theta, block, self.mean if center else None)


class Covariance:
    """The base of the built-in covariances."""

    def long_run(self, at: At) -> jax.Array:
        raise NotImplementedError

    def bandwidth_at(self, at: At) -> Any:
        """The bandwidth that `long_run` would use; None if there is none."""
        return None

    def describe(self) -> str:
        raise NotImplementedError


def moment_cov(cov: Covariance, at: At) -> jax.Array:
    """S, symmetric to the last bit, with any simulation noise."""
    matrix = cov.long_run(at)
    chex.assert_shape(matrix, (len(at.mean), len(at.mean)))
    return jnp.asarray((matrix + matrix.T) * (at.kernel.inflation / 2))


def of_matrix(cov: Covariance, g: Any) -> jax.Array:
    """S for an (n, l) matrix of moments."""
    rows = jnp.asarray(to_numbers("g", g))
    if rows.ndim != 2 or len(rows) < 2:
        raise InputError(f"g must have shape (n, l), a row for each observation; got {rows.shape}.")
    if not is_traced(rows) and not jnp.isfinite(rows).all():
        row = jnp.argmin(jnp.isfinite(rows).all(axis=1))
        raise InputError(f"g is not finite in row {row}. Drop or fill such rows first.")
    return _of_rows(cov, rows)


@jax.jit(static_argnums=0)
def _of_rows(cov: Covariance, rows: jax.Array) -> jax.Array:
    return moment_cov(cov, At(Kernel.of_matrix(rows.T), None, rows.mean(axis=0)))


def centring(center: bool) -> str:
    return "centred" if center else "not centred"


@dataclass(frozen=True, eq=False)
class Custom(Covariance):
    """Any object with ``estimate(g)``, from an (n, l) matrix to (l, l), in pure JAX."""

    estimator: Any

    def long_run(self, at: At) -> jax.Array:
        kernel, block = at.kernel, at.kernel.whole()
        rows = at.rows(block, center=False)
        if kernel.draw is not None and kernel.draw.order is not None:
            rows = rows[:, kernel.draw.order]
        elif block.counts is not None:
            # S is quadratic in g, so counts enter it linearly.
            rows = scaled(rows, safe_sqrt(block.counts))
        matrix = jnp.asarray(self.estimator.estimate(rows.T))
        if matrix.shape != (len(rows), len(rows)):
            raise InputError(
                f"cov.estimate(g) must return shape {(len(rows), len(rows))}; got {matrix.shape}."
            )
        return matrix * (rows.shape[1] / kernel.nobs)

    def describe(self) -> str:
        return f"the user's {type(self.estimator).__name__}"
