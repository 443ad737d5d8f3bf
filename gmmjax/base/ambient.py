"""The settings of JAX that change results. A scoped one reaches no other thread or process."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax


class Ambient(NamedTuple):
    double: bool
    partitionable: bool  # it changes the bits that a key gives
    generator: str

    @classmethod
    def current(cls) -> "Ambient":
        names = ("jax_enable_x64", "jax_threefry_partitionable", "jax_default_prng_impl")
        return cls(*(getattr(jax.config, name) for name in names))

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with (
            jax.enable_x64(self.double),
            jax.threefry_partitionable(self.partitionable),
            jax.default_prng_impl(self.generator),
        ):
            yield
