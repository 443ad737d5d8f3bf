"""S for serially correlated moments."""

import copy
import math
import numbers
from collections.abc import Callable, Hashable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array, array_module, safe_divide
from gmmjax.base.errors import InputError, require_choice, require_count, require_flag
from gmmjax.base.linalg import inverse, orthonormalize
from gmmjax.base.memory import require_memory
from gmmjax.base.random import circular_blocks
from gmmjax.base.support import Cov, Support
from gmmjax.covariance.independent import Robust
from gmmjax.covariance.lag_windows import WINDOWS, andrews, by_series, newey_west
from gmmjax.covariance.periods import cell_presence, cell_sums, read_cells
from gmmjax.covariance.protocol import (
    BREAKS_DEPENDENCE,
    INDEFINITE,
    USUAL,
    Covariance,
    Labels,
    MomentsAt,
    S,
    Schemes,
    centring,
    of_matrix,
)
from gmmjax.covariance.replayed import RowOrder
from gmmjax.inputs.table import Table
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature
from gmmjax.sums.lanes import with_lanes_last
from gmmjax.sums.reductions import gram, inner, symmetric_inner
from gmmjax.sums.sample_moments import SampleMoments

# Beyond this many lags the FFT is quicker, to compile and to run, than shifted sums.
_DIRECT_LAGS = 24
# With this many cells for each row, check that as many copies of them as the FFT takes will fit.
_SPARSE, _COPIES = 4, 10


@dataclass(frozen=True)
class HAC(Covariance):
    """The heteroskedasticity and autocorrelation consistent S = Σₛ Σₜ k(|s - t| / b) gₛgₜ' / n.

    Without ``time`` the rows are one series in time order. With it they may come in any order.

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
    time
        The column, or the pandas index, that holds the periods, read as in `add_lags`. The moments
        are summed within each period, and the kernel runs over periods; one with no row is a gap.
        On a panel this is Driscoll and Kraay's (1998) S, which lets units move together and needs
        many periods.
    by
        With ``time``, the column that names the units of a panel. The kernel then runs over each
        unit's own periods, and units are independent.

    Examples
    --------
    >>> g = np.array([[1.0], [2.0], [-1.0], [-2.0]])
    >>> print(gj.HAC(lags=1).estimate(g))
    [[3.]]
    >>> pooled, within = gj.HAC(lags=4, time="date"), gj.HAC(lags=4, time="date", by="country")
    """

    lags: int | None = None
    _: KW_ONLY
    kernel: str = "bartlett"
    bandwidth: float | str | None = None
    prewhite: bool = False
    center: bool = True
    time: Hashable | None = None
    by: Hashable | None = None
    # With `time`, the number of series and their length, which `prepared` takes from the data.
    _grid: tuple[int, int] | None = field(default=None, init=False, repr=False)
    has_bandwidth: ClassVar[bool] = True
    resampled_units: ClassVar[str] = "circular blocks as long as the bandwidth"

    def __post_init__(self) -> None:
        require_choice("kernel", self.kernel, WINDOWS)
        require_flag("prewhite", self.prewhite)
        require_flag("center", self.center)
        if not all(isinstance(key, str | int | None) for key in (self.time, self.by)):
            raise InputError(
                "time and by must each be one key of the data. Put the periods and the units into "
                "the data, and pass their keys."
            )
        if self.by is not None and self.time in (None, self.by):
            raise InputError(
                "HAC's by= names the units, and needs time= to name another column with the "
                "periods. To allow any dependence within a unit, use gj.Cluster(unit)."
            )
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
        if self.time is not None:
            raise InputError(
                "estimate(g) cannot be combined with gj.HAC(time=): g holds no periods. Read "
                "fit.moment_cov instead."
            )
        if np.ndim(g) == 2:
            self._require_rows(np.shape(g)[0])
        return of_matrix(self, g)

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return tuple(key for key in (self.by, self.time) if key is not None)

    def read_labels(self, table: Table) -> Labels:
        return Labels(()) if self.time is None else read_cells(table, self.time, self.by)

    def prepared(self, spec: MomentSpec, signature: Signature, weighted: bool) -> Covariance:
        if signature.grid is None:
            self._require_rows(spec.rows)
            return self
        series, length = signature.grid
        if self.by is None:
            self._require_rows(length, "periods")
        if series * length > _SPARSE * spec.rows:
            size = _COPIES * 8 * len(spec.names) * series * length
            remedy = "Number the periods consecutively, or use gj.Cluster(unit)."
            require_memory(size, f"HAC over {series:,} series of {length:,} periods", remedy)
        ready = copy.copy(self)
        object.__setattr__(ready, "_grid", signature.grid)
        return ready

    def _require_rows(self, rows: int, what: str = "observations") -> None:
        if (self._fixed_bandwidth or 0) > rows or self.lags == rows:
            given = f"bandwidth={self.bandwidth}" if self.lags is None else f"lags={self.lags}"
            raise InputError(
                f"HAC has {given}, but there are only {rows} {what}. Use lags from 0 to "
                f"{rows - 1}, usually far fewer, or let gj.HAC() choose."
            )

    @property
    def reads_one_series(self) -> bool:
        return self.time is None and self.lags != 0

    @property
    def _series_count(self) -> int:
        return 1 if self._grid is None else self._grid[0]

    @property
    def _fixed_bandwidth(self) -> float | None:
        if self.lags is not None:
            return self.lags + (0.0 if self.kernel == "truncated" else 1.0)
        return None if isinstance(self.bandwidth, str | None) else float(self.bandwidth)

    def bandwidth_at(self, at: MomentsAt) -> Array | float:
        if self._fixed_bandwidth is not None:
            return self._fixed_bandwidth
        if at.bandwidth is not None:
            return at.bandwidth
        if at.reweighted and self._grid is None:
            return np.nan
        if (sampling := at.moments.formula.sampling) and sampling.resampling:
            return self._chosen(_standardised_data(at), at.moments.present, at.moments.nobs)
        rows, present = self._series(at)
        count = at.moments.nobs if self._grid is None else (present**2).sum(-1)
        rows, present, _ = self._innovations(rows, present, at.moments.size)
        return self._chosen(rows[..., : at.moments.size, :], present, count)

    def _chosen(self, rows: Array, present: Array, count: Array) -> Array:
        if self.bandwidth == "newey-west":
            return newey_west(WINDOWS[self.kernel], rows, count, self.prewhite, self._series_count)
        return andrews(WINDOWS[self.kernel], rows, present, self._series_count)

    def long_run(self, at: MomentsAt) -> Array:
        moments, draw = at.moments, at.moments.dependence.draw
        if at.reweighted and self._grid is None:
            # Multipliers make the rows independent.
            return Robust(center=self.center).long_run(at)
        rows, _, recolour = self._innovations(*self._series(at), moments.size)
        # Counts that are no resample serve to differentiate S. A row's count then enters its own
        # square once, and its products with other rows once.
        counts = None if draw is None or draw.resampled else moments.block.counts[..., None, :]
        fixed, columns = self._fixed_bandwidth or 0, None if self.prewhite else at.columns
        if counts is not None and self._grid is None:
            counts = counts[..., int(self.prewhite) :]
            smoothed = self._smooth(rows * counts, self.bandwidth_at(at))
            sums = symmetric_inner(rows, counts * (smoothed + (1 - counts) * rows))
        elif self.kernel == "bartlett" and fixed in range(1, _DIRECT_LAGS + 1):
            # Two rows lie together in as many windows as Bartlett's kernel gives them weight.
            windows = self._in_each_series(_window_sums, rows, int(fixed))
            sums = gram(windows, columns=columns) / fixed
        else:
            some = rows if columns is None else rows[..., :columns, :]
            smoothed = self._in_each_series(self._smooth, some, self.bandwidth_at(at))
            sums = (symmetric_inner if some is rows else inner)(rows, smoothed)
        sums = sums if recolour is None else recolour @ sums @ recolour.mT
        if counts is not None and self._grid is not None:
            own = at.rows(moments.block, self.center)
            sums = sums + inner(own * counts * (1 - counts), own)[..., :columns]
        return moments.per_row(sums)

    def _series(self, at: MomentsAt) -> tuple[Array, Array]:
        """(l, n) values in time order, and (n,) where they are observed."""
        if self._grid is None:
            return at.series(self.center)
        cells = math.prod(self._grid)
        return cell_sums(at, self.center, cells), cell_presence(at.moments, cells)

    def _in_each_series(
        self, along_time: Callable[..., Array], rows: Array, width: Array | float
    ) -> Array:
        """The function of each series on its own, so that no lag reaches into another."""
        apart = rows.reshape(*rows.shape[:-2], rows.shape[-2] * self._series_count, -1)
        found = along_time(apart, width)
        return found.reshape(*found.shape[:-2], rows.shape[-2], -1)

    def is_quadratic(self, bandwidth_given: bool) -> bool:
        return not self.prewhite and (bandwidth_given or self._fixed_bandwidth is not None)

    def resampler(self, at: MomentsAt) -> RowOrder:
        rows = at.moments.block.rows
        length = jnp.clip(jnp.round(self.bandwidth_at(at)), 1, rows - 1).astype(jnp.int32)
        return partial(circular_blocks, rows=rows, length=length)

    def _innovations(
        self, rows: Array, present: Array, size: int
    ) -> tuple[Array, Array, Array | None]:
        """The series that the kernel smooths, where it is observed, and (I - A)⁻¹."""
        if not self.prewhite:
            return rows, present, None
        xp = array_module(rows)
        apart, present = (by_series(array, self._series_count) for array in (rows, present))
        # A gap is a row of zeros, which has its innovation too. Only the ends are cut off.
        inside = (present.cumsum(-1) > 0) & (present[..., ::-1].cumsum(-1)[..., ::-1] > 0)
        paired = _end_to_end((inside[..., 1:] & inside[..., :-1]) * present.max(-1, keepdims=True))
        now, before = (
            _end_to_end(part) * (paired > 0)[..., None, :]
            for part in (apart[..., 1:], apart[..., :-1])
        )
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
        if self.by is not None and self._grid is not None:
            # However long the bandwidth, each unit is one term.
            return max(rows / max(reach, 1), min(self._grid[0], rows))
        return (rows if self._grid is None else min(self._grid[1], rows)) / max(reach, 1)

    @property
    def counts_groups(self) -> bool:
        return self.time is not None and self.by is None

    def group_count(self, moments: SampleMoments) -> Array:
        # Periods count as clusters do, if they have a row.
        assert self._grid is not None
        return cell_presence(moments, self._grid[1]).sum(-1)

    def default_scheme(self, schemes: Schemes[S]) -> S:
        return schemes["Blocks"]() if self.by is None else schemes["Clusters"](self.by)

    @property
    def independent_unit(self) -> Hashable | None:
        return self.by

    def caution_for_draws(self, lists_rows: bool, keeps_neighbours: bool) -> str | None:
        return None if keeps_neighbours or self.by is not None else BREAKS_DEPENDENCE

    @property
    def chooses_bandwidth(self) -> bool:
        return self._fixed_bandwidth is None

    def explain_too_few(self, nobs: int, moments: int) -> str | None:
        if self._grid is None or self.by is not None or self._grid[1] > moments:
            return None
        return (
            f"There are {self._grid[1]} periods and {moments} moments, and inverting S takes more "
            "periods than moments. Use fewer moments, or if the units are independent, "
            "gj.Cluster(unit) or gj.HAC(time=..., by=...)."
        )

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
        over = (
            "" if self.time is None else f" over {self.time}, with the rows of each period summed"
        )
        if self.by is not None:
            over = f" over {self.time} within each {self.by}, taken as independent"
        kernel = f"{self.kernel.title()} kernel"
        return f"HAC{over}, {kernel}, {width}{whitened}, {centring(self.center)}"

    @property
    def _support(self) -> Support:
        if self.by is not None:
            return Support(
                "gj.HAC(time=, by=)", Cov, (*USUAL, Cov.SERIAL, Cov.CLUSTER_DRAWS, Cov.MULTIPLIERS)
            )
        if self.time is not None:
            return Support("gj.HAC(time=)", Cov, (*USUAL, Cov.SERIAL, Cov.BLOCK_DRAWS))
        offers = (*USUAL, Cov.SERIAL, Cov.ORDERED, Cov.ROW_DRAWS, Cov.BLOCK_DRAWS, Cov.MULTIPLIERS)
        like_blocks = self.kernel == "bartlett" and self.center and not self.prewhite
        return Support("gj.HAC", Cov, offers + (Cov.RESAMPLING,) * like_blocks)


def _end_to_end(series: Array) -> Array:
    return series.reshape(*series.shape[:-2], -1)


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


def _standardised_data(at: MomentsAt) -> jax.Array:
    """Aggregate moments have no contributions, so their bandwidth is that of the data."""
    source = at.moments.dependence.source
    assert source is not None
    columns = (jnp.reshape(c, (len(c), -1)) for c in source.observations.columns.values())
    series = jnp.hstack(list(columns))[jnp.asarray(source.order)]
    return jnp.asarray((series - series.mean(axis=0)) * safe_divide(1.0, series.std(axis=0))).T
