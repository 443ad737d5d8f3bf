"""The user's function on a block of rows, and its derivatives: all that has to be compiled.

Nothing here knows of instruments, covariances or methods. With m values in a row, n rows and k free
parameters, x is (k,) and `mass` (n,).
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Array, working_dtype
from gmmjax.base.linalg import identity
from gmmjax.graphs import modes
from gmmjax.graphs.analysis import (
    Roughness,
    has_loops,
    is_affine,
    is_separable,
    primitive_names,
    roughness,
)
from gmmjax.graphs.graph import Graph
from gmmjax.graphs.hoisting import Split, through_one_number
from gmmjax.graphs.holding import hold
from gmmjax.sums import sweeps

# With more parameters than this, a reverse pass beats the forward ones. Several reverse passes side
# by side run badly, so several residuals go forward up to this many parameters for each.
_FEW_PARAMETERS, _FORWARD_FOR_EACH = 3, 8
# A graph of more operations than this takes longer to differentiate twice than k times to run.
_LIGHT_GRAPH = 300


class Inputs(NamedTuple):
    """What the function reads beside the free parameters."""

    theta: Array  # (all parameters,), for those that are fixed
    shared: Sequence[Array]  # what is neither θ nor a row
    features: Sequence[Array]  # each (..., n)
    weights: Array  # (n,), zero in rows that are left out


@dataclass(frozen=True, eq=False)
class MomentFunction:
    """The part of the user's function that moves with θ. Equal ones share compiled code."""

    split: Split
    free: tuple[int, ...]
    rows: int | None  # of whole-sample moments; None for a function of one row
    differentiable: bool
    masked: bool  # whether rows that are left out may hold NaN

    @cached_property
    def _key(self) -> Hashable:
        return self.split.key, self.free, self.rows, self.differentiable, self.masked

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MomentFunction) and self._key == other._key

    @cached_property
    def _held(self) -> tuple[Graph, int | None]:
        """The graph, and the input from which it reads the parameters that are not free."""
        graph, theta = self.split.loop, self.split.theta
        return (graph, None) if self.is_whole else hold(graph, theta, self.free)

    @property
    def is_whole(self) -> bool:
        """Whether every parameter is free."""
        return len(self.free) == self.split.graph.size(self.split.theta)

    @cached_property
    def whole(self) -> "MomentFunction":
        return replace(self, free=tuple(range(self.split.graph.size(self.split.theta))))

    @cached_property
    def unhoisted(self) -> "MomentFunction":
        """The same, reading the data's own columns, unless that would repeat a loop."""
        return self if has_loops(self.split.graph) else replace(self, split=self.split.unhoisted)

    @cached_property
    def size(self) -> int:
        """m."""
        graph = self.split.graph
        return sum(map(graph.size, graph.outputs)) // (self.rows or 1)

    @cached_property
    def width(self) -> int:
        """Roughly how many numbers a row's largest value holds."""
        graph, theta = self.split.loop, self.split.theta
        widest = max(map(graph.size, graph.descendants([theta]) - {theta}), default=1)
        return max(widest // (self.rows or 1), self.size)

    @cached_property
    def affine(self) -> bool:
        return self.differentiable and is_affine(self._held[0], [self.split.theta])

    @cached_property
    def affine_in_features(self) -> bool:
        split = self.split
        real = all(split.graph.types[var].dtype == working_dtype() for var in split.features)
        return self.rows is None and real and is_affine(split.loop, split.features)

    @cached_property
    def only_shifts(self) -> bool:
        """Whether θ adds the same to the values of every row."""
        split = self.split
        return self.rows is None and is_separable(split.loop, split.theta, split.features)

    @cached_property
    def factors(self) -> tuple["MomentFunction", "MomentFunction"] | None:
        """If a row's values are a + b·φ(θ), as under one discount factor: φ, and them given φ."""
        simple = self.rows is None and not (self.heavy or self.lacks_a_mode)
        if not simple or (found := through_one_number(self.split)) is None:
            return None
        return replace(self, split=found[0]), replace(self, split=found[1], free=(0,))

    @cached_property
    def may_kink(self) -> bool:
        return bool(roughness(self.split.graph, self.split.theta))

    @cached_property
    def may_step(self) -> bool:
        """Whether θ reaches a comparison, so that a difference could cross a kink."""
        return roughness(self.split.graph, self.split.theta) >= Roughness.STEPS

    @cached_property
    def loops(self) -> bool:
        return has_loops(self._held[0])

    @cached_property
    def heavy(self) -> bool:
        """Whether second derivatives would take long to compile."""
        return not self.differentiable or self.loops or len(self._held[0].ops) > _LIGHT_GRAPH

    @cached_property
    def lacks_a_mode(self) -> bool:
        return bool(primitive_names(self._held[0]) & modes.RESTRICTIVE)

    def _flat(self, x: Array, theta: Array, *arrays: Array) -> Array:
        (graph, twin), split = self._held, self.split
        known = split.restored([*split.shared, *split.features], arrays)
        known[split.theta] = x.reshape(split.graph.types[split.theta].shape) if twin is None else x
        if twin is not None:
            known |= {twin: theta, split.theta: jnp.asarray(theta).at[jnp.array(self.free)].set(x)}
        pieces = graph.replay(graph.ops, known, graph.outputs)
        if self.rows is None:
            return jnp.concatenate([jnp.ravel(piece) for piece in pieces])
        return jnp.concatenate([jnp.moveaxis(p, 0, -1).reshape(-1, self.rows) for p in pieces])

    @cached_property
    def _in_both_modes(self) -> Callable[..., Array]:
        if not self.lacks_a_mode:
            return self._flat
        split = self.split
        types = [split.graph.types[var] for var in (split.theta, *split.shared, *split.features)]
        x = jax.ShapeDtypeStruct((len(self.free),), working_dtype())
        mode = modes.only_mode(
            self._flat, x, *(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types)
        )
        return modes.in_both_modes(self._flat, mode) if mode else self._flat

    def __call__(self, x: Array, inputs: Inputs, features: Sequence[Array]) -> Array:
        """(m,) from one row's features, or (m, n) for whole-sample moments."""
        if not self.differentiable:
            return self._flat(jax.lax.stop_gradient(x), inputs.theta, *inputs.shared, *features)
        return self._in_both_modes(x, inputs.theta, *inputs.shared, *features)


def values(function: MomentFunction, inputs: Inputs, x: Array) -> Array:
    """(m, n)."""
    if function.rows is None:
        by_row = jax.vmap(function, (None, None, -1), -1, axis_size=len(inputs.weights))
        return by_row(x, inputs, inputs.features)
    found = function(x, inputs, inputs.features)
    # A covariate reaches a simulator through args, where a missing value is not filled.
    return jnp.where(inputs.weights > 0, found, 0) if function.masked else found


def value_sums(function: MomentFunction, inputs: Inputs, x: Array, mass: Array) -> Array:
    """(m,): the values times the mass, summed over the rows."""
    return sweeps.inner(values(function, inputs, x), mass[None])[:, 0]


def _values_and_slopes(function: MomentFunction, inputs: Inputs, x: Array) -> list[Array]:
    """(m, n) and (k·m, n), in the cheaper mode."""

    def of_row(features: Sequence[Array]) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(lambda x: function(x, inputs, features), x)
        return value, jax.vmap(pull_back, out_axes=1)(identity(len(value)))[0]

    rows = len(inputs.weights)
    forward = _FEW_PARAMETERS if function.size == 1 else _FORWARD_FOR_EACH * function.size
    if function.rows is not None or len(x) <= forward:
        found, slopes = _forward(lambda x: values(function, inputs, x), x)
    else:
        found, slopes = jax.vmap(of_row, -1, -1, axis_size=rows)(inputs.features)
    return [found, slopes.reshape(-1, rows)]


def slopes(function: MomentFunction, inputs: Inputs, x: Array, mass: Array) -> Array:
    """((1 + k)·m, n): the values, and below them each derivative, all times the mass."""
    return jnp.concatenate([part * mass for part in _values_and_slopes(function, inputs, x)])


def slope_sums(function: MomentFunction, inputs: Inputs, x: Array, mass: Array) -> Array:
    """((1 + k)·m,): those summed over the rows, which are never written out."""
    if sweeps.is_narrow((1 + len(x)) * function.size):
        parts = _values_and_slopes(function, inputs, x)
        return sweeps.inner([row for p in parts for row in sweeps.rows_of(p)], mass[None])[:, 0]
    sums, derivatives = _forward(lambda x: values(function, inputs, x) @ mass, x)
    return jnp.append(sums, derivatives)


def slope_along(
    function: MomentFunction, inputs: Inputs, x: Array, mass: Array, move: Array
) -> Array:
    """(2·m, n): the values, and below them their derivative along `move`, times the mass."""
    found = jax.jvp(lambda x: values(function, inputs, x), (x,), (move,))
    return jnp.concatenate([part * mass for part in found])


def hessian(
    function: MomentFunction, inputs: Inputs, x: Array, mass: Array, loading: Array
) -> Array:
    """(k, k): of the sum of the values times the mass and a loading, (m, n) or (m, 1)."""
    loading = loading * mass

    def rows(x: Array) -> Array:
        return values(function, inputs, x)

    if len(x) > _FEW_PARAMETERS:
        return _forward(jax.grad(lambda x: jnp.sum(loading * rows(x))), x)[1]
    # Forward over forward is finite where a `where` guards a root, which reverse mode may not be.
    axes, places = identity(len(x)), range(len(x))
    pairs = [(i, j) for i in places for j in places if i <= j]
    bends = [_along(_along(rows, axes[i]), axes[j])(x).ravel() for i, j in pairs]
    return sweeps.mirrored(sweeps.inner(bends, loading.reshape(1, -1))[:, 0], len(x))


def _along(function: Callable[[Array], Array], direction: Array) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(function, (x,), (direction,))[1]


def _forward(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The value, and the derivatives along a new first axis."""
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(identity(len(x)))
