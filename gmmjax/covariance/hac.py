"""S for serially correlated moments."""

import math
import numbers
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array, array_module, safe_divide, scaled
from gmmjax.base.errors import InputError, require_choice, require_count, require_flag
from gmmjax.base.linalg import inverse, orthonormalize
from gmmjax.base.random import circular_blocks
from gmmjax.base.support import Cov, Support
from gmmjax.covariance.independent import Robust
from gmmjax.covariance.lag_windows import WINDOWS, andrews, newey_west
from gmmjax.covariance.protocol import (
    BREAKS_DEPENDENCE,
    INDEFINITE,
    USUAL,
    At,
    Covariance,
    S,
    Schemes,
    centring,
    of_matrix,
)
from gmmjax.covariance.replayed import Drawing
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature
from gmmjax.sums.lanes import with_lanes_last
from gmmjax.sums.reductions import gram, inner, symmetric_inner

# Beyond this many lags the FFT is quicker, to compile and to run, than shifted sums.
_DIRECT_LAGS = 24


@dataclass(frozen=True)
class HAC(Covariance):
    """The heteroskedasticity and autocorrelation consistent S = Σₛ Σₜ k(|s - t| / b) gₛgₜ' / n.

    Parameters
    ----------
    lags
        L, the number of lags that are summed: b = L + 1, as in Newey and West (1987), or b = L for
        the truncated kernel. The quadratic-spectral kernel gives every lag some weight.
    kernel
        ``"bartlett"``, ``"parzen"``, ``"quadratic-spectral"``, ``"tukey-hanning"`` or
        ``"truncated"``. The last two can give an S that is not positive definite, and the last
        includes lag b.
    bandwidth
        b, or the rule that chooses it for each S: ``"andrews"`` (1991; the default without
        ``lags``) or ``"newey-west"`` (1994).
    prewhite
        Apply the kernel to the residuals of a VAR(1), and recolour (Andrews and Monahan 1992).
    center
        Subtract ḡ first.

    Examples
    --------
    >>> g = np.array([[1.0], [2.0], [-1.0], [-2.0]])
    >>> print(gj.HAC(lags=1).estimate(g))
    [[3.]]
    """

    lags: int | None = None
    _: KW_ONLY
    kernel: str = "bartlett"
    bandwidth: float | str | None = None
    prewhite: bool = False
    center: bool = True
    has_bandwidth: ClassVar[bool] = True
    resampled_units: ClassVar[str] = "circular blocks as long as the bandwidth"

    def __post_init__(self) -> None:
        require_choice("kernel", self.kernel, WINDOWS)
        require_flag("prewhite", self.prewhite)
        require_flag("center", self.center)
        if self.lags is not None:
            require_count("lags", self.lags, least=0)
            if self.bandwidth is not None:
                raise InputError(
                    "Give HAC lags or bandwidth, not both: lags=L means bandwidth=L + 1."
                )
        elif isinstance(self.bandwidth, numbers.Real):
            if not 0 < self.bandwidth < math.inf:
                raise InputError(f"bandwidth must be positive and finite; got {self.bandwidth}.")
        elif self.bandwidth is not None:
            require_choice("bandwidth", self.bandwidth, ("andrews", "newey-west"))
        if self.bandwidth == "newey-west" and WINDOWS[self.kernel].pilot_rate is None:
            raise InputError(
                f'The "newey-west" bandwidth has no rule for the {self.kernel} kernel. Use '
                '"andrews" or a number, or the "bartlett", "parzen" or "quadratic-spectral" kernel.'
            )

    def estimate(self, g: ArrayLike) -> Array:
        """S, of shape (l, l), for the (n, l) matrix of moments ``g``, in time order."""
        if np.ndim(g) == 2:
            self._require_rows(np.shape(g)[0])
        return of_matrix(self, g)

    def prepared(self, spec: MomentSpec, signature: Signature, weighted: bool) -> Covariance:
        self._require_rows(spec.rows)
        return self

    def _require_rows(self, rows: int) -> None:
        if (self._fixed_bandwidth or 0) > rows or self.lags == rows:
            given = f"bandwidth={self.bandwidth}" if self.lags is None else f"lags={self.lags}"
            raise InputError(
                f"HAC has {given}, but there are only {rows} observations. Use lags from 0 to "
                f"{rows - 1}, usually far fewer, or let gj.HAC() choose."
            )

    @property
    def _fixed_bandwidth(self) -> float | None:
        if self.lags is not None:
            return self.lags + (0.0 if self.kernel == "truncated" else 1.0)
        return None if isinstance(self.bandwidth, str | None) else float(self.bandwidth)

    def bandwidth_at(self, at: At) -> Array | float:
        if self._fixed_bandwidth is not None:
            return self._fixed_bandwidth
        if at.bandwidth is not None:
            return at.bandwidth
        if at.reweighted:
            return np.nan
        if (sampling := at.moments.formula.sampling) and sampling.resampling:
            return self._chosen(_standardised_data(at), at.moments.present, at.moments.nobs)
        rows, present, _ = self._innovations(at)
        return self._chosen(rows[..., : at.moments.size, :], present, at.moments.nobs)

    def _chosen(self, rows: Array, present: Array, nobs: Array) -> Array:
        if self.bandwidth == "newey-west":
            return newey_west(WINDOWS[self.kernel], rows, nobs, self.prewhite)
        return andrews(WINDOWS[self.kernel], rows, present)

    def long_run(self, at: At) -> Array:
        draw = at.moments.dependence.draw
        if at.reweighted:
            # Multipliers make the rows independent.
            return Robust(center=self.center).long_run(at)
        rows, _, recolour = self._innovations(at)
        plain = draw is None or draw.resampled
        counts = None if plain else at.moments.block.counts[..., None, int(self.prewhite) :]
        fixed, columns = self._fixed_bandwidth or 0, None if self.prewhite else at.columns
        if plain and self.kernel == "bartlett" and fixed in range(1, _DIRECT_LAGS + 1):
            # Two rows lie together in as many windows as Bartlett's kernel gives them weight.
            sums = gram(_window_sums(rows, int(fixed)), columns=columns) / fixed
        else:
            some = rows if columns is None else rows[..., :columns, :]
            smoothed = self._smooth(scaled(some, counts), self.bandwidth_at(at))
            if counts is not None:
                # A row's count enters its own square once, and its products with other rows once.
                smoothed = counts * (smoothed + (1 - counts) * some)
            sums = (symmetric_inner if some is rows else inner)(rows, smoothed)
        matrix = at.moments.per_row(sums)
        return matrix if recolour is None else recolour @ matrix @ recolour.mT

    def is_quadratic(self, bandwidth_given: bool) -> bool:
        return not self.prewhite and (bandwidth_given or self._fixed_bandwidth is not None)

    def resampler(self, at: At) -> Drawing:
        rows = at.moments.block.rows
        length = jnp.clip(jnp.round(self.bandwidth_at(at)), 1, rows - 1).astype(jnp.int32)
        return partial(circular_blocks, rows=rows, length=length)

    def _innovations(self, at: At) -> tuple[Array, Array, Array | None]:
        """The series that the kernel smooths, where it is observed, and (I - A)⁻¹."""
        rows, present = at.series(self.center)
        if not self.prewhite:
            return rows, present, None
        xp, size = array_module(rows), at.moments.size
        # A gap is a row of zeros, which has its innovation too. Only the ends are cut off.
        inside = (present.cumsum(-1) > 0) & (present[..., ::-1].cumsum(-1)[..., ::-1] > 0)
        paired = (inside[..., 1:] & inside[..., :-1]).astype(rows.dtype)
        now, before = (part * paired[..., None, :] for part in (rows[..., 1:], rows[..., :-1]))
        basis = with_lanes_last(orthonormalize, before[..., :size, :].mT)
        slopes = inner(now[..., :size, :], basis.vectors) @ basis.transform.mT
        # Derivatives stacked below the moments go through the moments' own filter.
        slopes = xp.kron(np.eye(rows.shape[-2] // size, dtype=rows.dtype), slopes)
        unit = np.eye(rows.shape[-2], dtype=rows.dtype)
        return now - slopes @ before, paired, inverse(unit - slopes)

    def _smooth(self, rows: Array, bandwidth: Array | float) -> Array:
        """Σₛ k(|s - t| / b) eₛ for each t."""
        xp, window, length = array_module(rows, bandwidth), WINDOWS[self.kernel], rows.shape[-1]
        fixed = self._fixed_bandwidth
        if fixed is not None and window.compact and fixed <= _DIRECT_LAGS:
            reach = int(fixed) if self.kernel == "truncated" else math.ceil(fixed) - 1
            weights = window.weight(np.arange(reach + 1) / (fixed or 1)).tolist()
            padded, total = _with_zeros(rows, reach), rows
            for lag in range(1, reach + 1):
                earlier, later = (padded[..., t : t + length] for t in (reach - lag, reach + lag))
                total = total + weights[lag] * (earlier + later)
            return total
        size = 1 << (2 * length - 2).bit_length()
        lags = xp.minimum(xp.arange(size), size - xp.arange(size)).astype(rows.dtype)
        spectrum = xp.fft.rfft(window.weight(lags / xp.asarray(bandwidth)[..., None, None])).real
        smoothed = xp.fft.irfft(xp.fft.rfft(rows, size) * spectrum, size)[..., :length]
        return smoothed.astype(rows.dtype)

    def effective_terms(self, rows: int, bandwidth: float | None, clusters: int | None) -> float:
        reach = (bandwidth or self._fixed_bandwidth or 0) * WINDOWS[self.kernel].squared
        return rows / max(reach, 1)

    def default_scheme(self, schemes: Schemes[S]) -> S:
        return schemes["Blocks"]()

    def caution_for_draws(self, lists_rows: bool, keeps_neighbours: bool) -> str | None:
        return None if keeps_neighbours else BREAKS_DEPENDENCE

    @property
    def chooses_bandwidth(self) -> bool:
        return self._fixed_bandwidth is None

    def explain_not_finite(self) -> str | None:
        advice = "If they have a unit root, use HAC without prewhitening and with fixed lags."
        return advice if self.prewhite or self.chooses_bandwidth else None

    def explain_indefinite(self, clusters: Array | None) -> str:
        if WINDOWS[self.kernel].definite:
            return super().explain_indefinite(clusters)
        return (
            f"{INDEFINITE}, which the {self.kernel} kernel allows. Use a kernel that rules it out: "
            '"bartlett", "parzen" or "quadratic-spectral".'
        )

    def describe(self) -> str:
        if self.lags is not None:
            width = f"lags={self.lags} (bandwidth {self._fixed_bandwidth:g})"
        elif self._fixed_bandwidth is not None:
            width = f"bandwidth {self.bandwidth:g}"
        else:
            width = f"{'Newey-West' if self.bandwidth == 'newey-west' else 'Andrews'} bandwidth"
        whitened = ", VAR(1) prewhitening" if self.prewhite else ""
        return f"HAC, {self.kernel.title()} kernel, {width}{whitened}, {centring(self.center)}"

    @property
    def _support(self) -> Support:
        offers = (*USUAL, Cov.SERIAL, Cov.ORDERED, Cov.ROW_DRAWS, Cov.MULTIPLIERS)
        like_blocks = self.kernel == "bartlett" and self.center and not self.prewhite
        return Support("gj.HAC", Cov, offers + (Cov.RESAMPLING,) * like_blocks)


def _with_zeros(rows: Array, count: int) -> Array:
    """With this many rows of zeros at each end."""
    xp = array_module(rows)
    zeros = xp.zeros((*rows.shape[:-1], count), rows.dtype)
    return xp.concatenate([zeros, rows, zeros], axis=-1)


def _window_sums(rows: Array, width: int) -> Array:
    """The sums over every window of this width that holds a row, in log₂(width) steps."""
    if width == 1:
        return rows
    padded = sums = _with_zeros(rows, width - 1)
    reach = 1
    for digit in f"{width:b}"[1:]:
        sums, reach = sums[..., :-reach] + sums[..., reach:], 2 * reach
        if digit == "1":
            sums, reach = sums[..., :-1] + padded[..., reach:], reach + 1
    return sums


def _standardised_data(at: At) -> jax.Array:
    """Aggregate moments have no contributions, so their bandwidth is that of the data."""
    source = at.moments.dependence.source
    assert source is not None
    columns = (jnp.reshape(c, (len(c), -1)) for c in source.observations.columns.values())
    series = jnp.hstack(list(columns))[jnp.asarray(source.order)]
    return jnp.asarray((series - series.mean(axis=0)) * safe_divide(1.0, series.std(axis=0))).T
