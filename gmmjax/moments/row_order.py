"""Test whether resampling the rows is a fair trial of a function of the whole sample.

It is if the function ignores the rows' order and position, and keeps the copies of a cluster apart.
"""

from collections.abc import Collection, Iterator

import numpy as np

from gmmjax.base.arrays import epsilon, negligible, working_dtype
from gmmjax.graphs.usage import Usage, usage
from gmmjax.inputs.table import Schema
from gmmjax.moments.spec import Examiner
from gmmjax.moments.tracing import Behaviour, MomentPart
from gmmjax.moments.trial import Trial, evaluator

_QUICK_SHUFFLES, _SHUFFLES, _RESAMPLES = 2, 6, 16
# A shuffle may move a value by this share of what a resample does, as ties in a ranking will.
_HARMLESS = 0.1
# Resamples that miss the sample's own value by this many standard deviations are no copies of it.
_BIASED = 2
_SMALL_GROUP = 20
_NO_KEY = np.zeros(2, np.uint32)


def order_test(function: MomentPart, clusters: int | None) -> Examiner:
    """`function` takes θ and the whole sample, which has this many clusters of one size."""
    uses = {leaf: usage(function.graph, var) for leaf, var in function.columns.items()}

    def examine(trial: Trial) -> Behaviour:
        given = {leaf: trial.column(leaf) for leaf in function.columns}
        seen = {leaf: use for leaf, use in uses.items() if given[leaf] is not None}
        for columns in _completed(given, trial.table.schema):
            shuffling = _Shuffling(function, trial, columns, clusters)
            found = shuffling.behaviour(seen)
            if found.ordered or len(seen) == len(uses) or shuffling.varies(found.relabelled):
                break
        # Traced ids may or may not lie within the clusters.
        whole = trial.table.schema.exact_types
        unseen = (i for i, use in uses.items() if i not in seen and whole[i] and use.groups)
        return found._replace(merged=(*found.merged, *unseen)) if clusters else found

    return examine


def _completed(
    given: dict[int, np.ndarray | None], schema: Schema
) -> Iterator[dict[int, np.ndarray]]:
    """The columns, with ever rougher made-up values for those that are traced."""
    random = np.random.default_rng(0)

    def made_up(leaf: int, kind: str) -> np.ndarray:
        shape = schema.shapes[leaf]
        if kind == "dummies" or schema.exact_types[leaf] == "bool":
            return random.integers(2, size=shape)
        if schema.exact_types[leaf]:
            return random.permutation(np.prod(shape)).reshape(shape) % shape[0]
        if kind == "shares":
            return random.uniform(0.1, 0.9, shape)
        return random.normal(size=shape) * (1 if kind == "signed" else 1e4 ** random.random(shape))

    for kind in ("shares", "signed", "large", "dummies"):
        yield {
            leaf: made_up(leaf, kind).astype(working_dtype()) if column is None else column
            for leaf, column in given.items()
        }


class _Shuffling:
    """The function on one sample, with its units (rows or whole clusters) in other places."""

    def __init__(
        self,
        function: MomentPart,
        trial: Trial,
        columns: dict[int, np.ndarray],
        clusters: int | None,
    ) -> None:
        self._evaluate, self._columns = evaluator(function, trial.args), columns
        moves = function.theta in function.graph.live
        self._thetas = (trial.start, trial.nudged) if moves else (trial.start,)
        rows = len(next(iter(columns.values())))
        # (units, size): the rows of each unit.
        self._members = np.arange(rows)[:, None]
        if trial.labels and clusters and rows % clusters == 0:
            codes = np.reshape(trial.labels[0], (-1, rows))[0]
            self._members = np.argsort(codes, kind="stable").reshape(clusters, -1)
        self._random = np.random.default_rng(0)
        self._value = self._of(columns)

    def behaviour(self, uses: dict[int, Usage]) -> Behaviour:
        """`uses` covers the columns that are not made up."""
        columns = self._columns
        suspects = (leaf for leaf, use in uses.items() if use.groups or not use.as_number)
        ids = [i for i in suspects if columns[i].ndim == 1 and not (columns[i] % 1).any()]
        nested = [leaf for leaf in ids if self._is_nested(leaf)]
        staying = tuple(leaf for leaf in nested if not uses[leaf].as_number)
        if not staying or self._depends_on_order(staying):
            # An id that looks something up must go along with its rows.
            staying = ()
            if self._depends_on_order(staying):
                return Behaviour(ordered=True)
        grouping = [leaf for leaf in ids if uses[leaf].groups and leaf not in staying]
        merged = [i for i in grouping if i in nested or self._has_small_groups(i, uses[i].groups)]
        if grouping and not merged and len(uses) == len(columns) and self._is_biased(staying):
            merged = grouping
        return Behaviour(relabelled=staying, merged=tuple(merged))

    def _is_nested(self, leaf: int) -> bool:
        """Whether the column numbers groups of rows, each of which lies within one cluster."""
        column = self._columns[leaf]
        groups = len(np.unique(column))
        within = np.sort(column[self._members], axis=1)
        pairs = len(within) + np.count_nonzero(np.diff(within, axis=1))
        return bool(pairs == groups < len(column))

    def _has_small_groups(self, leaf: int, most: int) -> bool:
        """As a panel's units are, unlike a histogram's bins, of which each gives a moment."""
        column = self._columns[leaf]
        groups = len(np.unique(column))
        many = groups > max(len(column) / _SMALL_GROUP, 2 * self._value.shape[1], _SMALL_GROUP)
        return many and groups <= min(len(column) / 2, most)

    def _depends_on_order(self, staying: Collection[int]) -> bool:
        rounding = 1e3 * epsilon() * np.abs(self._value).sum(axis=0)
        shuffled = self._gaps(_QUICK_SHUFFLES, staying, replace=False)
        if not (np.abs(shuffled) > rounding).any():
            return False
        shuffled = np.concatenate([shuffled, self._gaps(_SHUFFLES, staying, replace=False)])
        spread = _typical(self._gaps(_SHUFFLES, staying, replace=True))
        # Terms that cancel leave more rounding than the value shows.
        rounding = rounding + 100 * (epsilon() ** 0.5 * spread[0] + negligible() * spread.max())
        return bool((_typical(shuffled) > np.maximum(_HARMLESS * spread, rounding)).any())

    def _is_biased(self, staying: Collection[int]) -> bool:
        gaps = self._gaps(_RESAMPLES, staying, replace=True)[:, 0]
        spread = gaps.std(axis=0, ddof=1)
        varies = spread > 100 * negligible() * (np.abs(self._value[0]) + spread.max())
        return bool((varies & (np.abs(gaps.mean(axis=0)) > _BIASED * spread)).any())

    def varies(self, staying: Collection[int]) -> bool:
        """Whether these data move every moment, so that a shuffle could have moved it."""
        return bool((_typical(self._gaps(_SHUFFLES, staying, replace=True))[0] > 0).all())

    def _of(self, columns: dict[int, np.ndarray]) -> np.ndarray:
        """(1 or 2, l): the value, and its change with θ, which shows terms that θ switches off."""
        outputs = (self._evaluate(theta, _NO_KEY, columns) for theta in self._thetas)
        values = np.array([np.concatenate(pieces, axis=None) for pieces in outputs], float)
        values[np.isinf(values)] = np.nan
        values[1:] -= values[0]
        return values

    def _gaps(self, count: int, staying: Collection[int], *, replace: bool) -> np.ndarray:
        """(count, 1 or 2, l): how shuffles, or resamples, change the value."""
        members, found = self._members, []
        order = np.empty(members.size, int)
        for _ in range(count):
            order[members] = members[self._random.choice(len(members), len(members), replace)]
            moved = {i: c if i in staying else c[order] for i, c in self._columns.items()}
            found.append(self._of(moved) - self._value)
        return np.array(found)


def _typical(gaps: np.ndarray) -> np.ndarray:
    """The root mean square over the first axis, of those that are numbers."""
    return np.sqrt(np.nansum(gaps**2, axis=0) / np.maximum(np.isfinite(gaps).sum(axis=0), 1))
