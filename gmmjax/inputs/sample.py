"""Everything that one estimation reads, as arrays."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax


class Observations(NamedTuple):
    """The part with a leading axis of rows."""

    columns: dict[int, Any]  # by leaf of the table
    weights: Any
    labels: tuple[Any, ...]  # for each way of clustering; negative or NaN codes are missing


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Draw:
    """One resample, described without copying the data."""

    counts: Any  # how often each row was drawn
    order: Any = None  # the rows drawn, in order, if the resample has as many as the sample
    segments: Any = None  # which block each entry of `order` is in, or each row's cluster
    offset: Any = None  # subtracted from every moment
    # The common length of the blocks, when `segments` would only count them off.
    block_length: int | None = field(default=None, metadata={"static": True})
    # For each way of clustering, whether all rows of a cluster share a count.
    whole_clusters: tuple[bool, ...] = field(default=(), metadata={"static": True})
    # False when the counts only serve to differentiate the original sample.
    resampled: bool = field(default=True, metadata={"static": True})


class Sample(NamedTuple):
    observations: Observations
    args: tuple[Any, ...]  # the leaves of args
    closed_over: dict[str, tuple[Any, ...]]  # for each of the user's functions
    weight: Any = None  # a first weight given as a matrix
    omega: Any = None  # a known covariance of the residuals
    key: Any = None  # the raw key behind simulated moments
    draw: Draw | None = None
