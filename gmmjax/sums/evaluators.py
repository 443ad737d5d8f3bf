"""How the sums reach the user's function: inside a trace, or compiled and called from NumPy."""

from collections.abc import Callable, Hashable
from functools import partial

import jax
import numpy as np

from gmmjax.base.arrays import Array, working_dtype
from gmmjax.base.compilation import ONE_CORE, UNOPTIMISED, Options, compile_ahead, executable
from gmmjax.base.memory import power_of_two
from gmmjax.sums import function as parts
from gmmjax.sums.function import Inputs, MomentFunction
from gmmjax.sums.lanes import in_batches, lanes_first, lanes_last

Part = Callable[..., Array]  # one of the functions in `sums.function`

# Up to this many numbers in a call, optimised code costs more to compile than a fit can save.
_TINY = 1 << 15
# Up to this many, a call that gives more than is wanted is cheaper than another program.
_SMALL = 1 << 18
# Lanes go side by side until a call touches about this many numbers.
_BATCH_NUMBERS, _WIDEST = 1 << 18, 128


class Evaluator:
    """Under a trace, where the function is part of the program around it."""

    lanes = False

    def __call__(self, part: Part, function: MomentFunction, inputs: Inputs, *more: Array) -> Array:
        """``part(function, inputs, x, ...)``."""
        return part(function, inputs, *more)

    def anticipate(
        self, part: Part, function: MomentFunction, inputs: Inputs, *more: Array
    ) -> None:
        """Hear of a call to come, so that it may be compiled beside the others."""

    def takes_all_from_slopes(self, function: MomentFunction, rows: int) -> bool:
        """Whether to get values and sums from `slopes`, which spares their own programs."""
        return False

    def batch(self, function: MomentFunction, rows: int) -> int:
        """How many lanes a call takes."""
        return 1


TRACED = Evaluator()


def _numbers(function: MomentFunction, rows: int) -> int:
    return rows * function.width * (1 + len(function.free) * function.differentiable)


def _is_transposed(leaf: Array) -> bool:
    """Whether its rows are first in memory, as in the user's arrays. XLA then reads it so."""
    if not isinstance(leaf, np.ndarray) or leaf.flags.c_contiguous:
        return False
    return bool(leaf.ndim > 1 and lanes_first(leaf).flags.c_contiguous)  # type: ignore[union-attr]


def _program(
    part: Part,
    function: MomentFunction,
    structure: jax.tree_util.PyTreeDef,
    transposed: tuple[bool, ...],
    *leaves: Array,
) -> Array:
    turned = (lanes_last(a) if flag else a for a, flag in zip(leaves, transposed, strict=True))
    return part(function, *jax.tree.unflatten(structure, turned))


class _Compiled(Evaluator):
    def __init__(self, device: jax.Device) -> None:
        self._device = device
        self._programs: dict[Hashable, Callable[..., Array]] = {}

    def _options(self, function: MomentFunction, rows: int) -> Options:
        return ONE_CORE

    def _run(
        self,
        part: Part,
        function: MomentFunction,
        arguments: tuple[Inputs, *tuple[Array, ...]],
        axes: tuple[int | None, ...] | None = None,
        ahead: bool = False,
    ) -> Array:
        """`axes` says which leaves have lanes. With `ahead` it only starts to compile."""
        leaves, structure = jax.tree.flatten(arguments)
        transposed = tuple(axes is None and _is_transposed(leaf) for leaf in leaves)
        leaves = [lanes_first(a) if flag else a for a, flag in zip(leaves, transposed, strict=True)]
        key = part, function, structure, transposed, axes
        known = key, *(leaf.shape for leaf in leaves)
        if known not in self._programs:
            body = partial(_program, part, function, structure, transposed)
            options = self._options(function, arguments[0].weights.shape[-1])
            request = key, jax.vmap(body, axes) if axes else body, tuple(leaves), options
            if ahead:
                compile_ahead(*request, self._device)
                return leaves[0]
            self._programs[known] = executable(*request, self._device)
        return leaves[0] if ahead else np.asarray(self._programs[known](*leaves))


def _in_precision(arrays: tuple[Array, ...]) -> list[Array]:
    return [np.asarray(array, working_dtype()) for array in arrays]


class OneFit(_Compiled):
    """For one sample. It differentiates in all of θ, so that fixing parameters compiles nothing."""

    def __init__(self, device: jax.Device, *, whole_sample: bool = True) -> None:
        super().__init__(device)
        self._whole_sample = whole_sample

    def _options(self, function: MomentFunction, rows: int) -> Options:
        tiny = self._whole_sample and _numbers(function.whole, rows) <= _TINY
        return UNOPTIMISED if tiny and not function.whole.loops else ONE_CORE

    def takes_all_from_slopes(self, function: MomentFunction, rows: int) -> bool:
        outputs = rows * function.size * (1 + len(function.whole.free))
        return self._whole_sample and function.differentiable and outputs <= _SMALL

    def _frees_all(self, function: MomentFunction, rows: int) -> bool:
        if function.is_whole:
            return False
        whole = function.whole
        cheap = _numbers(whole, rows) <= _SMALL or len(whole.free) <= 3 * len(function.free)
        return cheap and whole.heavy == function.heavy and not (whole.loops or whole.lacks_a_mode)

    def __call__(self, part: Part, function: MomentFunction, inputs: Inputs, *more: Array) -> Array:
        if self._frees_all(function, len(inputs.weights)):
            found = self._in_all_of_theta(part, function, inputs, *more)
            # A fixed parameter's infinite slope times its zero tangent spoils the others' slopes.
            if np.isfinite(found).all() or not self._has_finite_values(function, inputs, more[0]):
                return found
        return self._run(part, function, (inputs, *_in_precision(more)))

    def _has_finite_values(self, function: MomentFunction, inputs: Inputs, x: Array) -> bool:
        if self.takes_all_from_slopes(function, len(inputs.weights)):
            found = self._in_all_of_theta(parts.slopes, function, inputs, x, inputs.weights)
        else:
            found = self._in_all_of_theta(parts.values, function, inputs, x)
        return bool(np.isfinite(found[: function.size]).all())

    def _in_all_of_theta(
        self, part: Part, function: MomentFunction, inputs: Inputs, x: Array, *more: Array
    ) -> Array:
        free, theta = list(function.free), np.array(inputs.theta)
        theta[free] = x
        if part is parts.slope_along:
            move = np.zeros_like(theta)
            move[free] = more[1]
            more = more[0], move
        found = self._run(part, function.whole, (inputs, *_in_precision((theta, *more))))
        if part is parts.hessian:
            return found[np.ix_(free, free)]
        if part in (parts.slopes, parts.slope_sums):
            by_parameter = found.reshape(1 + len(theta), -1)[[0, *(1 + i for i in free)]]
            return by_parameter.reshape(-1, *found.shape[1:])
        return found

    def anticipate(
        self, part: Part, function: MomentFunction, inputs: Inputs, *more: Array
    ) -> None:
        if self._frees_all(function, len(inputs.weights)):
            function, more = function.whole, (inputs.theta, *more[1:])
        self._run(part, function, (inputs, *_in_precision(more)), ahead=True)


class ManyFits(_Compiled):
    """For lanes, of which a call takes a fixed number however many remain."""

    lanes = True

    def batch(self, function: MomentFunction, rows: int) -> int:
        return min(power_of_two(_BATCH_NUMBERS / _numbers(function, rows)), _WIDEST)

    def __call__(self, part: Part, function: MomentFunction, inputs: Inputs, *more: Array) -> Array:
        width = self.batch(function, inputs.weights.shape[-1])
        return in_batches(partial(self._of_batch, part, function, width), width, inputs, *more)

    def anticipate(
        self, part: Part, function: MomentFunction, inputs: Inputs, *more: Array
    ) -> None:
        width = self.batch(function, inputs.weights.shape[-1])
        inputs, more = jax.tree.map(lambda leaf: leaf[:width], (inputs, more))
        self._of_batch(part, function, width, inputs, *more, ahead=True)

    def _of_batch(
        self,
        part: Part,
        function: MomentFunction,
        width: int,
        inputs: Inputs,
        *more: Array,
        ahead: bool = False,
    ) -> Array:
        leaves, structure = jax.tree.flatten((inputs, *_in_precision(more)))
        count, own = len(more[0]), [len(leaf) > 1 for leaf in leaves]
        own[-len(more)] = width > 1  # x, even in a lane that is alone
        # Spare lanes repeat a real one, so that they never hold a loop up.
        spare = slice(None) if count == width else np.minimum(np.arange(width), count - 1)
        taken = (leaf[spare if flag else 0] for leaf, flag in zip(leaves, own, strict=True))
        axes = tuple(0 if flag else None for flag in own) if width > 1 else None
        found = self._run(part, function, jax.tree.unflatten(structure, taken), axes, ahead)
        return found[:count] if width > 1 else found[None]
