"""S from a stated structure of the residuals' covariance."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, is_traced, void_unless
from gmmjax.base.errors import InputError
from gmmjax.base.linalg import whiten
from gmmjax.base.memory import require_memory
from gmmjax.base.support import Cov, Form, Need, Support
from gmmjax.covariance.protocol import ANY_DRAWS, USUAL, At, Covariance
from gmmjax.inputs.matrices import checked_symmetric, is_symmetric
from gmmjax.sums.blocks import Block, scaled
from gmmjax.sums.reductions import symmetric_inner

_RESIDUALS = Need(
    Form.RESIDUALS,
    "it must know the residuals. Write the moments as gj.Instrumented, or use gj.Robust(), "
    "gj.HAC() or gj.Cluster(groups).",
)


@dataclass(frozen=True)
class Homoskedastic(Covariance):
    """S = (U'U / n) ⊗ (Z'Z / n) for the residuals U of ``Instrumented`` moments.

    Two steps then give 2SLS and Sargan's test for one residual, and 3SLS for several.

    Examples
    --------
    >>> two_stage = gj.GMM(gj.models.linear_iv("y", ["x"], ["z"]), cov=gj.Homoskedastic())
    """

    reads_draw: ClassVar[bool] = False

    def long_run(self, at: At) -> Array:
        moments = at.moments

        def gram(block: Block) -> Array:
            residuals = moments.values(at.x, block)
            return symmetric_inner(scaled(residuals, block.weights, block.counts), residuals)

        whole = jnp.kron(
            moments.total(gram) / moments.nobs, moments.instrument_moments(weight_power=2)
        )
        return moments.chosen(moments.chosen(whole).T)

    def describe(self) -> str:
        return "homoskedastic"

    @property
    def _support(self) -> Support:
        return Support("gj.Homoskedastic", Cov, (*USUAL, *ANY_DRAWS, Cov.ORDERED), (_RESIDUALS,))


@dataclass(frozen=True, eq=False)
class KnownOmega(Covariance):
    """For one residual u with covariance σ²Ω: S = s²·Z'ΩZ / n, with s² = u'Ω⁻¹u / n.

    ``omega`` is the positive definite (n, n) matrix, or its diagonal (n,).

    Examples
    --------
    >>> variances = gj.KnownOmega(np.linspace(1.0, 4.0, 100))
    """

    omega: Array

    def __post_init__(self) -> None:
        shape = np.shape(self.omega)
        if len(shape) not in (1, 2) or shape[0] != shape[-1]:
            raise InputError(
                f"omega must have shape (n, n), or (n,) for its diagonal; got {shape}."
            )
        if len(shape) == 2:
            # Ω, its factor, and the working copies that checking them takes.
            size = 5 * 8 * shape[0] ** 2
            require_memory(
                size, f"An omega of shape {shape}", "If it is diagonal, pass the diagonal."
            )
        omega = checked_symmetric(self.omega, "omega", definite=True)
        object.__setattr__(self, "omega", omega)

    def root(self) -> Array:
        """Ω's Cholesky factor, or its diagonal as it is."""
        if self.omega.ndim == 1:
            return self.omega
        return (jnp if is_traced(self.omega) else np).linalg.cholesky(self.omega)

    @property
    def rule(self) -> Covariance:
        return _OfOmega()

    def describe(self) -> str:
        return "from the known covariance of the residuals, up to scale"

    @property
    def _support(self) -> Support:
        if self.omega.ndim == 1:
            return Support("gj.KnownOmega", Cov, (*USUAL, *ANY_DRAWS, Cov.ORDERED), (_RESIDUALS,))
        return Support("gj.KnownOmega with a full omega", Cov, (Cov.CHI_SQUARED,), (_RESIDUALS,))


@dataclass(frozen=True)
class _OfOmega(Covariance):
    """`KnownOmega` without its array, which reaches a pass as an input."""

    reads_draw: ClassVar[bool] = False

    def long_run(self, at: At) -> Array:
        moments, block, root = at.moments, at.moments.block, at.moments.dependence.omega
        assert root is not None and block.instruments is not None
        u, z = moments.values(at.x, block), block.instruments * block.weights
        if root.ndim == 1:
            variance = symmetric_inner(u / root * block.counts, u)
            spread = symmetric_inner(z * root * block.counts, z)
        else:
            u, z = u[:, : len(root)], z[:, : len(root)]
            whitener = jax.scipy.linalg.solve_triangular(root, u.T, lower=True).T
            variance, spread = (
                symmetric_inner(whitener, whitener),
                symmetric_inner(z @ root, z @ root),
            )
        return jnp.kron(variance, spread) / moments.nobs**2


@dataclass(frozen=True)
class Given(Covariance):
    """The covariance that comes with the targets of a minimum-distance problem."""

    def long_run(self, at: At) -> Array:
        given = at.moments.dependence.omega
        assert given is not None
        cov = void_unless(is_symmetric(given) & whiten(given)[1], given)
        # The targets' noise does not depend on θ, so stacked derivatives have no variance.
        return jnp.pad(cov, (0, len(at.mean) - at.moments.size))

    def describe(self) -> str:
        return "the given covariance of the targets"

    @property
    def _support(self) -> Support:
        return Support("gj.MinimumDistance", Cov, (Cov.CHI_SQUARED,))
