"""Test whether a simulator conditions on the sample's covariates, and find how its rows pair.

A simulated data set of N = r·n rows holds r copies of each actual row. They come in blocks: `block`
rows of the data r times over, then the next `block` rows. So n is tiling, and 1 is repeating.
"""

import hashlib
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gmmjax.base.arrays import Array, is_key, is_traced
from gmmjax.base.cache import Cache
from gmmjax.graphs.written import embedded_arrays
from gmmjax.moments.tracing import Behaviour, MomentPart
from gmmjax.moments.trial import Trial, evaluator, known

_LEAST_ROWS, _MOST_ROWS, _MOST_COLUMNS = 10, 4096, 32
_SHARED = 0.4  # an array holds a column if it has this share of its rows' values, all distinct
_SMALL_STEP, _LARGE_STEPS = 1e-3, (0.3, 3)  # for a smooth simulator, and for discrete choices
_PICKING = ("gather", "dynamic_slice", "sort", "scan", "while")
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
        simulator: MomentPart,
        leaves: Sequence[int],
        rows: int,
        simulated_rows: int,
        uses_key: bool,
    ) -> None:
        self.simulator, self.leaves, self.uses_key = simulator, leaves, uses_key
        self.rows, self.simulated_rows = rows, simulated_rows
        self.copies = 0 if simulated_rows % rows else simulated_rows // rows
        self._simulations = Cache(capacity=4)

    @cached_property
    def has_own_draws(self) -> bool:
        """Whether it draws some shocks with the key that it is given, and some with its own."""
        graph = self.simulator.graph
        keyed = graph.descendants(graph.inputs[1:2])
        own = (op for op in graph.ops if op.name == "random_bits" and keyed.isdisjoint(op.inputs))
        return self.uses_key and any(graph.size(op.outputs[0]) > 1 for op in own)

    @cached_property
    def may_pick_rows(self) -> bool:
        graph = self.simulator.graph
        keyed = graph.descendants(graph.inputs[1:2])
        return any(op.name in _PICKING and keyed.intersection(op.inputs) for op in graph.ops)

    @cached_property
    def returns_undrawn(self) -> bool:
        graph = self.simulator.graph
        return not graph.descendants(graph.inputs[:2]).issuperset(graph.outputs)

    def may_condition(self, args: int) -> bool:
        """Whether it reads or counts anything that could hold a value for each row or group."""
        graph, rows = self.simulator.graph, self.rows
        read = graph.live & {*graph.inputs[2 : 2 + args], *graph.closed_over}
        sizes = [*map(graph.size, read), *map(np.size, embedded_arrays(graph))]
        if self.has_own_draws:
            return True
        counted = [graph.size(op.outputs[0]) for op in graph.ops if op.name == "iota"]
        return any(size >= rows / 2 for size in sizes + counted) or any(
            size > 4 and rows % size == 0 for size in sizes
        )

    def _returned_block(self, trial: Trial) -> int | None:
        """The block, if it hands back copies of a column untouched. That takes no compiling."""
        graph = self.simulator.graph
        arrays = dict(zip(graph.inputs[2:], trial.args, strict=False))
        arrays |= dict(zip(graph.closed_over, self.simulator.constants, strict=True))
        for op in graph.ops:
            if op.name in ("convert_element_type", "device_put") and op.inputs[0] in arrays:
                arrays[op.outputs[0]] = arrays[op.inputs[0]]
        for leaf, var in zip(self.leaves, graph.outputs, strict=True):
            column = None if var not in arrays or is_traced(arrays[var]) else trial.column(leaf)
            # A column of few values, such as the year, is a copy of itself in many ways.
            if (
                column is None
                or len(column) != self.rows
                or len(np.unique(column)) <= self.rows / 2
            ):
                continue
            for block in (self.rows, 1):
                copied = np.repeat(column.reshape(self.rows // block, -1), self.copies, axis=0)
                if np.array_equal(copied.ravel(), np.ravel(np.asarray(arrays[var]))):
                    return block
        return None

    def __call__(self, trial: Trial) -> Behaviour:
        if block := self._returned_block(trial):
            return Behaviour(block=block)
        args = [a for a in known(trial.args) if not is_key(a)]
        digest = hashlib.sha256(b"".join(a.tobytes() for a in (trial.start, *args))).digest()
        found = self._simulations.get(
            (digest, is_traced(trial.args)), lambda: _Simulations(self, trial)
        )
        columns = [trial.column(leaf) for leaf in self.leaves]
        if found.follows(columns):
            return Behaviour(block=found.block)
        columns_read = found.columns_read(trial)
        covariates = [trial.column(leaf) for leaf in columns_read]
        if covariates and (found.follows(covariates) or found.holds_in_order(covariates)):
            return Behaviour(block=found.block)
        if unpaired := columns_read or found.columns_followed(trial):
            return Behaviour(unpaired=unpaired, shared=found.shares_rows)
        if self.copies and any(column is None for column in columns) and found.copies_agree:
            # Pairing is valid for unrelated draws too, but not for a fixed grid of types.
            drawn = found.hidden or self.returns_undrawn or found.reads_irregular
            return Behaviour(block=found.block) if drawn else Behaviour(shared=True)
        if found.shares_rows:
            return Behaviour(block=found.block if self.copies else None, shared=True)
        # Without a key, one of the long arrays must be the shocks.
        long = sum(size >= self.simulated_rows for size in found.hidden)
        return Behaviour(shared=self.copies > 1 and long > (not self.uses_key))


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
        self.hidden = [a.size for a in arrays if is_traced(a) and a.size >= test.rows]
        self._rows = _evenly(test.rows, _MOST_ROWS)

    def follows(self, columns: Sequence[np.ndarray | None]) -> bool:
        """Whether the simulated rows are correlated with their actual rows, beyond chance."""
        return bool(self._test.copies) and self._correlated(self._paired, columns, _STRONG)

    def _correlated(
        self, ours: np.ndarray | None, columns: Sequence[np.ndarray | None], most: float
    ) -> bool:
        seen = [c[self._rows] for c in columns if c is not None and len(c) == self._test.rows]
        if ours is None or not seen:
            return False
        actual = _standardised(_with_spreads(seen))
        # Bartlett's effective number of rows, for the correlation of two persistent series.
        both = np.clip(np.outer(_persistence(ours), _persistence(actual)), 0, 0.999)
        return _is_clear(ours.T @ actual, len(ours) * (1 - both) / (1 + both), most)

    @cached_property
    def block(self) -> int:
        rows = self._test.rows
        if self._test.copies == 1:
            return rows
        arrays = [v for v in self._unsorted if len(v) == self._test.simulated_rows]

        def merit(size: int) -> tuple[int, float]:
            copied = (vector[self._copies(size)] for vector in arrays)
            exact = sum((copies == copies[:, :1]).all() for copies in copied)
            return exact, round(float(self._agreement(size).max()), 9)

        return max(_divisors(rows), key=merit)

    def holds_in_order(self, columns: Sequence[np.ndarray | None]) -> bool:
        """Whether it reads exact copies of one of these, for outputs that are too noisy to tell."""
        test = self._test
        if not test.copies or test.may_pick_rows:
            return False
        seen = _few_columns([column[self._rows] for column in columns if column is not None])
        rows = self._copies(self.block)
        copied = (v[rows] for v in self._unsorted if len(v) == test.simulated_rows and _zigzags(v))
        return any((copies == column[:, None]).all() for copies in copied for column in seen.T)

    @cached_property
    def reads_irregular(self) -> bool:
        """Whether it reads a value for each row, in no pattern such as a grid or a cycle."""
        rows = self._test.rows
        periods = [period for period in _divisors(rows) if period < rows]
        heads = (vector[:rows] for vector in self._unsorted if len(vector) >= rows)
        return any(
            _zigzags(head) and not any(np.array_equal(head[p:], head[:-p]) for p in periods)
            for head in heads
        )

    @cached_property
    def copies_agree(self) -> bool:
        return _is_clear(self._agreement(self.block), len(self._rows))

    @cached_property
    def shares_rows(self) -> bool:
        """Whether it uses its key, and also a value for each row that every simulation shares."""
        test, rows = self._test, self._test.simulated_rows
        if rows < _LEAST_ROWS or not (
            test.has_own_draws or (test.uses_key and self.reads_irregular)
        ):
            return False
        tried = _evenly(rows, _MOST_ROWS)
        first, second = (_standardised(m[tried]) for m in (self._first, self._second))
        return _is_clear((first * second).sum(axis=0), len(tried))

    def columns_followed(self, trial: Trial) -> tuple[int, ...]:
        """The simulated leaves of the data that go row by row with some array that it reads."""
        arrays = self._in_the_datas_order
        columns = {leaf: trial.column(leaf) for leaf in self._test.leaves if arrays is not None}
        return tuple(
            leaf for leaf, column in columns.items() if self._correlated(arrays, [column], most=1)
        )

    @cached_property
    def _in_the_datas_order(self) -> np.ndarray | None:
        """The n first and last entries of what it reads, unless they are a grid."""
        rows = self._test.rows
        vectors = (v for v in self._unsorted if len(v) >= rows and _zigzags(v))
        ends = [end[self._rows] for vector in vectors for end in (vector[:rows], vector[-rows:])]
        return _standardised(_few_columns(ends)) if ends else None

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
            or _are_among(np.unique(values), vector).sum() > max(_SHARED * len(values), _LEAST_ROWS)
            for vector in likely
        )

    @cached_property
    def _unsorted(self) -> list[np.ndarray]:
        """Each array that it reads, whole and along any axis, if that is long enough."""
        least, vectors = _SHARED * self._test.rows, []
        for array in self._arrays:
            vectors.append(array.ravel().astype(float))
            for axis, length in enumerate(array.shape):
                if least <= length < array.size:
                    vectors.extend(_few_columns([np.moveaxis(array, axis, 0)]).T)
        return [vector for vector in vectors if len(vector) >= least]

    @cached_property
    def _vectors(self) -> list[np.ndarray]:
        """Those, sorted. One that was sorted already is a grid, unless it has the data's length."""
        return [np.sort(v) for v in self._unsorted if len(v) == self._test.rows or _zigzags(v)]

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
    def _paired(self) -> np.ndarray:
        return _standardised(self._first[self._copies(self.block)].mean(axis=1))

    @cached_property
    def _first(self) -> np.ndarray:
        return self._simulated(_KEYS[0])

    @cached_property
    def _second(self) -> np.ndarray:
        return self._simulated(_KEYS[1]) if self._test.uses_key else self._first

    def _simulated(self, key: np.ndarray) -> np.ndarray:
        """(N, columns): the simulated columns, their spreads, and their changes with θ."""
        theta = self._theta
        level = _few_columns(self._evaluate(theta, key, {}))
        found = [_with_spreads([level])]
        sizes = np.sign(theta) * np.maximum(np.abs(theta), 1)
        for place in _evenly(len(theta)):
            for step in (_SMALL_STEP * theta, *np.outer(_LARGE_STEPS, sizes).astype(theta.dtype)):
                moved = np.where(np.arange(len(theta)) == place, theta + step, theta)
                change = _few_columns(self._evaluate(moved, key, {})) - level
                # Rounding is no change.
                found.append(np.where(np.abs(change) > 1e-12 * np.abs(level), change, 0))
        return np.hstack(found)


def _is_clear(correlations: np.ndarray, rows: np.ndarray | int, most: float = _STRONG) -> bool:
    """Whether the largest is beyond what chance gives with so many rows and so many tries."""
    chance = (math.sqrt(2 * math.log(correlations.size)) + 3) / np.sqrt(rows)
    return bool((np.abs(correlations) > np.minimum(chance, most)).any())


def _divisors(number: int) -> list[int]:
    """From the largest down."""
    small = [size for size in range(1, math.isqrt(number) + 1) if number % size == 0]
    return sorted({*small, *(number // size for size in small)}, reverse=True)


def _evenly(size: int, most: int = _MOST_COLUMNS) -> np.ndarray:
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def _zigzags(vector: np.ndarray) -> bool:
    steps = np.diff(vector)
    return bool((steps < 0).any() and (steps > 0).any())


def _few_columns(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The arrays side by side as a matrix of floats, with NaN for infinity; thinned if wide."""
    matrix = np.hstack([array.reshape(len(array), -1) for array in arrays])
    matrix = matrix[:, _evenly(matrix.shape[1])] if matrix.shape[1] > _MOST_COLUMNS else matrix
    return np.where(np.isfinite(matrix), matrix, np.nan).astype(float)


def _with_spreads(arrays: Sequence[np.ndarray]) -> np.ndarray:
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
