"""S for observations, or whole clusters, that are independent of one another."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array, safe_divide
from gmmjax.base.errors import InputError, require_flag
from gmmjax.base.random import members_of, uniform_integers, whole_clusters
from gmmjax.base.support import Cov, Support
from gmmjax.covariance.protocol import ANY_DRAWS, USUAL, At, Covariance, centring, of_matrix
from gmmjax.covariance.replayed import Drawing
from gmmjax.sums.blocks import Block, scaled
from gmmjax.sums.reductions import symmetric_inner
from gmmjax.sums.sample_moments import SampleMoments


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

    def long_run(self, at: At) -> Array:
        def gram(block: Block) -> Array:
            rows = at.rows(block, self.center)
            return symmetric_inner(scaled(rows, block.counts), rows)

        return jnp.asarray(at.moments.total(gram) / at.moments.nobs)

    def describe(self) -> str:
        return f"heteroskedasticity-robust, {centring(self.center)}"

    def resampler(self, at: At) -> Drawing:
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
    def keys(self) -> tuple[Hashable, ...]:
        return self.groups if isinstance(self.groups, tuple) else (self.groups,)

    def long_run(self, at: At) -> Array:
        moments, block = at.moments, at.moments.block
        rows = at.rows(block, self.center)
        terms = [
            sign * cluster_gram(moments, rows, codes, _drawn_whole(moments, way))
            for way, (sign, codes) in enumerate(
                zip((1, 1, -1), moments.dependence.labels, strict=False)
            )
        ]
        return sum(terms[1:], terms[0])

    def describe(self) -> str:
        return f"clustered by {' and '.join(map(str, self.keys))}, {centring(self.center)}"

    def resampler(self, at: At) -> Drawing:
        sampling = at.moments.formula.sampling
        assert sampling and sampling.resampling and sampling.resampling.clusters
        members = members_of(at.moments.dependence.labels[0], sampling.resampling.clusters)
        return partial(whole_clusters, members=members)

    @property
    def _support(self) -> Support:
        offers = (*USUAL, Cov.CLUSTER_DRAWS)
        if len(self.keys) == 2:
            return Support("a two-way gj.Cluster", Cov, offers)
        one_way = (*offers, Cov.INFLUENCE, Cov.MULTIPLIERS)
        if self.center:
            return Support("gj.Cluster", Cov, (*one_way, Cov.RESAMPLING))
        return Support("gj.Cluster(center=False)", Cov, one_way)


def _drawn_whole(moments: SampleMoments, way: int) -> bool:
    draw = moments.dependence.draw
    return draw is not None and any(draw.whole_clusters[way : way + 1])


def _copies(moments: SampleMoments, codes: Array, drawn_whole: bool) -> Array:
    """How many clusters each code stands for: a cluster drawn twice is two."""
    drawn = jax.ops.segment_sum(moments.block.counts, codes, len(codes))
    if not drawn_whole:
        return (drawn > 0).astype(float)
    return safe_divide(drawn, jax.ops.segment_sum(moments.present, codes, len(codes)))


def cluster_gram(moments: SampleMoments, rows: Array, codes: Array, drawn_whole: bool) -> Array:
    sums = jax.ops.segment_sum(scaled(rows, moments.block.counts).T, codes, len(codes)).T
    share = safe_divide(1.0, _copies(moments, codes, True)) if drawn_whole else None
    return symmetric_inner(scaled(sums, share), sums) / moments.nobs


def cluster_count(moments: SampleMoments) -> Array:
    """The number of clusters; the smaller one if there are two ways."""
    ways = enumerate(moments.dependence.labels[:2])
    return jnp.array(
        [jnp.sum(_copies(moments, c, _drawn_whole(moments, i))) for i, c in ways]
    ).min()
