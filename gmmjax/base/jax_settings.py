"""The settings of JAX that change results. A scoped one reaches no other thread or process."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from gmmjax.base.blas import one_blas_thread


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """For all of our own work: products keep their digits, and NaN is a value like any other.

    JAX's debugging and strictness flags are for the user's code, and are lifted meanwhile. BLAS
    keeps to one thread.
    """
    with (
        one_blas_thread(),
        np.errstate(all="ignore"),
        jax.default_matmul_precision("highest"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.check_tracer_leaks(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


class JaxSettings(NamedTuple):
    """JAX's settings that decide results, to be carried into another thread or process."""

    double: bool
    partitionable: bool  # it changes the bits that a key gives
    generator: str

    @classmethod
    def current(cls) -> "JaxSettings":
        names = ("jax_enable_x64", "jax_threefry_partitionable", "jax_default_prng_impl")
        return cls(*(getattr(jax.config, name) for name in names))

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with (
            jax.enable_x64(self.double),
            jax.threefry_partitionable(self.partitionable),
            jax.default_prng_impl(self.generator),
            full_precision(),
        ):
            yield
