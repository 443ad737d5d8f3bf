"""The list of refusals against the models that can be built, and against the manual."""

import gmmjax as gj
from tests import combining, options
from tests.common import ROOT
from tests.refusals import REFUSALS, is_refused, manual_table


def can_be_built(choice):
    try:
        options.model_of(options.DEFAULTS | choice, options.DATA)
    except gj.InputError:
        return False
    return True


def test_every_triple_of_a_models_options():
    """This needs no fit, so it takes them all. The refusals that wait for data are left out."""
    waiting = [refusal for refusal in REFUSALS if refusal.if_data]
    wrong = [
        combining.label(choice)
        for choice in combining.on_distinct_axes(3)
        if "call" not in choice
        and not any(refusal.applies(options.DEFAULTS | choice) for refusal in waiting)
        and can_be_built(choice) == is_refused(choice)
    ]
    assert not wrong


def test_the_list_names_only_options_that_exist():
    known = {option for axis in options.AXES.values() for option in axis}
    for these, those, when, unless, _ in REFUSALS:
        assert set().union(these, those, *when, *unless) <= known


def test_the_manuals_table_is_the_list():
    assert f"\n\n{manual_table()}\n\n" in (ROOT / "docs" / "limits.md").read_text()
