"""Let a fused search stop after some steps and hand its state back, to go on from there later.

On an accelerator all lanes wait for the slowest. Paused, the few slow ones can be packed apart.
"""

from dataclasses import dataclass, field
from typing import TypeVar, cast

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.drivers import choose

T = TypeVar("T")


@dataclass
class Pace:
    """It lives for one trace. A search that is paused has the status `RUNNING`."""

    until: Array  # the count of steps at which to pause
    fresh: Array  # whether to ignore what is carried
    carried: dict[str, Tree] | None  # from the last call; None while its shapes are found
    kept: dict[str, Tree] = field(default_factory=dict)  # for the next call

    def resumed(self, loop: str, first: T) -> T:
        return (
            first
            if self.carried is None
            else cast(T, choose(self.fresh, first, self.carried[loop]))
        )
