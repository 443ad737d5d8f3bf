"""Read one column, or a list of them, from an observation."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Array

Keys = str | Sequence[str]
Named = Mapping[str, Array]  # one observation, or the parameters, by name
NamedMoments = Callable[[Named, Named], dict[str, Array]]


def as_list(keys: Keys) -> list[str]:
    return [keys] if isinstance(keys, str) else list(keys)


def vector(obs: Named, keys: Keys) -> jax.Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(obs[key]) for key in as_list(keys))])
