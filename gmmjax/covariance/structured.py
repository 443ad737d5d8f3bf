"""S from a stated structure of the residuals' covariance."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gmmjax.base.arrays import Array, array_module, void_unless
from gmmjax.base.errors import InputError
from gmmjax.base.linalg import is_semidefinite, solve_lower
from gmmjax.base.memory import require_memory
from gmmjax.base.support import Cov, Form, Need, Support
from gmmjax.covariance.protocol import ANY_DRAWS, USUAL, Covariance, MomentsAt, S, Schemes
from gmmjax.inputs.matrices import checked_symmetric, is_symmetric
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature
from gmmjax.sums.lanes import with_lanes_last
from gmmjax.sums.reductions import gram

_RESIDUALS = Need(
    Form.RESIDUALS,
    "it must know the residuals. Write the moments as gj.Instrumented, or use gj.Robust(), "
    "gj.HAC() or gj.Cluster(groups).",
)


@dataclass(frozen=True)
class Homoskedastic(Covariance):
    """S = (U'U / n) ⊗ (Z'Z / n) for the residuals U of ``Instrumented`` moments.

    Two steps then give 2SLS and Sargan's test for one residual, and 3SLS for several.

    With ``obs_weights`` w they do not give weighted 2SLS. The weights are sampling weights, so the
    errors still have one variance, and S = (Σ wᵢuᵢuᵢ' / n) ⊗ (Σ wᵢ²zᵢzᵢ' / n). Weighted 2SLS has
    Σ wᵢzᵢzᵢ' there, as if the variances were 1/wᵢ. For its estimate use ``method="one-step"``.

    Examples
    --------
    >>> two_stage = gj.GMM(gj.models.linear_iv("y", ["x"], ["z"]), cov=gj.Homoskedastic())
    """

    reads_draw: ClassVar[bool] = False

    def long_run(self, at: MomentsAt) -> Array:
        moments = at.moments
        variance = moments.total(lambda block: gram(moments.values(at.x, block), block.mass))
        whole = _kron(moments.per_row(variance), moments.instrument_moments(weight_power=2))
        return moments.chosen(moments.chosen(whole).mT)

    def from_shared_rows(self, at: MomentsAt) -> Array:
        return self.long_run(at)

    def default_scheme(self, schemes: Schemes[S]) -> S:
        return schemes["Rows"]()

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

    def prepared(self, spec: MomentSpec, signature: Signature, weighted: bool) -> Covariance:
        if len(spec.parts["moments"].names("u")) > 1:
            raise InputError(
                "KnownOmega is for one residual. For several, use gj.Homoskedastic() or "
                "gj.Robust()."
            )
        if len(self.omega) != spec.rows:
            raise InputError(
                f"omega has {len(self.omega)} rows and the data have {spec.rows}. They must match."
            )
        return self

    def omega_root(self) -> Array:
        """Ω's Cholesky factor, or its diagonal as it is."""
        if self.omega.ndim == 1:
            return self.omega
        return array_module(self.omega).linalg.cholesky(self.omega)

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

    def long_run(self, at: MomentsAt) -> Array:
        moments, block, root = at.moments, at.moments.block, at.moments.dependence.omega
        assert root is not None and block.instruments is not None
        u, z = moments.values(at.x, block), block.instruments * block.weights[..., None, :]
        if root.ndim == block.counts.ndim:
            variance, spread = gram(u, block.counts / root), gram(z, block.counts * root)
        else:
            root = root.reshape(root.shape[-2:])
            u, z = u[..., : len(root)], z[..., : len(root)]
            whitened = solve_lower(root, u.reshape(-1, len(root)).T).T.reshape(u.shape)
            variance, spread = gram(whitened), gram(z @ root)
        return _kron(moments.per_row(variance), moments.per_row(spread))


def _kron(a: Array, b: Array) -> Array:
    product = a[..., :, None, :, None] * b[..., None, :, None, :]
    return product.reshape(*product.shape[:-4], *[a.shape[-1] * b.shape[-1]] * 2)


@dataclass(frozen=True)
class Given(Covariance):
    """The covariance that comes with the targets of a minimum-distance problem."""

    def long_run(self, at: MomentsAt) -> Array:
        given = at.moments.dependence.omega
        assert given is not None
        cov = with_lanes_last(lambda v: void_unless(is_symmetric(v) & is_semidefinite(v), v), given)
        # The targets' noise does not depend on θ, so stacked derivatives have no variance.
        more = (0, at.mean.shape[-1] - at.moments.size)
        return array_module(cov).pad(cov, [(0, 0)] * (cov.ndim - 2) + [more, more])

    def default_scheme(self, schemes: Schemes[S]) -> S:
        return schemes["NormalTargets"]()

    def describe(self) -> str:
        return "the given covariance of the targets"

    @property
    def _support(self) -> Support:
        return Support("gj.MinimumDistance", Cov, (Cov.CHI_SQUARED,))
