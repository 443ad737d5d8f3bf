"""Whole passes as compiled programs, over a stack of samples.

That is for passes that are JAX code, and for long runs of small fits, where one sweep over a sample
beats BLAS. A program takes its lanes one after another, as many as it is given. So it has one shape
however many lanes remain, and a lane's data stay in the cache.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Shape, Tree, working_dtype
from gmmjax.base.cache import Cache
from gmmjax.base.compilation import ONE_CORE, abstract, compile_ahead, executable, shapes_of
from gmmjax.base.memory import aligned_empty
from gmmjax.passes.common import examine
from gmmjax.passes.protocol import PassSettings, needed_by
from gmmjax.sums.sample_moments import Formula, SampleMoments

T = TypeVar("T")
_ANTICIPATED = Cache()


def lane_of(stacks: Tree, lane: Array) -> Tree:
    """One entry of each stack."""
    return jax.tree.map(partial(_entry, lane), stacks)


def _entry(lane: Array, stack: Array) -> Array:
    place = 0 if len(stack) == 1 else lane
    return jax.lax.dynamic_index_in_dim(stack, place, 0, False, allow_negative_indices=False)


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
    """The arrays of a pytree laid into one, with what is needed to take them apart again."""

    rows: Array
    packing: _Packing = field(metadata={"static": True})


def _over_lanes(
    function: Callable[..., Tree],
    settings: PassSettings,
    packing: _Packing,
    stacked: SampleMoments,
    rows: Array,
) -> _Packed:
    """A row holds the number of rows in use, a place in the stack, and the pass's arguments."""
    found: list[_Packing] = []

    @jax.jit
    def one(stacked: SampleMoments, row: Array) -> Array:
        moments = lane_of(stacked, row[1].astype(np.int32))
        leaves, structure = jax.tree.flatten(
            function(moments, *packing.unpack(row[2:]), **settings)
        )
        found.append(_Packing(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)))
        return jnp.concatenate([leaf.ravel().astype(rows.dtype) for leaf in leaves])

    width = one.eval_shape(stacked, abstract(rows, skip=1)).size

    def of_lane(lane: Array) -> Array:
        return one(stacked, lane_of(rows, lane))

    results = jnp.zeros((len(rows), width), rows.dtype)
    return _Packed(fill_lanes(of_lane, rows[0, 0].astype(np.int32), results), found[0])


class CompiledPasses:
    """The programs for one stack, whose arrays have `capacity` lanes or one that all share."""

    def __init__(self, stacked: SampleMoments, capacity: int, device: jax.Device) -> None:
        self._stacked, self.capacity, self.device = stacked, capacity, device
        self._programs: dict[Hashable, Callable[[np.ndarray], _Packed]] = {}

    @cached_property
    def _resident(self) -> SampleMoments:
        return jax.device_put(self._stacked, self.device)

    def run(
        self,
        formula: Formula,
        places: np.ndarray,
        function: Callable[..., T],
        arrays: tuple[Tree, ...],
        settings: PassSettings,
    ) -> T:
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
            self._programs[known] = partial(compiled, inputs[0])
        found = self._programs[known](rows)
        return found.packing.unpack(np.asarray(found.rows)[:count].T.copy())

    def anticipate_test(self, formula: Formula, arrays: tuple[Tree, ...], cov: Hashable) -> None:
        def start() -> None:
            packing = _Packing.of_lanes(arrays)
            compile_ahead(
                *self._request(formula, examine, packing, {"cov": cov}), ONE_CORE, self.device
            )

        _ANTICIPATED.get((formula, cov, shapes_of(self._stacked)), start)

    def _request(
        self,
        formula: Formula,
        function: Callable[..., T],
        packing: _Packing,
        settings: PassSettings,
    ) -> tuple[Hashable, Callable[..., _Packed], tuple[Tree, ...]]:
        stacked = needed_by(settings, self._resident, formula, function)
        rows = jax.ShapeDtypeStruct((self.capacity, 2 + packing.size), working_dtype())
        key = ("lanes", function, packing, *settings.items())
        return key, partial(_over_lanes, function, settings, packing), (stacked, rows)
