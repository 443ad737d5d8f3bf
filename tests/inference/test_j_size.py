"""J is warned of where it loses its size, by a formula that simulation confirms."""

import numpy as np
import pytest
from scipy import stats

import gmmjax as gj
from gmmjax.inference.j_size import size_of_j
from tests.common import close

MOMENTS = gj.Instrumented(lambda b, obs: obs["y"] - b * obs["x"], "z", constant=True)


def samples(n, moments, reps=()):
    rng = np.random.default_rng(0)
    z, u = rng.normal(size=(*reps, n, moments - 1)), rng.normal(size=(*reps, n))
    x = z[..., :2].sum(axis=-1) + u
    return {"y": x + u, "x": x, "z": z, "group": np.broadcast_to(np.arange(n) % 20, u.shape)}


@pytest.mark.parametrize(("q", "terms"), [(1, 8), (4, 20), (10, 60), (40, 140), (3, 10_000)])
def test_the_tail_is_hotellings(q, terms):
    critical = stats.chi2.isf(0.05, q) * (terms - q) / (terms * q)
    assert size_of_j(q, terms, True) == pytest.approx(stats.f.sf(critical, q, terms - q), abs=0.01)


@pytest.mark.parametrize(
    ("cov", "n", "phrase"),
    [
        (gj.HAC(lags=12), 75, "about 9 independent terms.*nearly always"),
        (gj.HAC(lags=12, center=False), 75, "almost never"),
        (gj.Cluster("group"), 300, "about 20 independent terms"),
        (gj.Robust(), 25, "11 overidentifying restrictions"),
    ],
    ids=range(4),
)
def test_many_moments_are_warned_of_and_fewer_are_not(cov, n, phrase):
    model = gj.GMM(MOMENTS, cov=cov)
    with pytest.warns(UserWarning, match=f"{phrase}.*fewer moments"):
        assert "The J test at 5%" in " ".join(model.fit(samples(n, 12), 1.0).summary().split())
    assert not model.fit(samples(n, 2), 1.0).conventions.notes


@pytest.mark.parametrize("cov", [gj.Homoskedastic(), gj.EWC(terms=14)], ids=str)
def test_an_s_with_structure_or_with_its_own_law_is_not(cov):
    assert not gj.GMM(MOMENTS, cov=cov).fit(samples(25, 12), 1.0).conventions.notes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cov", "n", "moments", "clusters"),
    [
        (gj.HAC(lags=4), 200, 6, None),
        (gj.HAC(lags=4), 200, 25, None),
        (gj.HAC(kernel="parzen", bandwidth=10), 200, 10, None),
        (gj.Robust(), 30, 10, None),
        (gj.Cluster("group"), 200, 6, 20),
    ],
    ids=range(5),
)
def test_the_formula_is_near_the_simulated_size(cov, n, moments, clusters):
    study = gj.fit_many(gj.GMM(MOMENTS, cov=cov), samples(n, moments, (1000,)), 1.0)
    predicted = size_of_j(moments - 1, cov.effective_terms(n, None, clusters), True)
    close(np.mean(study.j_test.pvalue < 0.05), predicted, 0.25)


def test_one_step_and_a_study_say_it_in_their_summaries():
    results = [
        gj.GMM(MOMENTS, method="one-step").fit(samples(25, 12), 1.0),
        gj.fit_many(gj.GMM(MOMENTS, cov=gj.HAC(lags=12)), samples(75, 12, (5,)), 1.0),
    ]
    assert all("The J test at 5%" in " ".join(result.summary().split()) for result in results)
