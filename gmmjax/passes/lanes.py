"""Passes over a stack of samples, for a stepped driver.

A program takes its lanes one after another, as many as it is given. So it has one shape however
many lanes remain, a lane's data stay in the cache, and no lane's result depends on another's.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Shape, Tree, working_dtype
from gmmjax.base.cache import Cache
from gmmjax.base.compilation import ONE_CORE, abstract, compile_ahead, executable
from gmmjax.base.memory import aligned_empty, power_of_two
from gmmjax.passes.protocol import Backend, Settings, needed_by
from gmmjax.sums.sample_moments import Dependence, Formula, SampleMoments

T = TypeVar("T")
# Enough lanes to spread the cost of each NumPy call, in little enough memory for every thread.
_MOST_LANES, _STACK_BYTES = 1024, 1 << 26
_BULKY = 1 << 14
_ANTICIPATED = Cache()


def size_in_bytes(tree: Tree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def lanes_within(lane_bytes: int) -> int:
    return min(power_of_two(_STACK_BYTES / max(lane_bytes, 1)), _MOST_LANES)


def capacity_for(moments: SampleMoments) -> int:
    """How many samples like this one make a stack. It does not depend on the covariance."""
    algebra = 32 * moments.size * (moments.size + moments.theta.size)
    return lanes_within(size_in_bytes(replace(moments, dependence=Dependence())) + algebra)


def lane_of(stacks: Tree, lane: Array) -> Tree:
    """One entry of each stack."""
    return jax.tree.map(partial(_entry, lane), stacks)


def _entry(lane: Array, stack: Array) -> Array:
    place = 0 if len(stack) == 1 else lane
    return jax.lax.dynamic_index_in_dim(stack, place, 0, False, allow_negative_indices=False)


def is_bulky(leaf: Array) -> bool:
    return leaf.size > _BULKY


def held_once(leaf: Array, capacity: int) -> Array:
    """A stack whose first entry serves every lane. The other places take no memory.

    It has their shape all the same, unless it is bulky, so that one program reads any stack.
    """
    if is_bulky(leaf):
        return leaf[None]
    stack = aligned_empty((capacity, *leaf.shape), leaf.dtype)
    stack[0] = leaf
    return stack


def fill_lanes(function: Callable[[Array], Tree], count: Array, stacks: Tree) -> Tree:
    """The stacks, with ``function(lane)`` in each of the first `count` places."""

    def put(lane: Array, stack: Array, value: Array) -> Array:
        value = jnp.asarray(value, stack.dtype)
        return jax.lax.dynamic_update_index_in_dim(
            stack, value, lane, 0, allow_negative_indices=False
        )

    def fill(lane: Array, stacks: Tree) -> Tree:
        return jax.tree.map(partial(put, lane), stacks, function(lane))

    return jax.lax.fori_loop(np.int32(0), count, fill, stacks)


class _Packing(NamedTuple):
    """How a pytree lies in one vector. Each array that goes to XLA or comes back has a price."""

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[tuple[Shape, np.dtype], ...]

    @classmethod
    def of_lanes(cls, arrays: Tree) -> "_Packing":
        leaves, structure = jax.tree.flatten(arrays)
        canonical = jax.dtypes.canonicalize_dtype
        kinds = (canonical(float if a.dtype.kind == "f" else a.dtype) for a in leaves)
        return cls(structure, tuple(zip((a.shape[:-1] for a in leaves), kinds, strict=True)))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape, _ in self.leaves)

    def unpack(self, packed: Array) -> Tree:
        leaves, first = [], 0
        for shape, dtype in self.leaves:
            last = first + math.prod(shape)
            leaf = packed[first:last].reshape(shape + packed.shape[1:])
            leaves.append(leaf if leaf.dtype == dtype else leaf.astype(dtype))
            first = last
        return jax.tree.unflatten(self.structure, leaves)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Packed:
    rows: Array
    packing: _Packing = field(metadata={"static": True})


def _over_lanes(
    function: Callable[..., Tree],
    settings: Settings,
    packing: _Packing,
    stacked: SampleMoments,
    strides: Array,
    rows: Array,
) -> _Packed:
    """A row holds the number of rows in use, a place in the stack, and the pass's arguments."""
    found: list[_Packing] = []

    @jax.jit
    def one(stacked: SampleMoments, strides: Array, row: Array) -> Array:
        stacks, structure = jax.tree.flatten(stacked)
        places = jnp.unstack(strides * row[1].astype(np.int32))
        moments = jax.tree.unflatten(structure, map(_entry, places, stacks))
        leaves, structure = jax.tree.flatten(
            function(moments, *packing.unpack(row[2:]), **settings)
        )
        found.append(_Packing(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)))
        return jnp.concatenate([leaf.ravel().astype(rows.dtype) for leaf in leaves])

    width = one.eval_shape(stacked, strides, abstract(rows, skip=1)).size

    def of_lane(lane: Array) -> Array:
        return one(stacked, strides, lane_of(rows, lane))

    results = jnp.zeros((len(rows), width), rows.dtype)
    return _Packed(fill_lanes(of_lane, rows[0, 0].astype(np.int32), results), found[0])


class Stack:
    """Staged samples on one device."""

    def __init__(
        self,
        stacked: SampleMoments,
        varies: SampleMoments,
        capacity: int,
        device: jax.Device,
        check: Callable[[], object] = bool,
    ) -> None:
        """`varies` says of each leaf whether lanes have their own, or it is held once.

        `check` is called before each pass, and may raise to end the work.
        """
        self.stacked, self.capacity, self.device = stacked, capacity, device
        self._varies, self._check = varies, check
        self._programs: dict[Hashable, Callable[[np.ndarray], _Packed]] = {}

    @classmethod
    def holding(cls, moments: SampleMoments, device: jax.Device) -> "Stack":
        """One sample."""
        capacity = capacity_for(moments)
        stacked = jax.device_put(
            jax.tree.map(partial(held_once, capacity=capacity), moments), device
        )
        return cls(stacked, jax.tree.map(lambda _: False, moments), capacity, device)

    def run(
        self,
        formula: Formula,
        places: np.ndarray,
        function: Callable[..., T],
        arrays: tuple[Tree, ...],
        settings: Settings,
    ) -> T:
        self._check()
        packing, count = _Packing.of_lanes(arrays), len(places)
        rows = aligned_empty((self.capacity, 2 + packing.size), working_dtype())
        columns, first = rows[:count].T, 2
        columns[0], columns[1] = count, places
        for leaf in jax.tree.leaves(arrays):
            flat = leaf.reshape(-1, leaf.shape[-1])
            columns[first : first + len(flat)] = flat
            first += len(flat)

        known = (formula, function, packing, *settings.items())
        if known not in self._programs:
            key, body, inputs = self._request(formula, function, packing, settings)
            compiled = executable(key, body, inputs, ONE_CORE, self.device)
            self._programs[known] = partial(
                compiled, inputs[0], jax.device_put(inputs[1], self.device)
            )
        found = self._programs[known](rows)
        return found.packing.unpack(np.asarray(found.rows)[:count].T.copy())

    def anticipate(
        self, formula: Formula, function: Callable[..., T], arrays: Tree, settings: Settings
    ) -> None:
        def start() -> None:
            request = self._request(formula, function, _Packing.of_lanes(arrays), settings)
            compile_ahead(*request, ONE_CORE, self.device)

        _ANTICIPATED.get((formula, function, self.stacked.block.rows, *settings.items()), start)

    def _request(
        self, formula: Formula, function: Callable[..., T], packing: _Packing, settings: Settings
    ) -> tuple[Hashable, Callable[..., _Packed], tuple[Tree, ...]]:
        stacked, varies = (needed_by(settings, k, formula) for k in (self.stacked, self._varies))
        strides = np.array(jax.tree.leaves(varies), np.int32)
        rows = jax.ShapeDtypeStruct((self.capacity, 2 + packing.size), working_dtype())
        key = ("lanes", function, packing, *settings.items())
        return key, partial(_over_lanes, function, settings, packing), (stacked, strides, rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lanes(Backend):
    """The samples at some places of a stack."""

    stack: Stack = field(metadata={"static": True})
    formula: Formula = field(metadata={"static": True})
    places: np.ndarray
    theta: Array
    nobs: Array
    valid: Array
    weight: Array | None

    def run(self, function: Callable[..., T], *arrays: Tree, **settings: Hashable) -> T:
        return self.stack.run(self.formula, self.places, function, arrays, settings)

    def anticipate(self, function: Callable[..., T], *arrays: Tree, **settings: Hashable) -> None:
        self.stack.anticipate(self.formula, function, arrays, settings)

    def under(self, formula: Formula) -> "Lanes":
        return replace(self, formula=formula)
