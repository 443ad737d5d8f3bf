"""Time contenders in turns, and print medians, ratios, cores and peak memory."""

import compileall
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

MISSED: list[str] = []


class Timing(NamedTuple):
    answer: Any
    first: float  # seconds for the first call
    call: float  # the median of the later ones
    count: int  # fits in a call
    cores: float
    memory: float  # bytes beyond what was in use before the call; NaN outside Linux

    @property
    def each(self) -> float:
        return self.call / self.count


def resident(field: str = "VmHWM") -> float:
    """The process's peak memory, or with "VmRSS" its present memory, in bytes."""
    with suppress(OSError):
        return 1024.0 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])
    return np.nan


def _processor_time() -> float:
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def measure(function: Callable[[], Any]) -> tuple[Any, float, float, float]:
    """The answer, the seconds, the cores kept busy and the extra peak memory of one call."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    memory, processor, began = resident("VmRSS"), _processor_time(), time.perf_counter()
    answer = jax.block_until_ready(function())
    seconds = time.perf_counter() - began
    return answer, seconds, (_processor_time() - processor) / seconds, resident() - memory


def in_turns(
    title: str, contenders: Mapping[str, tuple[Callable[[], Any], int]], rounds: int = 5
) -> dict[str, Timing]:
    """Each contender is a call and the number of fits in it. The first call only warms up."""
    firsts = {name: measure(call)[:2] for name, (call, _) in contenders.items()}
    turns = [[measure(call)[1:] for call, _ in contenders.values()] for _ in range(rounds)]
    heading = f"{'a fit':>12}{'cores':>7}{'extra MB':>10}{'first call':>12}"
    print(f"\n{title}\n{'':36}{heading}")
    timings = {}
    for (name, (_, count)), runs in zip(contenders.items(), np.swapaxes(turns, 0, 1), strict=True):
        call, cores, _ = np.median(runs, axis=0)
        found = timings[name] = Timing(*firsts[name], call, count, cores, runs[:, 2].max())
        cells = f"{duration(found.each):>12}{cores:7.1f}{found.memory / 1e6:10.0f}"
        print(f"  {name:34}{cells}{'+' + duration(max(found.first - call, 0)):>12}", flush=True)
    return timings


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * scale:.1f} {unit}"


def as_rows(result: Any) -> np.ndarray:
    """Estimates, errors and J of a fit or of many, in the layout that the peers use."""
    leaves = jax.tree.leaves((result.params, result.std_errors, result.j_test.statistic))
    return np.hstack([np.reshape(leaf, (np.size(result.status), -1)) for leaf in leaves])


def require_agreement(name: str, ours: np.ndarray, theirs: Any, allowed: float = 1e-4) -> None:
    """Estimates and errors must agree to this many standard errors, and J to this share."""
    theirs = np.atleast_2d(theirs)
    ours, k = ours[: len(theirs)], ours.shape[1] // 2
    scale = np.hstack([ours[:, k:-1], ours[:, k:-1], 1 + ours[:, -1:]])
    gap = np.max(np.abs(ours - theirs) / scale)
    if not gap <= allowed:
        sys.exit(f"gmmjax and {name} disagree by {gap:.2g}, so their times cannot be compared.")
    print(f"  agrees with {name} to {gap:.0e} standard errors")


def target(what: str, value: float, least: float = -np.inf, most: float = np.inf) -> None:
    ends = [f"{word} {end:g}" for word, end in (("at least", least), ("at most", most))]
    asked = " and ".join(end for end in ends if "inf" not in end)
    met = least <= value <= most
    MISSED.extend([] if met else [what])
    print(f"  {what}: {value:.3g} ({asked}: {'met' if met else 'MISSED'})", flush=True)


def report_missed() -> None:
    print(f"\nMissed: {'; '.join(MISSED)}" if MISSED else "\nEvery target was met.")


def compile_bytecode() -> None:
    """Give gmmjax the bytecode that an installed package has, as its peers do."""
    compileall.compile_dir(Path(__file__).parents[1] / "gmmjax", quiet=1)


def last_line(script: str, *arguments: str, **variables: str) -> str:
    """The last line that a script prints in a new process.

    As in a user's shell, there is no cache of compiled code and no limit on threads.
    """
    settings = ("CACHE", "_NUM_THREADS")
    shell = {k: v for k, v in os.environ.items() if not any(word in k for word in settings)}
    command = [sys.executable, "-m", f"benchmarks.{script}", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=shell | variables)
    if done.returncode:
        sys.exit(f"{' '.join(command[1:])} failed:\n{done.stderr}")
    return done.stdout.splitlines()[-1]


def chosen(names: Collection[str]) -> list[str]:
    """The names given on the command line, or all of them."""
    if unknown := set(sys.argv[1:]).difference(names):
        sys.exit(f"There is no section {unknown.pop()}. Choose from {', '.join(names)}.")
    return sys.argv[1:] or list(names)


def main(*sections: Callable[[], None]) -> None:
    """Run the sections named on the command line, or all of them."""
    by_name = {section.__name__: section for section in sections}
    names, devices = chosen(by_name), jax.local_devices()
    print(f"jax {jax.__version__} on {len(devices)} × {devices[0].device_kind}")
    for name in names:
        by_name[name]()
    report_missed()
