"""What the rest of the package asks of a covariance."""

from collections.abc import Callable, Hashable, Mapping
from typing import ClassVar, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array, array_module, is_traced
from gmmjax.base.compilation import as_jax
from gmmjax.base.errors import InputError, warn
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.support import Cov, Support
from gmmjax.covariance.keys import key_of
from gmmjax.covariance.replayed import RowOrder, of_resamples, with_simulation_noise
from gmmjax.inputs.columns import to_codes, to_numbers
from gmmjax.inputs.frames import is_pandas
from gmmjax.inputs.order import series_caution
from gmmjax.inputs.table import Table
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import Signature
from gmmjax.sums.blocks import Block
from gmmjax.sums.sample_moments import Formula, SampleMoments

# The bootstrap schemes lie above this folder, so a covariance is handed them by their names.
S = TypeVar("S")
Schemes = Mapping[str, Callable[..., S]]


class Labels(NamedTuple):
    """A covariance's columns as arrays, which reach it as `Dependence.labels`."""

    arrays: tuple[Array, ...]  # (n,) for each column; negative or NaN where a label is missing
    coded: bool = True  # whether they can index arrays as they are
    grid: tuple[int, int] | None = None  # the numbers of units and of periods, if it reads time


class MomentsAt(NamedTuple):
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
    """An estimator of S, as a frozen dataclass of its settings.

    A new one defines `long_run`, `describe` and `_support`. All else has a default that suits an S
    which reads no column and has the usual laws.
    """

    # Whether it subtracts ḡ. A covariance that lets the user choose makes this a field.
    center = True
    # Whether a fit reports its bandwidth, and the number of its clusters.
    has_bandwidth: ClassVar[bool] = False
    clustered: ClassVar[bool] = False
    # What `resampler` draws, in the summary's words.
    resampled_units: ClassVar[str] = "rows"
    # Whether it runs a function of the user's, which is read anew at each call.
    calls_user: ClassVar[bool] = False

    # Whether S is a mean over rows, so that the parts of a large sample can be taken apart.
    averages: ClassVar[bool] = False
    # Whether S needs more of a resample than its counts.
    reads_draw: ClassVar[bool] = True

    # False if `long_run` is JAX code, which has to be compiled.
    in_numpy: ClassVar[bool] = True

    # What it needs of the data.

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The keys of the data that it reads as labels."""
        return ()

    def read_labels(self, table: Table) -> Labels:
        """By default each column labels groups, which get codes below the number of rows."""
        given = [table.leaf(table.schema.index(key)) for key in self.columns]
        labels = tuple(column if is_traced(column) else to_codes(column)[0] for column in given)
        if not is_traced(labels) and all(
            not c.size or c.ndim == 0 or c.max() < c.shape[-1] for c in labels
        ):
            return Labels(labels)
        floats = tuple(c if is_traced(c) else np.where(c < 0, np.nan, c) for c in labels)
        return Labels(floats, coded=False)

    def prepared(self, spec: MomentSpec, signature: Signature, weighted: bool) -> "Covariance":
        """Itself, ready for these moments and shapes, or an error if it cannot serve them."""
        return self

    @property
    def reads_one_series(self) -> bool:
        """Whether it takes the rows for one series in time order, which the data may belie."""
        return False

    def omega_root(self) -> Array | None:
        """An array of its own, which reaches it as `Dependence.omega`."""
        return None

    # Its sums, which are one source for NumPy and JAX.

    @property
    def rule(self) -> "Covariance":
        """What a compiled pass needs of this: equal rules share it."""
        return self

    def long_run(self, at: MomentsAt) -> Array:
        """S, (l, l)."""
        raise NotImplementedError

    def from_shared_rows(self, at: MomentsAt) -> Array | None:
        """S for many lanes at once, if it is much quicker where they share their instruments."""
        return None

    def is_quadratic(self, bandwidth_given: bool) -> bool:
        """Whether S is a quadratic form in the rows, which makes its derivative a covariance."""
        return self.in_numpy

    def bandwidth_at(self, at: MomentsAt) -> Array | float | None:
        """The bandwidth that `long_run` would use; None if there is none."""
        return None

    def resampler(self, at: MomentsAt) -> RowOrder:
        """For aggregate moments: from a key to an order of the rows that keeps their dependence."""
        raise NotImplementedError

    # Its reference laws.

    def law_terms(self, nobs: Array | int) -> Array | float | None:
        """B, if S is the mean of B independent squares, so that tests have t and F laws."""
        return None

    def effective_terms(
        self, rows: int, bandwidth: float | None, clusters: int | None
    ) -> float | None:
        """How many independent squares S is worth; at most, where the arguments are None.

        None for an S with structure, or whose own laws allow for its noise.
        """
        return None

    @property
    def counts_groups(self) -> bool:
        """Whether ``small_sample`` goes by `group_count`, and not by the number of rows."""
        return self.clustered

    def group_count(self, moments: SampleMoments) -> Array:
        raise NotImplementedError

    # Its bootstrap.

    def default_scheme(self, schemes: Schemes[S]) -> S:
        raise InputError(
            f"Models with {self._support.name} imply no bootstrap scheme. Give the scheme= that "
            "suits the data: gj.Parametric(simulate), or if this S allows it, gj.Rows(), "
            "gj.Clusters(groups), gj.Blocks() or gj.Multiplier()."
        )

    @property
    def independent_unit(self) -> Hashable | None:
        """The key of the groups that `Multiplier` must keep whole; None for single rows."""
        return None

    def caution_for_draws(self, lists_rows: bool, keeps_neighbours: bool) -> str | None:
        """What the summary must say of draws by a sampler with these traits."""
        return None

    # Its words.

    def describe(self) -> str:
        raise NotImplementedError

    @property
    def key(self) -> str:
        """What saved results know it by."""
        return key_of(self)

    @property
    def chooses_bandwidth(self) -> bool:
        return False

    def explain_too_few(self, nobs: int, moments: int) -> str | None:
        """Why S is singular, if it has too few terms of its own for so many moments."""
        return None

    def explain_not_finite(self) -> str | None:
        return None

    def explain_indefinite(self, clusters: Array | None) -> str:
        return f"{INDEFINITE}. Check cov.estimate(g), or use a built-in covariance."

    @property
    def _support(self) -> Support:
        return Support(type(self).__name__, Cov)


def needs_replays(formula: Formula, stacked: bool = False) -> bool:
    """Whether S takes the user's function on other rows or other shocks, which is JAX code."""
    if (sampling := formula.sampling) is None:
        return False
    measured = sampling.noise is not None and (stacked or not sampling.noise.by_factor)
    return measured or sampling.resampling is not None


def moment_cov(cov: Covariance, at: MomentsAt) -> Array:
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
    if cov.reads_one_series and is_pandas(g):
        remedy = "Sort a series by time. For a panel, fit a model with gj.HAC(time=...)."
        table = Table(g)
        if caution := series_caution(table, range(len(table.leaves)), cov._support.name, remedy):
            warn(caution)
    if xp is not np:
        return jax.jit(_of_rows, static_argnums=0)(cov, rows)
    if not np.isfinite(rows).all():
        row = np.argmin(np.isfinite(rows).all(axis=1))
        raise InputError(f"g is not finite in row {row}. Drop or fill such rows first.")
    return as_jax(_of_rows(cov, rows))


def _of_rows(cov: Covariance, rows: Array) -> Array:
    moments = SampleMoments.of_matrix(rows.T)
    return moment_cov(cov, MomentsAt(moments, moments.theta, rows.mean(axis=0)))


# What every estimator of S from the rows' contributions supports.
USUAL = (Cov.COUNTS, Cov.DROPPING, Cov.CHI_SQUARED)
INDEFINITE = "The covariance S of the moments is not positive definite"
BREAKS_DEPENDENCE = "This scheme breaks the dependence that the model's covariance allows for."
ANY_DRAWS = (Cov.ROW_DRAWS, Cov.BLOCK_DRAWS, Cov.CLUSTER_DRAWS, Cov.MULTIPLIERS)


def centring(center: bool) -> str:
    return "centred" if center else "not centred"
