"""Compile a function once for each key and shape, with options that change no formula."""

import contextlib
import importlib
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar

import jax
import numpy as np

from gmmjax.base.arrays import (
    Array,
    Tree,
    in_working_precision,
    is_traced,
    on_host,
    under_transformation,
)
from gmmjax.base.cache import Cache
from gmmjax.base.jax_settings import JaxSettings
from gmmjax.base.memory import core_count

T = TypeVar("T")
Options = Mapping[str, object]

# The older code generator is twice as quick, and its code is no slower. JAX 0.11 removed it, and
# there a lower level of optimisation saves some of the time instead.
_QUICK: Options = (
    {"xla_cpu_use_fusion_emitters": False}
    if jax.__version_info__ < (0, 11)
    else {"xla_backend_optimization_level": 1}
)
# Invariant work has been hoisted already, so the passes over nested loops find little.
_SKIPPED = "while-loop-invariant-code-motion,simplify-while-loops"
ALL_CORES: dict[str, object] = {
    **_QUICK,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": _SKIPPED,
}
# For a program of which every core runs its own copy.
ONE_CORE = ALL_CORES | {
    "xla_disable_hlo_passes": _SKIPPED + ",cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
# For a program that runs once on little data, where optimised code costs more than it saves.
UNOPTIMISED = ONE_CORE | {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
}
_SMALL = 1 << 17
# One core fits samples of this many numbers in all in about the time that a GPU takes to compile.
_REPAYS_ACCELERATOR = 1 << 31

# Keys describe traced graphs, never a function's identity, so any model may use any entry.
_EXECUTABLES = Cache(capacity=256)
_UNKNOWN_OPTIONS: set[str] = set()


def abstract(tree: Tree, lead: tuple[int, ...] = (), skip: int = 0) -> Tree:
    """The shapes and types of a tree, less `skip` leading axes, under the axes `lead`."""

    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(lead + np.shape(a)[skip:], _dtype(a)), tree)


def _dtype(leaf: Array) -> Hashable:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.result_type(leaf)
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)


def shapes_of(tree: Tree) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), _dtype(leaf)) for leaf in leaves)


def executable(
    key: Hashable,
    function: Callable[..., T],
    inputs: tuple[Tree, ...],
    options: Options,
    device: jax.Device,
) -> Callable[..., T]:
    """The function compiled for inputs like these. `key` must determine what it computes."""

    def build() -> Callable[..., T]:
        # On a GPU, float32 products would otherwise be rounded to ten bits.
        with jax.default_matmul_precision("highest"), jax.default_device(device):
            # A new function each time, or JAX's own caches would keep the program alive.
            jitted = jax.jit(lambda *arrays: function(*arrays))
            lowered = jitted.lower(*abstract(inputs))
            return _compile(lowered, options if device.platform == "cpu" else {})

    full_key = _full_key(key, inputs, options, device)
    if _EXECUTABLES.is_building(full_key):
        # Rather than wait idly for another thread, load what every summary needs.
        importlib.import_module("scipy.special")
    return _EXECUTABLES.get(full_key, build)


def compile_ahead(
    key: Hashable,
    function: Callable[..., T],
    inputs: tuple[Tree, ...],
    options: Options,
    device: jax.Device,
) -> None:
    """Start on a program that will be needed soon, if a core is free to do so."""
    if core_count() < 2 or _full_key(key, inputs, options, device) in _EXECUTABLES:
        return
    jax_settings, inputs = JaxSettings.current(), abstract(inputs)

    def work() -> None:
        # Whoever needs the program meets the same error, and can report it.
        with contextlib.suppress(Exception), jax_settings.applied():
            executable(key, function, inputs, options, device)

    threading.Thread(target=work, name="gmmjax-compile").start()


def _full_key(key: Hashable, inputs: Tree, options: Options, device: jax.Device) -> Hashable:
    return key, shapes_of(inputs), JaxSettings.current(), device, *options.items()


def _compile(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    known = {name: value for name, value in options.items() if name not in _UNKNOWN_OPTIONS}
    try:
        return lowered.compile(known)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError as error:
        # A release of XLA that is newer than this one of gmmjax may have dropped an option.
        if not (refused := {name for name in known if name in str(error)}):
            raise
        _UNKNOWN_OPTIONS.update(refused)
        return _compile(lowered, options)


def local_devices() -> list[jax.Device]:
    """The devices to use: the one that ``jax.default_device`` names, or else all."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def on_accelerator(tree: Tree) -> bool:
    """Whether any of these arrays is on a device other than the CPU."""
    arrays = (a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) and not is_traced(a))
    return any(device.platform != "cpu" for array in arrays for device in array.devices())


def host_beside(device: jax.Device) -> jax.Device:
    """The CPU, unless JAX_PLATFORMS has ruled it out."""
    if device.platform != "cpu":
        with contextlib.suppress(RuntimeError):
            return jax.local_devices(backend="cpu")[0]
    return device


def devices_for(numbers: float, data: Tree = None) -> list[jax.Device]:
    """The devices for a job in which one pass over every sample touches this many numbers.

    What the CPU would finish before an accelerator has compiled stays on the CPU, unless the user
    has named a device or put the data on one.
    """
    devices = local_devices()
    named = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
    if named or devices[0].platform == "cpu" or on_accelerator(data):
        return devices
    return devices if numbers >= _REPAYS_ACCELERATOR * core_count() else [host_beside(devices[0])]


def is_small(numbers: float) -> bool:
    """Whether a pass over this many numbers takes too little time to share out or optimise."""
    return numbers <= _SMALL


def run_once(key: Hashable, function: Callable[..., T], *inputs: Tree, numbers: float = 0) -> T:
    """A computation as one program, rather than as one for each of its operations."""
    if under_transformation(inputs):
        return function(*inputs)
    options = UNOPTIMISED if is_small(numbers) else ALL_CORES
    # A few numbers that happen to be on a GPU are no reason to compile for it.
    inputs = on_host(inputs) if on_accelerator(inputs) else inputs
    return on_host(executable(key, function, inputs, options, devices_for(numbers)[0])(*inputs))


def as_jax(tree: T) -> T:
    """The JAX arrays that users are given, in the working precision."""
    if is_traced(tree):
        return tree
    leaves, structure = jax.tree.flatten(tree)
    arrays = {i: a for i, a in enumerate(leaves) if isinstance(a, np.ndarray | np.generic)}
    # They stay on the CPU unless a device is named, and are free to move when they are used.
    with jax.default_device(devices_for(0)[0]):
        placed = jax.device_put(jax.tree.map(in_working_precision, arrays))
    return jax.tree.unflatten(structure, [placed.get(i, leaf) for i, leaf in enumerate(leaves)])
