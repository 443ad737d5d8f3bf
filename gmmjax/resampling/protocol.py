"""A scheme is what the user names. It makes a sampler for one sample, and that makes the draws."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import ClassVar, NamedTuple

import numpy as np

from gmmjax.base.arrays import Array
from gmmjax.base.support import Support
from gmmjax.calls.binding import BoundModel
from gmmjax.calls.options import Model
from gmmjax.runner.job import Job, Statistic


class Request(NamedTuple):
    """The draws that are wanted of one sample. Inside a study its arrays are traced."""

    model: Model
    bound: BoundModel  # at the estimate
    size: int  # the number of draws
    seed: Array  # a raw key
    recenter: bool
    statistic: Statistic | None


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """A scheme made ready for one shape of sample. Equal samplers share their compiled code."""

    description: str = field(default="", compare=False)  # for the summary
    block_length: int | None = field(default=None, compare=False)

    # Whether it draws rows or clusters one by one with replacement, and so leaves 37% of them out.
    leaves_units_out: ClassVar[bool] = False
    # Whether a draw lists the rows that it took, in a number that is fixed.
    lists_rows: ClassVar[bool] = False

    def job(self, request: Request) -> Job:
        raise NotImplementedError

    def keeps_first_weight(self, bound: BoundModel) -> bool:
        """Whether the user's weight function cannot be given the rows of a draw."""
        return False

    def cautions(self, bound: BoundModel, with_statistic: bool) -> list[str]:
        """What the summary must say about these draws."""
        return []

    @property
    def key(self) -> object:
        """What checkpoints know it by, so the names of a sampler and its fields must stay."""
        settings = {f.name: getattr(self, f.name) for f in fields(self) if f.compare}
        return [type(self).__name__, {name: v for name, v in settings.items() if np.isscalar(v)}]


# Every subclass of `Scheme` by its name, for the covariances to choose their default from.
SCHEMES: dict[str, Callable[..., "Scheme"]] = {}


class Scheme:
    """The base of the bootstrap schemes."""

    # Whether draws are simulated from the fitted model, so that they satisfy its moments.
    simulates: ClassVar[bool] = False
    _support: ClassVar[Support]

    def __init_subclass__(cls) -> None:
        SCHEMES.setdefault(cls.__name__, cls)

    def sampler(self, bound: BoundModel, in_study: bool) -> Sampler:
        """In a study `bound` is replication 0, and the sampler must serve the others too."""
        raise NotImplementedError
