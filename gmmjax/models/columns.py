"""Read one column, or a list of them, from an observation."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Tree

Keys = str | Sequence[str]


def as_list(keys: Keys) -> list[str]:
    return [keys] if isinstance(keys, str) else list(keys)


def vector(obs: Tree, keys: Keys) -> jax.Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(obs[key]) for key in as_list(keys))])
