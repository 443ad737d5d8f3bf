"""What the last release pickled still opens, and its words for a model still name that model."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.base.released import keys_from_wording
from gmmjax.covariance.keys import key_of
from tests.common import EULER, HAC_EULER, ROOT, US, ZERO, close, numbers, refused
from tests.saved import pickled

SAVED = ROOT / "tests" / "saved"


@pytest.fixture(scope="module")
def old():
    return pickle.loads((SAVED / "v2-objects.pickle").read_bytes())


def test_every_kind_of_result_opens(old):
    assert {name: repr(result) for name, result in old["results"].items()} == old["shown"]
    assert all(result.summary() for result in old["results"].values())
    assert "for S at the estimate" in old["results"]["fit"].summary()


def test_a_model_and_a_panel_fit_as_they_did(old):
    fit = old["model"].fit(pickled.DATA, ZERO)
    close(numbers(fit), numbers(old["results"]["fit"]), 1e-6)
    assert jax.tree.structure(fit) == jax.tree.structure(old["results"]["fit"])
    model, data, start = old["panel"]
    close(numbers(model.fit(data, start)), numbers(old["results"]["panel"]), 1e-6)


def test_options_equal_todays(old):
    assert old["solvers"] == [gj.GaussNewton(), gj.DerivativeFree()]
    assert old["schemes"] == [gj.Rows(), gj.Blocks(4), gj.Clusters("group"), gj.Multiplier()]
    assert all(gj.GMM(form) for form in old["forms"])
    assert old["parametric"].simulate is pickled.simulate


def test_the_old_words_for_each_covariance_give_its_key(old):
    for (cov, words), new in zip(old["covariances"], pickled.covariances(), strict=True):
        for suffix, resamples in [("", None), (", from 1,500 resamples of rows", 1500)]:
            keys = keys_from_wording({"cov": words + suffix, "solver": "optax"})
            assert keys["cov_key"] == key_of(cov) == key_of(new)
            assert keys["resamples"] == resamples
            rule = (
                isinstance(new, gj.HAC) and new.lags is None and not np.isreal(new.bandwidth or "")
            )
            assert keys["chosen_bandwidth"] == rule
    covariances = old["covariances"]
    assert len({key_of(cov) for cov, _ in covariances}) == len({words for _, words in covariances})


def test_the_old_words_for_given_targets_and_a_users_own_covariance():
    class Batches:
        def estimate(self, g):
            return g.T @ g / len(g)

    fits = {
        "the user's Batches": gj.GMM(lambda t, x: x - t, cov=Batches()).fit(np.arange(5.0), 0.0),
        "the given covariance of the targets": gj.GMM(gj.MinimumDistance(lambda t: t)).fit(
            {"targets": np.ones(1), "covariance": np.eye(1)}, np.zeros(1)
        ),
    }
    for words, fit in fits.items():
        assert replace(fit.conventions, cov=words, cov_key="") == fit.conventions


@pytest.mark.parametrize("name", ["v1-fit", "v3-fit"])
def test_a_saved_fit_is_known_by_its_model_whatever_the_wording(name, monkeypatch):
    fit = gj.load(SAVED / f"{name}.npz")
    monkeypatch.setattr(gj.HAC, "describe", lambda self: "Newey-West, centered")
    assert gj.stability_test(replace(HAC_EULER), US, fit).df == 2
    with refused("its cov is 'HAC(lags=4)'", "'HAC(center=False, lags=4)'"):
        gj.stability_test(gj.GMM(EULER, cov=gj.HAC(lags=4, center=False)), US, fit)


def test_a_summary_that_was_pickled_with_its_old_class_opens():
    summary = gj.Test(3.84, df=1).summary()
    old = pickle.dumps(summary, protocol=0).replace(b"Sheet", b"Table")
    assert pickle.loads(old).to_html() == summary.to_html()
