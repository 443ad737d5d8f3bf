"""XLA options that shorten compilation on a CPU. They drop optimisations and change no formula."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from gmmjax.base.arrays import is_traced

# The older code generator is twice as quick, and its code is no slower. Invariant work has been
# hoisted already, so the passes over nested loops find little for the time that they take.
_SKIPPED = "while-loop-invariant-code-motion,simplify-while-loops"
_LEAN = {"xla_cpu_use_fusion_emitters": False, "xla_disable_hlo_passes": _SKIPPED}
_UNOPTIMISED = _LEAN | {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
}
_ONE_CORE = _LEAN | {
    "xla_disable_hlo_passes": _SKIPPED + ",cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
# Up to this many numbers in a pass over the data, optimised code saves milliseconds a call and
# costs seconds.
_SMALL = 1 << 17


@functools.cache
def _known(*options: tuple[str, Any]) -> dict[str, Any]:
    """The options that this release of XLA has."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return dict(option for option in options if len(options) > 1 and _known(option))
    return dict(options)


def _supported(options: dict[str, Any]) -> dict[str, Any]:
    return _known(*options.items()) if jax.default_backend() == "cpu" else {}


def chunk_options() -> dict[str, Any]:
    """For a program of which every core runs its own copy."""
    return _supported(_ONE_CORE)


def jit(function: Callable[..., Any], numbers: float) -> Callable[..., Any]:
    """``jax.jit`` for a function whose passes over the data each touch this many numbers."""
    options = _supported(_UNOPTIMISED if numbers <= _SMALL else _LEAN)
    # JAX accepts options only outside other transformations.
    nested, outermost = jax.jit(function), jax.jit(function, compiler_options=options)

    def call(*arguments: Any) -> Any:
        # Under jit, even a constant that is put on the device comes back traced.
        inside = is_traced(arguments) or is_traced(jax.device_put(False))
        return (nested if inside else outermost)(*arguments)

    return call
