"""Test whether a simulator conditions on the sample's covariates, and find how its rows pair.

A simulated data set of N = r·n rows holds r copies of each actual row. They come in blocks: `block`
rows of the data r times over, then the next `block` rows. So n is tiling, and 1 is repeating.
"""

import hashlib
import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from gmmjax.base.arrays import Array, is_key, is_traced
from gmmjax.base.cache import Cache
from gmmjax.graphs.written import embedded_arrays
from gmmjax.moments.tracing import Behaviour, Traced
from gmmjax.moments.trial import Trial, evaluator, known

_MOST_ROWS, _MOST_COLUMNS = 4096, 32
_STEPS = (1e-3, 0.3)  # for a smooth simulator, and for one that makes discrete choices
_STRONG = 0.7  # a correlation that counts, however few or persistent the rows
_KEYS = np.array([[0, 1], [0, 2]], np.uint32)


def copies_of(order: Array, block: int, copies: int) -> Array:
    """(blocks, r, block): the simulated rows that stand for the actual rows in `order`."""
    first = order // block * block * copies + order % block
    return first.reshape(-1, 1, block) + block * np.arange(copies, dtype=np.int32)[:, None]


class CovariateTest:
    """For a simulator whose outputs stand for these leaves of the data."""

    def __init__(
        self,
        simulator: Traced,
        leaves: Sequence[int],
        rows: int,
        simulated_rows: int,
        uses_key: bool,
    ) -> None:
        self.simulator, self.leaves, self.uses_key = simulator, leaves, uses_key
        self.rows, self.simulated_rows = rows, simulated_rows
        self.copies = 0 if simulated_rows % rows else simulated_rows // rows
        self._simulations = Cache(capacity=4)

    def may_condition(self, args: int) -> bool:
        """Whether it reads or counts anything that could hold a value for each row or group."""
        graph, rows = self.simulator.graph, self.rows
        read = graph.live & {*graph.inputs[2 : 2 + args], *graph.closed_over}
        sizes = [*map(graph.size, read), *map(np.size, embedded_arrays(graph))]
        counted = [graph.size(op.outputs[0]) for op in graph.ops if op.name == "iota"]
        return any(size >= rows / 2 for size in sizes + counted) or any(
            size > 4 and rows % size == 0 for size in sizes
        )

    def __call__(self, trial: Trial) -> Behaviour:
        args = [a for a in known(trial.args) if not is_key(a)]
        digest = hashlib.sha256(b"".join(a.tobytes() for a in (trial.start, *args))).digest()
        found = self._simulations.get(
            (digest, is_traced(trial.args)), lambda: _Simulations(self, trial)
        )
        columns = [trial.column(leaf) for leaf in self.leaves]
        if found.follows(columns):
            return Behaviour(block=found.block)
        columns_read = found.columns_read(trial)
        if columns_read and found.follows([trial.column(leaf) for leaf in columns_read]):
            return Behaviour(block=found.block)
        if columns_read:
            return Behaviour(unpaired=columns_read)
        # Pairing is valid for unrelated rows too, so it is the choice in doubt.
        unseen = any(column is None for column in columns)
        if (unseen and found.copies_agree) or found.is_partly_drawn_before:
            return Behaviour(block=found.block)
        return Behaviour(unseen=self.copies > 1 and found.hidden > (not self.uses_key))


class _Simulations:
    """A simulator's rows and how they move with each parameter, which show what they depend on."""

    def __init__(self, test: CovariateTest, trial: Trial) -> None:
        self._test, self._theta = test, trial.nudged
        simulator, graph = test.simulator, test.simulator.graph
        self._evaluate = evaluator(simulator, trial.args)
        given = zip(graph.inputs[2:], trial.args, strict=False)
        arrays = [a for var, a in given if var in graph.live] + list(simulator.constants)
        arrays = [a for a in (*arrays, *embedded_arrays(graph)) if not is_key(a)]
        self._arrays = [np.asarray(a) for a in arrays if not is_traced(a) and a.size > 1]
        self.hidden = sum(is_traced(a) and a.size >= test.simulated_rows for a in arrays)
        self._rows = np.unique(np.linspace(0, test.rows - 1, _MOST_ROWS).astype(int))

    def follows(self, columns: Sequence[np.ndarray | None]) -> bool:
        """Whether the simulated rows are correlated with their actual rows, beyond chance."""
        seen = [c[self._rows] for c in columns if c is not None and len(c) == self._test.rows]
        if not seen or not self._test.copies:
            return False
        actual = _standardised(_with_squares(seen))
        simulated, persistence = self._paired
        # Bartlett's variance of the correlation between two unrelated, persistent series.
        both = np.clip(np.outer(persistence, _persistence(actual)), 0, 0.999)
        return self._is_clear(simulated.T @ actual, (1 + both) / (1 - both))

    @cached_property
    def block(self) -> int:
        rows = self._test.rows
        if self._test.copies == 1:
            return rows
        divisors = [size for size in range(1, math.isqrt(rows) + 1) if rows % size == 0]
        sizes = sorted({*divisors, *(rows // size for size in divisors)}, reverse=True)
        return max(sizes, key=lambda size: round(float(self._agreement(size).max()), 9))

    @cached_property
    def copies_agree(self) -> bool:
        return bool(self._test.copies) and self._is_clear(self._agreement(self.block))

    @cached_property
    def is_partly_drawn_before(self) -> bool:
        """Whether it uses its key, and also a value for each row that every simulation shares."""
        test = self._test
        rows = test.simulated_rows
        continuous = (len(np.unique(a)) > rows / 2 for a in self._arrays if a.size >= rows)
        if not (test.copies and test.uses_key and any(continuous)):
            return False
        first, second = (_standardised(m[self._rows]) for m in (self._first, self._second))
        return self._is_clear((first * second).sum(axis=0))

    def columns_read(self, trial: Trial) -> tuple[int, ...]:
        """The leaves of the data whose values the simulator reads, in any order."""
        shapes, rows = trial.table.schema.shapes, self._test.rows
        long = [leaf for leaf, shape in enumerate(shapes) if shape[:1] == (rows,)]
        columns = {leaf: trial.column(leaf) for leaf in long if self._vectors}
        return tuple(
            leaf
            for leaf, column in columns.items()
            if column is not None and any(map(self._reads, _few_columns([column]).T))
        )

    def _reads(self, column: np.ndarray) -> bool:
        # Most columns are ruled out by a few of their values.
        some = column[:: max(len(column) // 32, 1)]
        likely = [v for v in self._vectors if _are_among(some, v).any()]
        values = np.sort(column)
        # A constant or a counter says nothing of this sample.
        if not likely or np.ptp(np.diff(values)) <= 1e-9 * np.ptp(values):
            return False
        return any(
            np.array_equal(np.repeat(values, len(vector) // len(values)), vector)
            or _are_among(np.unique(values), vector).sum() > max(0.4 * len(values), 10)
            for vector in likely
        )

    @cached_property
    def _vectors(self) -> list[np.ndarray]:
        """Each array that it reads, whole and along any long axis, sorted. Grids are left out."""

        def of(array: np.ndarray) -> Iterator[np.ndarray]:
            yield array.ravel()
            for axis, length in enumerate(array.shape):
                if self._test.rows / 2 <= length < array.size:
                    yield from _few_columns([np.moveaxis(array, axis, 0)]).T

        vectors = (v.astype(float) for a in self._arrays for v in of(a))
        rows = self._test.rows
        return [
            np.sort(vector)
            for vector in vectors
            if len(vector) == rows or (len(vector) >= 0.4 * rows and (np.diff(vector) <= 0).any())
        ]

    def _is_clear(self, correlations: np.ndarray, inflation: np.ndarray | float = 1.0) -> bool:
        errors = math.sqrt(2 * math.log(correlations.size)) + 2.5
        chance = errors * np.sqrt(inflation / len(self._rows))
        return bool((np.abs(correlations) > np.minimum(chance, _STRONG)).any())

    def _copies(self, block: int) -> np.ndarray:
        """(rows tried, r): the simulated rows of each."""
        test = self._test
        places = np.asarray(copies_of(np.arange(test.rows), block, test.copies))
        return places.swapaxes(1, 2).reshape(test.rows, -1)[self._rows]

    def _agreement(self, block: int) -> np.ndarray:
        """The correlations of each row's first copy with its other copies, under another key."""
        copies = self._copies(block)
        others = self._second[copies[:, 1:] if copies.shape[1] > 1 else copies].mean(axis=1)
        first = self._first[copies[:, 0]]
        return np.asarray((_standardised(first) * _standardised(others)).sum(axis=0))

    @cached_property
    def _paired(self) -> tuple[np.ndarray, np.ndarray]:
        simulated = _standardised(self._first[self._copies(self.block)].mean(axis=1))
        return simulated, _persistence(simulated)

    @cached_property
    def _first(self) -> np.ndarray:
        return self._simulated(_KEYS[0])

    @cached_property
    def _second(self) -> np.ndarray:
        return self._simulated(_KEYS[1]) if self._test.uses_key else self._first

    def _simulated(self, key: np.ndarray) -> np.ndarray:
        """(N, columns): the simulated columns, their squares, and their changes with θ."""
        theta = self._theta
        level = _few_columns(self._evaluate(theta, key, {}))
        found = [_with_squares([level])]
        sizes = np.sign(theta) * np.maximum(np.abs(theta), 1)
        for place in _evenly(len(theta)):
            for step in (_STEPS[0] * theta, _STEPS[1] * sizes):
                moved = np.where(np.arange(len(theta)) == place, theta + step, theta)
                change = _few_columns(self._evaluate(moved, key, {})) - level
                # Rounding is no change.
                found.append(np.where(np.abs(change) > 1e-12 * np.abs(level), change, 0))
        return np.hstack(found)


def _evenly(size: int) -> np.ndarray:
    return np.unique(np.linspace(0, size - 1, _MOST_COLUMNS).astype(int))


def _few_columns(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The arrays side by side as a matrix of floats, with NaN for infinity; thinned if wide."""
    matrix = np.hstack([array.reshape(len(array), -1) for array in arrays])
    matrix = matrix[:, _evenly(matrix.shape[1])] if matrix.shape[1] > _MOST_COLUMNS else matrix
    return np.where(np.isfinite(matrix), matrix, np.nan).astype(float)


def _with_squares(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """A covariate may move the spread of a column and leave its mean alone."""
    matrix = _few_columns(arrays)
    return np.hstack([matrix, np.abs(_standardised(matrix))])


def _standardised(matrix: np.ndarray) -> np.ndarray:
    """Columns of mean zero and length one, or of zeros if constant. NaN counts as the mean."""
    present = np.isfinite(matrix)
    values = np.where(present, matrix, 0)
    values = values / np.maximum(np.abs(values).max(axis=0), 1e-300)
    gaps = (values - values.sum(axis=0) / np.maximum(present.sum(axis=0), 1)) * present
    lengths = np.linalg.norm(gaps, axis=0)
    return np.asarray(gaps / np.where(lengths > 1e-7 * len(gaps) ** 0.5, lengths, np.inf))


def _persistence(standardised: np.ndarray) -> np.ndarray:
    return np.asarray((standardised[1:] * standardised[:-1]).sum(axis=0))


def _are_among(values: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    return np.asarray(ordered[np.minimum(ordered.searchsorted(values), len(ordered) - 1)] == values)
