"""Everything that one estimation reads, as arrays."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax

from gmmjax.base.arrays import Array

Columns = dict[int, Array]  # by leaf of the table


class Observations(NamedTuple):
    """The part with a leading axis of rows."""

    columns: Columns
    weights: Array | None
    labels: tuple[Array, ...]  # for each way of clustering; negative or NaN codes are missing


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Draw:
    """One resample, described without copying the data."""

    counts: Array | None  # how often each row was drawn; `SampleMoments` keeps its own
    order: Array | None = None  # the rows drawn, in order, if their number is fixed
    offset: Array | None = None  # subtracted from every moment
    periods: Array | None = None  # the periods drawn, in order, if S sums the rows of each
    # For each way of clustering, whether all rows of a cluster share a count.
    whole_clusters: tuple[bool, ...] = field(default=(), metadata={"static": True})
    # False when the counts only serve to differentiate the original sample.
    resampled: bool = field(default=True, metadata={"static": True})


class Sample(NamedTuple):
    """The data of one estimation, and the other arrays that its functions read."""

    observations: Observations
    args: tuple[Array, ...]  # the leaves of args
    closed_over: dict[str, tuple[Array, ...]]  # for each of the user's functions
    key: Array  # the raw key behind simulated moments
    weight: Array | None = None  # a first weight given as a matrix
    omega: Array | None = None  # a known covariance of the residuals
    draw: Draw | None = None
    order: Array | None = None  # the rows that aggregate moments read
