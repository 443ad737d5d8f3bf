"""The loops of the algebra: stepped by Python for NumPy arrays, fused by XLA for traced ones.

A state or a context is a pytree. Stepped over many fits, its arrays have lanes on their last axis,
and a lane leaves the loop as soon as it is done. Fused, there is one lane, and `vmap` adds more.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Shape, is_traced

State = TypeVar("State")
Context = TypeVar("Context")


def repeat(
    step: Callable[[Context, State], State],
    running: Callable[[Context, State], Array],
    context: Context,
    state: State,
) -> State:
    """Step while `running`. Whatever differs between lanes must be in the context or the state."""
    if is_traced((context, state)):
        return jax.lax.while_loop(
            lambda state: running(context, state), lambda state: step(context, state), state
        )
    going = running(context, state)
    if np.ndim(going):
        return _repeat_lanes(step, running, context, state, np.asarray(going))
    while going:
        state = step(context, state)
        going = running(context, state)
    return state


def _repeat_lanes(
    step: Callable[[Context, State], State],
    running: Callable[[Context, State], Array],
    context: Context,
    state: State,
    going: np.ndarray,
) -> State:
    width, places, history = len(going), np.arange(len(going)), []
    while going.any():
        if not going.all():
            history.append((places, state))
            kept = np.flatnonzero(going)
            context, state, places = take_lanes((context, state, places), kept)
        state = step(context, state)
        going = np.asarray(running(context, state))
    if not history:
        return state
    history.append((places, state))

    def merged(*versions: np.ndarray) -> np.ndarray:
        shape = (*versions[-1].shape[:-1], width)
        latest = np.empty_like(versions[-1], np.result_type(*versions), shape=shape)
        latest[...] = versions[0]
        for (lanes, _), version in zip(history[1:], versions[1:], strict=True):
            latest[..., lanes] = version
        return latest

    return jax.tree.map(merged, *(state for _, state in history))


def is_lane_by_lane(array: Array) -> bool:
    """Whether each lane's entries lie together in memory, though the lanes are the last axis."""
    return array.ndim > 2 and array.strides[-1] > max(array.strides[:-1])  # type: ignore[union-attr]


def take_lanes(tree: State, lanes: np.ndarray) -> State:
    """These lanes of every array that has lanes of its own."""

    def take(leaf: object) -> object:
        if not (isinstance(leaf, np.ndarray) and leaf.ndim and leaf.shape[-1] > 1):
            return leaf
        return leaf[..., lanes] if is_lane_by_lane(leaf) else leaf.take(lanes, axis=-1)

    return jax.tree.map(take, tree)


def choose(condition: Array, if_true: State, if_false: State) -> State:
    """For each lane, one of two pytrees."""
    if is_traced((condition, if_true, if_false)):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
    if condition.all():
        return if_true
    if not condition.any():
        return if_false
    return jax.tree.map(lambda a, b: np.where(condition, a, b), if_true, if_false)


def when(condition: Array, update: Callable[[State], State], value: State) -> State:
    """Apply `update` where the condition holds. Unlike `cond`, skip it if no lane needs it."""
    if not is_traced((condition, value)):
        return choose(condition, update(value), value) if condition.any() else value
    return jax.lax.while_loop(
        lambda state: state[0],
        lambda state: (jnp.zeros((), bool), update(state[1])),
        (condition, value),
    )[1]


def amend(condition: Array, update: Callable[[State], State], value: State) -> State:
    """`when` for a little arithmetic, which under a trace costs less than a loop to skip it."""
    if is_traced(condition) or condition.any():
        return choose(condition, update(value), value)
    return value


def for_loop(count: int, step: Callable[[Array | int, Array], Array], value: Array) -> Array:
    """`step(j, value)` for j = 0, ..., count - 1, in code whose compiled size does not grow."""
    if is_traced(value):
        return jax.lax.fori_loop(0, count, step, value)
    for j in range(count):
        value = step(j, value)
    return value


def each(function: Callable[[Array], State], items: Array) -> State:
    """The function of each entry along the first axis, stacked likewise."""
    if is_traced(items):
        return jax.lax.map(function, items)
    return jax.tree.map(lambda *results: np.stack(results), *map(function, items))


def lane_by_lane(function: Callable[..., State], lanes: Shape, *arrays: Array) -> State:
    """For algebra that knows nothing of lanes."""
    if not lanes:
        return function(*arrays)
    found = (function(*(array[..., lane] for array in arrays)) for lane in range(lanes[0]))
    return jax.tree.map(lambda *results: np.stack(results, axis=-1), *found)
