"""The manual's recipes give what it says that they give."""

import linearmodels
import numpy as np
import pytest

import gmmjax as gj
from tests.common import bartlett, close
from tests.test_manual import DOCS, EXAMPLE, printed, quick_start

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def names():
    names = dict(quick_start())
    for code, _ in EXAMPLE.findall((DOCS / "recipes.md").read_text()):
        printed(code, names)
    return names


def test_clustered_iv_is_that_of_linearmodels(names):
    workers, fit = names["workers"], names["iv_fit"]
    exogenous, outside = np.c_[workers["age"], np.ones(600)], names["z"][:, 1:3]
    peer = linearmodels.IV2SLS(workers["wage"], exogenous, workers["school"], outside)
    peer = peer.fit(cov_type="clustered", clusters=workers["town"], debiased=True)
    close(fit.to_frame()[["estimate", "std_error"]], np.c_[peer.params, peer.std_errors])


def test_the_wild_draws_have_the_clustered_variance_and_the_null_is_imposed(names):
    draws, fit = names["wild_draws"], names["iv_fit"]
    assert draws.converged.all()
    close(draws.params["school"].std(), fit.std_errors["school"], 0.15)
    assert abs(np.median(draws.params["school"]) - fit.params["school"]) < 0.004
    assert abs(np.median(names["under_null"].params["school"]) - 0.05) < 0.004


def test_a_selection_matrix_gives_hansens_errors_and_test(names):
    fit, a, data = names["selected"], names["a"], names["data"]
    z = np.c_[np.ones(201), data["growth_lag1"], data["ret_lag1"]]
    priced = data["growth"] ** -float(fit.params["gamma"]) * data["ret"]
    g = (float(fit.params["beta"]) * priced - 1)[:, None] * z
    slopes = z.T @ np.c_[priced, -float(fit.params["beta"]) * priced * np.log(data["growth"])] / 201
    mean, cov, bread = g.mean(axis=0), bartlett(5)(g), np.linalg.solve(a.T @ slopes, a.T)
    assert np.abs(bread @ mean / np.diag(fit.vcov) ** 0.5).max() < 1e-5
    close(fit.vcov, bread @ cov @ bread.T / 201, 1e-6)
    rest = np.eye(3) - slopes @ bread
    close(fit.j_test.statistic, 201 * mean[2] ** 2 / (rest @ cov @ rest.T)[2, 2], 1e-5)


def test_a_statistic_sees_data_that_are_not_recentred(names):
    def mean_moments(fit, data):
        z = [1, data["growth_lag1"], data["ret_lag1"]]
        return [(names["pricing_error"](names["fit"].params, data) * column).mean() for column in z]

    given = (names[name] for name in ("model", "data", "fit"))
    draws = gj.bootstrap(*given, draws=999, seed=0, statistic=mean_moments)
    close(np.nanmean(draws.statistics, axis=1), names["fit"].moments, 0.1)
