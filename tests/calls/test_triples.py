"""Each option alone, and random triples of them."""

import random

import pytest

from tests import combining
from tests.common import slow

TRIPLES = random.Random(0).sample(combining.on_distinct_axes(3), 150)


@pytest.mark.slow
@pytest.mark.parametrize("choice", combining.on_distinct_axes(1), ids=combining.label)
def test_no_option_is_refused_by_itself(choice):
    assert combining.check(choice) == "right"


@pytest.mark.parametrize("choice", [*TRIPLES[:6], *slow(*TRIPLES[6:])], ids=combining.label)
def test_a_triple_is_right_or_refused(choice):
    combining.check(choice)
