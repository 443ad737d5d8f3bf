"""How the sums reach the user's function: inside a trace, or compiled and called from NumPy."""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import zip_longest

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
# Up to these, a call that takes more slopes or gives more rows than are wanted is cheaper than
# another program.
_SMALL, _FEW_OUTPUTS = 1 << 18, 1 << 20
# Lanes go side by side until a call touches about this many numbers.
_BATCH_NUMBERS, _WIDEST, _NARROW = 1 << 19, 128, 4
# So many numbers take about half as long as compiling a program. One in a loop counts for several.
_REPAYS_A_PROGRAM, _LOOP_COST = 1 << 25, 4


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

    def narrowed(self, widest: int) -> "Evaluator":
        """The same, for at most this many lanes in a call."""
        return self


TRACED = Evaluator()


def _numbers(function: MomentFunction, rows: int) -> int:
    return rows * function.width * (1 + len(function.free) * function.differentiable)


def _is_transposed(leaf: np.ndarray) -> bool:
    """Whether its rows are first in memory, as in the user's arrays. XLA then reads it so."""
    return leaf.ndim > 1 and leaf.strides[-1] > max(leaf.strides[:-1])


def _leaves(inputs: Inputs, *more: Array) -> list[np.ndarray]:
    given = (np.asarray(array, working_dtype()) for array in (inputs.weights, *more))
    return [np.asarray(a) for a in (inputs.theta, *inputs.shared, *inputs.features, *given)]


def _inputs(function: MomentFunction, leaves: Sequence[Array]) -> tuple[Inputs, Sequence[Array]]:
    """The reverse of `_leaves`."""
    middle = 1 + len(function.split.shared)
    end = middle + len(function.split.features)
    return Inputs(leaves[0], leaves[1:middle], leaves[middle:end], leaves[end]), leaves[end + 1 :]


def _of_leaves(
    part: Part, function: MomentFunction, transposed: tuple[bool, ...], *leaves: Array
) -> Array:
    turned = [lanes_last(a) if flag else a for a, flag in zip_longest(leaves, transposed)]
    inputs, more = _inputs(function, turned)
    return part(function, inputs, *more)


class _Compiled(Evaluator):
    """Calls the parts as programs, which take all their arrays in one list."""

    def __init__(self, device: jax.Device) -> None:
        self._device = device
        self._programs: dict[Hashable, Callable[..., Array]] = {}

    def _options(self, function: MomentFunction, rows: int) -> Options:
        """For a call on this many rows, those of all its lanes together."""
        tiny = _numbers(function, rows) <= _TINY and not function.loops
        return UNOPTIMISED if tiny else ONE_CORE

    def _program(
        self,
        part: Part,
        function: MomentFunction,
        leaves: Sequence[Array],
        layout: tuple[bool, ...],
        width: int = 1,
        ahead: bool = False,
    ) -> Callable[..., Array]:
        """`layout` says which arrays have lanes or, for a width of one, are transposed."""
        key = part, function, layout, width
        known = key, *(leaf.shape for leaf in leaves)
        if known not in self._programs:
            body: Part = partial(_of_leaves, part, function, () if width > 1 else layout)
            if width > 1:
                body = jax.vmap(body, tuple(0 if own else None for own in layout))
            options = self._options(
                function, _inputs(function, leaves)[0].weights.shape[-1] * width
            )
            if ahead:
                compile_ahead(key, body, tuple(leaves), options, self._device)
                return body
            self._programs[known] = executable(key, body, tuple(leaves), options, self._device)
        return self._programs[known]

    def _run(
        self, part: Part, function: MomentFunction, leaves: list[np.ndarray], ahead: bool = False
    ) -> Array:
        """For one lane. With `ahead` it only starts to compile."""
        layout = tuple(map(_is_transposed, leaves))
        turned = [lanes_first(a) if flag else a for a, flag in zip(leaves, layout, strict=True)]
        program = self._program(part, function, turned, layout, ahead=ahead)
        return leaves[0] if ahead else np.asarray(program(*turned))


class OneFit(_Compiled):
    """For one sample. It differentiates in all of θ, so that fixing parameters compiles nothing."""

    def __init__(self, device: jax.Device, *, whole_sample: bool = True) -> None:
        super().__init__(device)
        self._whole_sample = whole_sample

    def _options(self, function: MomentFunction, rows: int) -> Options:
        return super()._options(function, rows) if self._whole_sample else ONE_CORE

    def takes_all_from_slopes(self, function: MomentFunction, rows: int) -> bool:
        outputs = rows * function.size * (1 + len(function.whole.free))
        return self._whole_sample and function.differentiable and outputs <= _FEW_OUTPUTS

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
        return self._run(part, function, _leaves(inputs, *more))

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
        found = self._run(part, function.whole, _leaves(inputs, theta, *more))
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
        self._run(part, function, _leaves(inputs, *more), ahead=True)


class ManyFits(_Compiled):
    """For lanes, of which a call takes a fixed number however many remain."""

    lanes = True

    def __init__(self, device: jax.Device, *, short_run: bool = False) -> None:
        """In a short run, each program saved is worth more than the time that it would save."""
        super().__init__(device)
        self._short_run, self._widest = short_run, _WIDEST
        self._spare_numbers = 0

    def batch(self, function: MomentFunction, rows: int) -> int:
        return min(power_of_two(_BATCH_NUMBERS / _numbers(function, rows)), self._widest)

    def narrowed(self, widest: int) -> "ManyFits":
        other = copy.copy(self)
        other._widest = widest
        return other

    def takes_all_from_slopes(self, function: MomentFunction, rows: int) -> bool:
        return self._short_run and function.differentiable

    def _options(self, function: MomentFunction, rows: int) -> Options:
        return super()._options(function, rows) if self._widest == _WIDEST else ONE_CORE

    def __call__(self, part: Part, function: MomentFunction, inputs: Inputs, *more: Array) -> Array:
        width = self._width_for(len(more[0]), function, inputs.weights.shape[-1])
        of_batch = partial(self._of_batch, part, function, width, len(more))
        return in_batches(of_batch, width, _leaves(inputs, *more))

    def _width_for(self, lanes: int, function: MomentFunction, rows: int) -> int:
        """A few stragglers get a narrow program, once spare lanes have cost enough."""
        width = self.batch(function, rows)
        if lanes > width // 4 or width <= 2 * _NARROW:
            return width
        cost = _LOOP_COST if function.loops else 1
        self._spare_numbers += (width - lanes) * _numbers(function, rows) * cost
        return _NARROW if self._spare_numbers > _REPAYS_A_PROGRAM else width

    def anticipate(
        self, part: Part, function: MomentFunction, inputs: Inputs, *more: Array
    ) -> None:
        width = self.batch(function, inputs.weights.shape[-1])
        leaves = [leaf[:width] for leaf in _leaves(inputs, *more)]
        self._of_batch(part, function, width, len(more), leaves, ahead=True)

    def _of_batch(
        self,
        part: Part,
        function: MomentFunction,
        width: int,
        given: int,
        leaves: list[np.ndarray],
        ahead: bool = False,
    ) -> Array:
        """The last `given` arrays are x and those after it."""
        if width == 1:
            return self._run(part, function, [leaf[0, ...] for leaf in leaves], ahead)[None]
        count, own = len(leaves[-given]), [len(leaf) > 1 for leaf in leaves]
        own[-given] = True
        if self._short_run:
            # With a copy of the rows for each lane, draws and fresh samples share their programs.
            first = 1 + len(function.split.shared)
            own[0], own[first:] = True, [True] * (len(own) - first)
            leaves = [
                np.broadcast_to(leaf, (count, *leaf.shape[1:])) if flag else leaf
                for leaf, flag in zip(leaves, own, strict=True)
            ]
        # Spare lanes repeat a real one, so that they never hold a loop up.
        lanes = slice(None) if count == width else np.minimum(np.arange(width), count - 1)
        taken = [leaf[lanes if flag else 0, ...] for leaf, flag in zip(leaves, own, strict=True)]
        program = self._program(part, function, taken, tuple(own), width, ahead)
        return taken[0] if ahead else np.asarray(program(*taken))[:count]
