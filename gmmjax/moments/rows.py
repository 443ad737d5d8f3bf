"""Which rows count: missing values, sampling weights and cluster codes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import all_finite
from gmmjax.inputs.sample import Observations
from gmmjax.moments.program import Program


class Screened(NamedTuple):
    present: Any  # None if no row can be left out
    valid: jax.Array


def _finite_rows(column: jax.Array) -> jax.Array:
    return jnp.isfinite(column).reshape(len(column), -1).all(axis=1)


def _labelled(labels: jax.Array, coded: bool) -> jax.Array:
    return labels >= 0 if coded else jnp.isfinite(labels)


def screen(observations: Observations, program: Program) -> Screened:
    """One mask for data, weights and labels. Rows keep their places, so that lags stay lags."""
    columns, weights, labels = observations
    known = [_labelled(column, program.coded_labels) for column in labels]
    if weights is None and not program.drop_missing:
        # A sum is finite if its terms are, short of sizes that no moment could square.
        unchecked = [c for leaf, c in columns.items() if leaf not in program.raw_instruments]
        sums = [jnp.tensordot(jnp.ones(len(column)), column, 1) for column in unchecked]
        return Screened(None, all_finite(*sums) & jnp.all(jnp.array(known)))
    complete = jnp.all(jnp.array([_finite_rows(column) for column in columns.values()]), axis=0)
    for mask in known if weights is None else [*known, jnp.isfinite(weights)]:
        complete &= mask
    wanted = jnp.ones_like(complete) if weights is None else weights != 0
    present = complete & wanted
    valid = jnp.any(present) & (program.drop_missing | jnp.all(complete | ~wanted))
    if weights is not None:
        valid &= ~jnp.any((weights < 0) & jnp.isfinite(weights))
    return Screened(present, valid)


def fill(columns: dict[int, Any], keep: jax.Array, *, finite_too: bool) -> dict[int, Any]:
    """Copy a kept row into the others: masking afterwards would leave NaN in derivatives."""
    model = jnp.argmax(keep)

    def filled(column: jax.Array) -> jax.Array:
        mask = keep.reshape(-1, *[1] * (column.ndim - 1)) if finite_too else jnp.isfinite(column)
        return jnp.where(mask, column, jax.lax.stop_gradient(column[model]))

    return {leaf: filled(column) for leaf, column in columns.items()}


def dense_codes(keys: Sequence[jax.Array]) -> jax.Array:
    """Number the distinct combinations of the keys from zero, with shapes that JAX can compile."""
    order = jnp.lexsort(tuple(keys))
    changes = jnp.any(jnp.array([key[order][1:] != key[order][:-1] for key in keys]), axis=0)
    ranks = jnp.concatenate([jnp.zeros(1, jnp.int32), jnp.cumsum(changes, dtype=jnp.int32)])
    return jnp.zeros_like(ranks).at[order].set(ranks, unique_indices=True)


def cluster_codes(labels: Sequence[jax.Array], coded: bool) -> tuple[jax.Array, ...]:
    """Codes below n for each way of clustering and, for two ways, for their intersection."""
    codes = [jnp.maximum(column, 0) if coded else dense_codes([column]) for column in labels]
    return (*codes, dense_codes(codes)) if len(codes) == 2 else tuple(codes)
