"""What the estimators ask of a covariance, and the adapter for a user's own."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array, array_module, epsilon, is_traced, safe_sqrt, working_dtype
from gmmjax.base.compilation import as_jax
from gmmjax.base.errors import InputError
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.support import Cov, Support
from gmmjax.covariance.replayed import Drawing, of_resamples, with_simulation_noise
from gmmjax.graphs.recording import Recording
from gmmjax.inputs.columns import to_numbers
from gmmjax.sums.blocks import Block
from gmmjax.sums.sample_moments import Formula, SampleMoments


class At(NamedTuple):
    """Where S is wanted: a sample's moments at x."""

    moments: SampleMoments
    x: Array  # (k,)
    mean: Array  # (l,)
    bandwidth: Array | float | None = None  # held fixed if given
    columns: int | None = None  # if only so many columns of S are wanted, the rest may be left out

    def rows(self, block: Block, center: bool) -> Array:
        """(l, n): the contributions."""
        return self.moments.contributions(self.x, block, self.mean if center else None)

    def series(self, center: bool) -> tuple[Array, Array]:
        """The contributions in time order, as drawn if this is a resample, and where they count."""
        moments, draw = self.moments, self.moments.dependence.draw
        if draw is not None and draw.order is not None:
            moments = moments.reordered(self.x, draw.order)
        return self._replace(moments=moments).rows(moments.block, center), moments.present

    @property
    def reweighted(self) -> bool:
        """Whether this is a resample whose rows have counts but no order."""
        draw = self.moments.dependence.draw
        return draw is not None and draw.resampled and draw.order is None


class Covariance:
    """The base of the built-in covariances. Their sums are one source for NumPy and JAX."""

    # Whether S is a mean over rows, so that the parts of a large sample can be taken apart.
    averages: ClassVar[bool] = False
    # Whether S needs more of a resample than its counts.
    reads_draw: ClassVar[bool] = True

    # False if `long_run` is JAX code, which has to be compiled.
    in_numpy: ClassVar[bool] = True

    @property
    def rule(self) -> "Covariance":
        """What a compiled pass needs of this: equal rules share it."""
        return self

    def long_run(self, at: At) -> Array:
        """S, (l, l)."""
        raise NotImplementedError

    def from_shared_rows(self, at: At) -> Array | None:
        """S for many lanes at once, if it is much quicker where they share their instruments."""
        return None

    def is_quadratic(self, bandwidth_given: bool) -> bool:
        """Whether S is a quadratic form in the rows, which makes its derivative a covariance."""
        return self.in_numpy

    def bandwidth_at(self, at: At) -> Array | float | None:
        """The bandwidth that `long_run` would use; None if there is none."""
        return None

    def resampler(self, at: At) -> Drawing:
        """For aggregate moments: from a key to an order of the rows that keeps their dependence."""
        raise NotImplementedError

    def describe(self) -> str:
        raise NotImplementedError

    @property
    def _support(self) -> Support:
        return Support(type(self).__name__, Cov)


def needs_replays(formula: Formula, stacked: bool = False) -> bool:
    """Whether S takes the user's function on other rows or other shocks, which is JAX code."""
    if (sampling := formula.sampling) is None:
        return False
    measured = sampling.noise is not None and (stacked or not sampling.noise.by_factor)
    return measured or sampling.resampling is not None


def moment_cov(cov: Covariance, at: At) -> Array:
    """S, symmetric to the last bit, with any simulation noise."""
    moments, sampling = at.moments, at.moments.formula.sampling
    stacked = at.mean.shape[-1] > moments.size
    if sampling is not None and sampling.resampling is not None:
        matrix: Array = of_resamples(moments, at.x, stacked, cov.resampler(at))
    else:
        matrix = cov.long_run(at)
    if sampling is not None and sampling.noise is not None:
        matrix = with_simulation_noise(matrix, moments, at.x, stacked)
    return (matrix + matrix.mT) / 2


@full_precision()
def of_matrix(cov: Covariance, g: ArrayLike) -> Array:
    """S for an (n, l) matrix of moments."""
    rows = to_numbers("g", g)
    xp = array_module(rows)
    rows = xp.asarray(rows)
    if rows.ndim != 2 or len(rows) < 2:
        raise InputError(f"g must have shape (n, l), a row for each observation; got {rows.shape}.")
    if xp is not np:
        return jax.jit(_of_rows, static_argnums=0)(cov, rows)
    if not np.isfinite(rows).all():
        row = np.argmin(np.isfinite(rows).all(axis=1))
        raise InputError(f"g is not finite in row {row}. Drop or fill such rows first.")
    return as_jax(_of_rows(cov, rows))


def _of_rows(cov: Covariance, rows: Array) -> Array:
    moments = SampleMoments.of_matrix(rows.T)
    return moment_cov(cov, At(moments, moments.theta, rows.mean(axis=0)))


# What every estimator of S from the rows' contributions supports.
USUAL = (Cov.COUNTS, Cov.DROPPING, Cov.CHI_SQUARED)
ANY_DRAWS = (Cov.ROW_DRAWS, Cov.CLUSTER_DRAWS, Cov.MULTIPLIERS)


def centring(center: bool) -> str:
    return "centred" if center else "not centred"


class UsersCovariance(Protocol):
    def estimate(self, g: Array) -> ArrayLike: ...


@dataclass(frozen=True)
class Custom(Covariance):
    """Any object with ``estimate(g)``, from an (n, l) matrix to (l, l), in pure JAX."""

    in_numpy: ClassVar[bool] = False
    estimator: UsersCovariance = field(compare=False)
    rows: int | None = None  # of the sample: the estimator never sees padding
    masked: bool = False  # whether some rows may have the weight zero
    computes: Hashable = None  # equal for estimators that do the same at this moment

    @classmethod
    def read(cls, estimator: UsersCovariance, rows: int, moments: int, masked: bool) -> "Custom":
        like = jax.ShapeDtypeStruct((rows, moments), working_dtype())
        now = Recording.of(lambda g: jnp.asarray(estimator.estimate(g)), like)
        if is_traced(now):
            return cls(estimator, rows, masked, object())
        values = (np.asarray(constant).tobytes() for constant in now.constants)
        return cls(estimator, rows, masked, (now.trace, hashlib.sha256(b"".join(values)).digest()))

    def long_run(self, at: At) -> Array:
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
    def _support(self) -> Support:
        return Support("your own cov", Cov, (Cov.COUNTS, Cov.CHI_SQUARED, Cov.ORDERED, *ANY_DRAWS))
