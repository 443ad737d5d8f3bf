"""Every pair of options."""

import pytest

import gmmjax as gj
from tests import combining, options


@pytest.mark.slow
@pytest.mark.parametrize("choice", combining.on_distinct_axes(2), ids=combining.label)
def test_a_pair_is_right_unless_it_is_listed_as_refused(choice):
    combining.check(choice)


def test_every_declared_option_takes_part():
    public = (getattr(gj, name) for name in gj.__all__)
    declared = {kind for kind in public if isinstance(kind, type) and hasattr(kind, "_support")}
    builders = [*options.FORMS.values(), *(build for build, _ in options.COVARIANCES.values())]
    taking_part = [*(build(options.DATA) for build in builders), *options.SCHEMES.values()]
    assert declared <= set(map(type, taking_part))
