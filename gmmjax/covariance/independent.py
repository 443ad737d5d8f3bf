"""S for observations, or whole clusters, that are independent of one another."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import ClassVar

from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array, array_module, safe_divide, where
from gmmjax.base.errors import InputError, require_flag
from gmmjax.base.random import members_of, uniform_integers, whole_clusters
from gmmjax.base.support import Cov, Support
from gmmjax.covariance.protocol import (
    ANY_DRAWS,
    INDEFINITE,
    USUAL,
    Covariance,
    MomentsAt,
    S,
    Schemes,
    centring,
    of_matrix,
)
from gmmjax.covariance.replayed import RowOrder
from gmmjax.sums.blocks import Block
from gmmjax.sums.reductions import gram, group_count, group_inner, group_totals, weighted_inner
from gmmjax.sums.sample_moments import SampleMoments

# Beyond this many residuals, their products in every lane would take too much memory.
_FEW_RESIDUALS = 3


@dataclass(frozen=True, kw_only=True)
class Robust(Covariance):
    """The heteroskedasticity-robust S = Σ gᵢgᵢ' / n; with ``center``, of gᵢ - ḡ.

    Examples
    --------
    >>> print(gj.Robust().estimate(np.array([[1.0], [3.0]])))
    [[1.]]
    """

    center: bool = True
    averages: ClassVar[bool] = True
    reads_draw: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_flag("center", self.center)

    def estimate(self, g: ArrayLike) -> Array:
        """S, of shape (l, l), for the (n, l) matrix of moments ``g``."""
        return of_matrix(self, g)

    def long_run(self, at: MomentsAt) -> Array:
        def sums(block: Block) -> Array:
            # Rows that are left out are zero already, so equal counts need no pass of their own.
            counts = where(block.weights > 0, block.counts, 1)
            return gram(at.rows(block, self.center), counts, at.columns)

        return at.moments.per_row(at.moments.total(sums))

    def from_shared_rows(self, at: MomentsAt) -> Array | None:
        """Σ cᵢ·uᵢuᵢ' ⊗ zᵢzᵢ' about zero, moved to its centre if that cancels few digits."""
        moments, z = at.moments, at.moments.block.instruments
        assert z is not None
        q = z.shape[-2]
        if moments.formula.selection is not None or moments.size > _FEW_RESIDUALS * q:
            return None

        def of_block(block: Block) -> Array:
            z, u = block.instruments, moments.values(at.x, block)
            assert z is not None
            squares = (u * (block.weights**2 * block.counts)[:, None])[:, :, None] * u[:, None]
            return weighted_inner(z, z, squares.reshape(-1, block.rows))

        lanes, residuals = len(at.x), moments.size // q
        sums = moments.total(of_block).reshape(lanes, residuals, residuals, q, q).swapaxes(2, 3)
        mean, shift = moments.offset + at.mean, moments.offset + self.center * at.mean
        moved = (mean - shift / 2)[:, :, None] * shift[:, None]
        matrix = moments.per_row(sums.reshape(lanes, moments.size, -1)) - (moved + moved.mT)
        cancels = mean**2 + shift**2 > 100 * matrix.diagonal(axis1=1, axis2=2)
        return None if cancels.any() else matrix

    def effective_terms(self, rows: int, bandwidth: float | None, clusters: int | None) -> float:
        return rows

    def default_scheme(self, schemes: Schemes[S]) -> S:
        return schemes["Rows"]()

    def describe(self) -> str:
        return f"heteroskedasticity-robust, {centring(self.center)}"

    def resampler(self, at: MomentsAt) -> RowOrder:
        rows = at.moments.block.rows
        return partial(uniform_integers, count=rows, bound=rows)

    @property
    def _support(self) -> Support:
        offers = (*USUAL, *ANY_DRAWS, Cov.INDEPENDENT, Cov.INFLUENCE, Cov.ORDERED)
        if self.center:
            return Support("gj.Robust()", Cov, (*offers, Cov.DEFAULT, Cov.RESAMPLING))
        return Support("gj.Robust(center=False)", Cov, offers)


@dataclass(frozen=True)
class Cluster(Covariance):
    """The cluster-robust S = Σ s_c s_c' / n, where s_c sums gᵢ (less ḡ) over cluster c.

    ``groups`` is a key of the data, whose labels may be of any type. Two keys give two-way
    clusters, S_a + S_b - S_ab (Cameron, Gelbach and Miller 2011), which need not be positive
    definite; the fit then fails rather than adjust it.

    Examples
    --------
    >>> by_firm, both_ways = gj.Cluster("firm"), gj.Cluster(["firm", "year"])
    """

    groups: Hashable | Sequence[Hashable]
    _: KW_ONLY
    center: bool = True
    clustered: ClassVar[bool] = True
    resampled_units: ClassVar[str] = "clusters"

    def __post_init__(self) -> None:
        require_flag("center", self.center)
        keys = tuple(self.groups) if isinstance(self.groups, list | tuple) else (self.groups,)
        if len(keys) not in (1, 2) or not all(isinstance(key, str | int) for key in keys):
            raise InputError(
                "groups must be one key of the data, or two for two-way clusters. Put an array of "
                "labels into the data and pass its key."
            )
        object.__setattr__(self, "groups", keys if len(keys) == 2 else keys[0])

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.groups if isinstance(self.groups, tuple) else (self.groups,)

    def long_run(self, at: MomentsAt) -> Array:
        moments, block = at.moments, at.moments.block
        shift = moments.shift(at.mean if self.center else None, at.mean.shape[-1])
        if block.instruments is None:
            factors = block.counts[..., None, :], at.rows(block, self.center)
        else:
            factors = moments.values(at.x, block) * block.mass[..., None, :], block.instruments

        def one_way(way: int, codes: Array) -> Array:
            groups = group_count(codes, *factors)
            sums = moments.chosen(group_inner(*factors, codes, groups))
            drawn = group_totals(block.counts, codes, groups)
            if block.instruments is not None:
                sums = sums - shift[..., None] * drawn[..., None, :]
            shares = None
            if _drawn_whole(moments, way):
                shares = safe_divide(group_totals(moments.present, codes, groups), drawn)
            return moments.per_row(gram(sums, shares, at.columns))

        first, *others = itertools.starmap(one_way, enumerate(moments.dependence.labels))
        return first + others[0] - others[1] if others else first

    def effective_terms(self, rows: int, bandwidth: float | None, clusters: int | None) -> float:
        return clusters or rows

    def group_count(self, moments: SampleMoments) -> Array:
        return _cluster_count(moments)

    def default_scheme(self, schemes: Schemes[S]) -> S:
        if len(self.columns) == 2:
            raise InputError(
                "Two-way clusters imply no bootstrap scheme, and resampling one way is not valid. "
                "Give scheme=gj.Parametric(simulate), or keep to the fit's own errors."
            )
        return schemes["Clusters"](self.groups)

    @property
    def independent_unit(self) -> Hashable:
        return self.columns[0]

    def explain_indefinite(self, clusters: Array | None) -> str:
        return (
            f"{INDEFINITE}, which two-way clustering allows when one way has few clusters (here "
            f"{clusters}). Cluster one way, or use fewer moments."
        )

    def describe(self) -> str:
        return f"clustered by {' and '.join(map(str, self.columns))}, {centring(self.center)}"

    def resampler(self, at: MomentsAt) -> RowOrder:
        sampling = at.moments.formula.sampling
        assert sampling and sampling.resampling and sampling.resampling.clusters
        members = members_of(at.moments.dependence.labels[0], sampling.resampling.clusters)
        return partial(whole_clusters, members=members)

    @property
    def _support(self) -> Support:
        offers = (*USUAL, Cov.CLUSTER_DRAWS)
        if len(self.columns) == 2:
            return Support("a two-way gj.Cluster", Cov, offers)
        one_way = (*offers, Cov.INFLUENCE, Cov.MULTIPLIERS)
        if self.center:
            return Support("gj.Cluster", Cov, (*one_way, Cov.RESAMPLING))
        return Support("gj.Cluster(center=False)", Cov, one_way)


def _drawn_whole(moments: SampleMoments, way: int) -> bool:
    draw = moments.dependence.draw
    return draw is not None and any(draw.whole_clusters[way : way + 1])


def _cluster_count(moments: SampleMoments) -> Array:
    """The number of clusters, where one drawn twice is two; the smaller if there are two ways."""

    def count(way: int, codes: Array) -> Array:
        groups = group_count(codes, moments.block.counts)
        drawn = group_totals(moments.block.counts, codes, groups)
        if not _drawn_whole(moments, way):
            return (drawn > 0).sum(axis=-1).astype(drawn.dtype)
        return safe_divide(drawn, group_totals(moments.present, codes, groups)).sum(axis=-1)

    first, *other = itertools.starmap(count, enumerate(moments.dependence.labels[:2]))
    return array_module(first, other).minimum(first, *other) if other else first
