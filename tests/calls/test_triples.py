"""Each option alone, and random triples of them."""

import random

import pytest

from tests import combining
from tests.common import slow
from tests.refusals import is_refused

TRIPLES = random.Random(0).sample(combining.on_distinct_axes(3), 150)


@pytest.mark.slow
@pytest.mark.parametrize("choice", combining.on_distinct_axes(1), ids=combining.label)
def test_each_option_is_right_by_itself(choice):
    if choice == {"weight": 'weight="diagonal"'}:
        # The S of this linear model moves with θ, unless it is given with the targets.
        choice = choice | {"form": combining.DISTANCE}
    assert not is_refused(choice)
    combining.check(choice)


@pytest.mark.parametrize("choice", [*TRIPLES[:6], *slow(*TRIPLES[6:])], ids=combining.label)
def test_a_triple_is_right_unless_it_is_listed_as_refused(choice):
    combining.check(choice)
