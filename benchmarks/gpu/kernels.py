"""Count the kernels of an optimised GPU program, and the bytes that they move.

A kernel is a fusion, a library call or a copy. Its bytes are those of its operands and results.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

# An A100: the least time of a kernel, its bytes a second, and the host's time for a loop's test.
_LAUNCH, _BANDWIDTH, _TEST = 3e-6, 1.35e12, 20e-6
# These only name or regroup memory.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?(%[\w.-]+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)")
_ARRAY = re.compile(r"(pred|[a-z]+(\d+))\[([\d,]*)\]")


class Loop(NamedTuple):
    """One turn of a loop, or the whole program."""

    functions: tuple[str, ...]  # the Python functions that made it, innermost first
    turns: int | None  # None if the data decide
    kernels: list[int]  # the bytes of each one outside the inner loops, with the loop's test
    loops: list["Loop"]

    def nested(self) -> Iterator["Loop"]:
        yield self
        for loop in self.loops:
            yield from loop.nested()


def _size(shape: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, dimensions.split(","))))
        for _, bits, dimensions in _ARRAY.findall(shape)
    )


def _call_stacks(text: str) -> dict[str, tuple[str, ...]]:
    """The functions in each of the program's stack frames, by its number."""
    names = dict(re.findall(r'^(\d+) "(.*)"', text.partition("FunctionNames")[2], re.M))
    places = dict(re.findall(r"^(\d+) \{file_name_id=\d+ function_name_id=(\d+)", text, re.M))
    stacks: dict[str, tuple[str, ...]] = {}
    pattern = r"^(\d+) \{file_location_id=(\d+) parent_frame_id=(\d+)"
    for frame, place, parent in re.findall(pattern, text, re.M):
        # XLA prints a parent's number plus one.
        stacks[frame] = (names[places[place]], *stacks.get(str(int(parent) - 1), ()))
    return stacks


def parse(text: str) -> Loop:
    """From ``compiled.as_text()``."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    stacks = _call_stacks(text)

    def read(computations: list[str], into: Loop) -> Loop:
        for computation in computations:
            sizes = {}
            for name, shape, operation, operands, rest in _INSTRUCTION.findall(bodies[computation]):
                sizes[name] = _size(shape)
                called = re.findall(r"%[\w.-]+", rest.partition("control-predecessors")[0])
                if operation == "while":
                    frame = re.search(r"stack_frame_id=(\d+)", rest)
                    turns = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                    loop = Loop(stacks[frame[1]] if frame else (), turns and int(turns[1]), [], [])
                    into.loops.append(read(called, loop))
                elif operation in ("call", "conditional"):
                    read(called, into)
                elif operation not in _FREE and not operation.endswith("-done"):
                    inputs = set(re.findall(r"%[\w.-]+", operands))
                    into.kernels.append(sizes[name] + sum(sizes[other] for other in inputs))
        return into

    return read(re.findall(r"^ENTRY (%[\w.-]+)", text, re.M), Loop((), 1, [], []))


def _of_one_turn(loop: Loop) -> list[int]:
    """With the inner loops of fixed length. The others are branches that most turns skip."""
    inner = (_of_one_turn(each) * each.turns for each in loop.loops if each.turns)
    return [*loop.kernels, *(size for sizes in inner for size in sizes)]


def _made_by(loop: Loop, function: str) -> bool:
    """Whether this function called a driver for the loop."""
    return [name.rpartition(".")[2] for name in loop.functions[:2]] == ["repeat", function]


def solver_step(program: Loop) -> list[int]:
    """The bytes of each kernel in a turn of the solver's loop; of the costliest, if several."""
    steps = (_of_one_turn(loop) for loop in program.nested() if _made_by(loop, "descend"))
    return max(steps, key=sum)


def roofline_seconds(loop: Loop, steps: float) -> float:
    """An estimate of the time of a two-stage fit in which each minimisation takes `steps`.

    Arithmetic is ignored. Any other loop that the data decide is taken to turn once.
    """
    # A turn of a simulator's scan touches one slice of the arrays that its kernels are given.
    is_scan = loop.turns and loop.functions[:1] not in (("for_loop",), ("each",))
    bandwidth = _BANDWIDTH * (loop.turns if is_scan else 1)
    turn = sum(max(_LAUNCH, size / bandwidth) for size in loop.kernels)
    turn += sum(roofline_seconds(each, steps) for each in loop.loops)
    if loop.turns is not None:
        return loop.turns * turn
    turns = steps if _made_by(loop, "descend") else 2 if _made_by(loop, "stepwise") else 1
    return turns * turn + (turns + 1) * _TEST
