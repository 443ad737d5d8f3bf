"""What each option supports. A combination is refused unless every need in it is met.

An option offers some traits of its own axis, and needs traits of other axes. A new one offers
nothing until it says so.
"""

import enum
from collections.abc import Iterable
from typing import NamedTuple

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.errors import InputError


class Form(enum.Enum):
    """What a form of moments can offer."""

    OBSERVATIONS = enum.auto()  # there are rows of data
    ROW_TERMS = enum.auto()  # ḡ is a mean of the rows' contributions
    EXACT = enum.auto()  # those are free of simulation noise
    RESIDUALS = enum.auto()  # they are residuals times instruments


class Cov(enum.Enum):
    """What a covariance can offer."""

    DEFAULT = enum.auto()
    INDEPENDENT = enum.auto()  # of rows
    INFLUENCE = enum.auto()  # S is a sum over independent units
    SERIAL = enum.auto()
    ORDERED = enum.auto()  # the rows may be periods
    COUNTS = enum.auto()  # rows can be weighted, or left out one by one
    DROPPING = enum.auto()
    RESAMPLING = enum.auto()  # it has a counterpart by resampling the data
    CHI_SQUARED = enum.auto()  # S is consistent, so that the usual laws hold
    ROW_DRAWS = enum.auto()
    BLOCK_DRAWS = enum.auto()  # of rows or, if it has periods of its own, of those
    CLUSTER_DRAWS = enum.auto()
    MULTIPLIERS = enum.auto()


class Method(enum.Enum):
    """What an estimation method can offer."""

    ONE_STEP = enum.auto()
    TWO_STEP = enum.auto()
    EFFICIENT = enum.auto()
    WEIGHT_FREE = enum.auto()  # the first weight does not shape the estimate


class Weighting(enum.Enum):
    """What a first weight can offer."""

    CONSTANT = enum.auto()
    FOLLOWED = enum.auto()  # a row's influence on it is known


class Solving(enum.Enum):
    """What a solver can offer."""

    DERIVATIVES = enum.auto()


Trait = Form | Cov | Method | Weighting | Solving


class Need(NamedTuple):
    """A trait that an option requires of another."""

    trait: Trait
    why: str  # with the remedy
    unless: tuple[Trait, ...] = ()  # all of these together do instead


class Support(NamedTuple):
    """What one option offers on its own axis, and what it needs of the others."""

    name: str  # as the user writes it
    axis: type[Trait] | None = None
    offers: tuple[Trait, ...] = ()
    needs: tuple[Need, ...] = ()


class Annotations(NamedTuple):
    """What a ready-made model knows of itself that its options do not show."""

    weight: Support | None = None
    facts: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()
    unordered: str | None = None  # if its rows cannot be periods: what it is, why, and the remedy
    computes_data: bool = False  # so that earlier releases rounded them otherwise


class Reading(NamedTuple):
    """A model's data as its moments take them."""

    data: Tree
    weight: Array | None = None  # (l, l): a first weight that comes with them
    cautions: tuple[str, ...] = ()


def first_conflict(chosen: Iterable[Support]) -> str | None:
    options = list(chosen)
    on_axis = {option.axis: option for option in options}
    offered = {trait for option in options for trait in option.offers}
    for option in options:
        for trait, why, unless in option.needs:
            if trait not in offered and not (unless and offered.issuperset(unless)):
                return f"{option.name} cannot be combined with {on_axis[type(trait)].name}: {why}"
    return None


def require_supported(chosen: Iterable[Support]) -> None:
    if conflict := first_conflict(chosen):
        raise InputError(conflict)


DERIVATIVES = Need(
    Solving.DERIVATIVES,
    "it needs the derivatives of the moments, which that solver does not trust. Smooth the "
    "moments and use gj.GaussNewton(), or keep to one-step, two-step or iterated GMM, with "
    '"sandwich" errors, fit.wald, gj.s_test and the bootstrap.',
)
CHI_SQUARED = Need(
    Cov.CHI_SQUARED,
    "it has no known law under that S. The intervals and the Wald, J and S tests have one. "
    "Otherwise use gj.HAC().",
)
