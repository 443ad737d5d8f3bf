"""Schemes that draw rows or clusters independently of one another."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, is_traced
from gmmjax.base.errors import InputError
from gmmjax.base.random import members_of, uniform_integers, whole_clusters
from gmmjax.base.support import Cov, Form, Need, Support
from gmmjax.calls.alignment import equal_clusters
from gmmjax.calls.binding import BoundModel
from gmmjax.calls.preparation import require_columns
from gmmjax.inputs.columns import to_codes
from gmmjax.inputs.sample import Draw
from gmmjax.resampling.counts import (
    CountSampler,
    numbered_units,
    present_rows,
    resampling_support,
    tally,
)
from gmmjax.resampling.protocol import Sampler, Scheme


@dataclass(frozen=True)
class Rows(Scheme):
    """Draw n rows with replacement. The default under `Robust` and `Homoskedastic`.

    Examples
    --------
    >>> scheme = gj.Rows()
    """

    _support: ClassVar[Support] = resampling_support("gj.Rows", Cov.ROW_DRAWS)

    def sampler(self, bound: BoundModel, in_study: bool) -> Sampler:
        spec = bound.estimator.spec
        if in_study and (spec.drop_missing or bound.sample.observations.weights is not None):
            return RaggedSampler(spec.rows, (), multiplier=False, ordered=True, description="rows")
        return RowSampler(spec.rows, description="rows")


@dataclass(frozen=True)
class Clusters(Scheme):
    """Draw G whole clusters with replacement; one drawn twice is two. The default under `Cluster`.

    ``groups`` is a key of the data. Clusters may differ in size. Those of the model's `Cluster`
    must lie within them, as must the units of ``HAC(by=)``, whose default this is too.

    Examples
    --------
    >>> scheme = gj.Clusters("firm")
    """

    groups: Hashable
    _support: ClassVar[Support] = resampling_support("gj.Clusters", Cov.CLUSTER_DRAWS)

    def __post_init__(self) -> None:
        if not isinstance(self.groups, str | int):
            raise InputError(f"Clusters takes one key of the data; got {self.groups!r}.")

    def sampler(self, bound: BoundModel, in_study: bool) -> Sampler:
        return _cluster_sampler(bound, self.groups, in_study, multiplier=False)


@dataclass(frozen=True)
class Multiplier(Scheme):
    """Give each row an exponential count, of mean and variance 1; no row is ever left out.

    That helps with rare dummies. Under `Cluster` each cluster gets one count, and under
    ``HAC(by=)`` each unit.

    Examples
    --------
    >>> scheme = gj.Multiplier()
    """

    _support: ClassVar[Support] = resampling_support(
        "gj.Multiplier",
        Cov.MULTIPLIERS,
        Need(Form.ROW_TERMS, "there are no rows' moments to weight. Use the default scheme."),
    )

    def sampler(self, bound: BoundModel, in_study: bool) -> Sampler:
        unit, rows = bound.estimator.cov.independent_unit, bound.estimator.spec.rows
        if unit is not None:
            return _cluster_sampler(bound, unit, in_study, multiplier=True)
        description = "exponential multipliers on rows"
        return ClusterSampler(rows, rows, (), multiplier=True, description=description)


@dataclass(frozen=True)
class RowSampler(CountSampler):
    """Draws as many rows as count. Its units list those rows, or are None if all count."""

    leaves_units_out: ClassVar[bool] = True
    lists_rows: ClassVar[bool] = True

    def units_of(self, bound: BoundModel) -> Array | None:
        present = present_rows(bound)
        return None if is_traced(present) or present.all() else np.flatnonzero(present)

    def draw(self, key: jax.Array, units: Array | None) -> Draw:
        size = self.rows if units is None else len(units)
        order = uniform_integers(key, size, size)
        order = order if units is None else units[order]
        return Draw(tally(order, self.rows), order)


@dataclass(frozen=True)
class ClusterSampler(CountSampler):
    """Gives each cluster a count, by drawing clusters or from the exponential law."""

    clusters: int
    whole_clusters: tuple[bool, ...]  # as in `Draw`
    multiplier: bool

    @property
    def leaves_units_out(self) -> bool:  # type: ignore[override]
        return not self.multiplier

    def draw(self, key: jax.Array, units: Array | None) -> Draw:
        if self.multiplier:
            counts = jax.random.exponential(key, (self.clusters,))
        else:
            counts = tally(uniform_integers(key, self.clusters, self.clusters), self.clusters)
        counts = counts if units is None else counts[units]
        return Draw(counts, whole_clusters=self.whole_clusters)


@dataclass(frozen=True)
class EqualClusterSampler(CountSampler):
    """Draws clusters of one size and lists their rows, as aggregate moments require."""

    clusters: int

    leaves_units_out: ClassVar[bool] = True
    lists_rows: ClassVar[bool] = True

    def draw(self, key: jax.Array, units: Array | None) -> Draw:
        assert units is not None
        return Draw(None, whole_clusters(key, members_of(units, self.clusters)))


@dataclass(frozen=True)
class RaggedSampler(CountSampler):
    """Draws rows or clusters in a study, where their number differs between the replications.

    That number cannot be a shape, so it draws `rows` of them and counts only as many as there are.
    """

    whole_clusters: tuple[bool, ...]  # as in `Draw`
    multiplier: bool
    ordered: bool  # whether the units are single rows

    @property
    def leaves_units_out(self) -> bool:  # type: ignore[override]
        return not self.multiplier

    @property
    def lists_rows(self) -> bool:  # type: ignore[override]
        return self.ordered

    def units_of(self, bound: BoundModel) -> Array:
        return numbered_units(bound, self.leaf)

    def draw(self, key: jax.Array, units: Array | None) -> Draw:
        assert units is not None
        size, order = units.max() + 1, None
        drawn, wanted = uniform_integers(key, self.rows, size), jnp.arange(self.rows) < size
        counts = tally(drawn, self.rows, wanted.astype(float))
        if self.multiplier:
            counts = jax.random.exponential(key, (self.rows,))
        if self.ordered:
            # The order has a place for every row. Those beyond the number drawn are filled with a
            # dropped row, which adds nothing to any sum. Dropped rows are last in `rows`.
            rows = jnp.argsort(units < 0, stable=True).astype(jnp.int32)
            order = jnp.where(wanted, rows[drawn], rows[-1])
        return Draw(counts[jnp.maximum(units, 0)], order, whole_clusters=self.whole_clusters)


def _cluster_sampler(
    bound: BoundModel, key: Hashable, in_study: bool, *, multiplier: bool
) -> Sampler:
    estimator, leaf = bound.estimator, bound.table.schema.index(key)
    require_columns([leaf], estimator.spec, estimator.signature)
    bound.table.require_aligned([*estimator.leaves, leaf])
    if (unlabelled := (to_codes(bound.table.leaf(leaf))[0] < 0) & present_rows(bound)).any():
        raise InputError(
            f"Column {key!r} has no label in row {unlabelled.argmax()}. Fill or drop it."
        )
    units = np.asarray(numbered_units(bound, leaf))
    rows, clusters = len(units), int(units.max()) + 1
    if clusters < 2:
        raise InputError(f"Column {key!r} has a single cluster, which cannot be resampled.")
    whole = _whole_clusters(bound, key, units)
    text = f"{'exponential multipliers on ' * multiplier}{clusters:,} clusters of {key}"
    if (resampled := estimator.spec.resampling) is not None:
        if resampled.clusters not in (None, clusters):
            raise InputError(
                f"gj.Clusters({key!r}) cannot be combined with gj.Aggregate under other clusters. "
                "Resample the model's own key."
            )
        return EqualClusterSampler(rows, equal_clusters(units), leaf=leaf, description=text)
    if in_study:
        return RaggedSampler(rows, whole, multiplier, ordered=False, leaf=leaf, description=text)
    return ClusterSampler(rows, clusters, whole, multiplier, leaf=leaf, description=text)


def _whole_clusters(bound: BoundModel, key: Hashable, units: np.ndarray) -> tuple[bool, ...]:
    """`Draw.whole_clusters`, once each of the model's clusters is seen to lie within a unit."""
    ways = [np.asarray(labels)[units >= 0] for labels in bound.sample.observations.labels]
    for labels in ways:
        _, firsts, places = np.unique(labels, return_index=True, return_inverse=True)
        if (units[units >= 0][firsts][places] != units[units >= 0]).any():
            raise InputError(
                f"gj.Clusters({key!r}) cannot be combined with "
                f"{bound.estimator.cov._support.name}: it would split the model's clusters, and "
                "copies of a part would fall into one cluster. Resample the model's own key, or "
                "one that contains its clusters. For two ways, use gj.Parametric(simulate)."
            )
    # The intersection of two ways counts as a third.
    return (True,) * (3 if len(ways) == 2 else len(ways))
