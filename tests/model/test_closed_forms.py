"""Linear models against their formulas and against other programs."""

import jax.numpy as jnp
import linearmodels
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import inv

import gmmjax as gj
from tests.common import (
    IV,
    ZERO,
    close,
    clustered,
    contributions,
    iv_data,
    iv_model,
    linear_gmm,
    numbers,
    robust,
    take,
    two_step,
)

DATA = iv_data()
Y, X, Z = (DATA[name] for name in "yxz")
# The weight is read from the data, so that any number of weights compile once.
ANY_WEIGHT = gj.GMM(IV, method="one-step", weight=lambda data: data["root"].T @ data["root"])


def under(root):
    return ANY_WEIGHT.fit(DATA | {"root": root}, ZERO)


@given(st.integers(0, 1000), st.integers(-8, 8))
def test_any_weight_at_any_scale_and_none_beats_the_efficient_one(seed, power):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(120, 4)) @ (np.eye(4) + rng.normal(size=(4, 4)))
    fit = under(root)
    close(fit.params, linear_gmm(DATA, root.T @ root), 1e-6)
    close(numbers(under(root * 10.0**power)), numbers(fit), 1e-6)
    best = inv(fit.jacobian.T @ inv(fit.moment_cov) @ fit.jacobian) / fit.nobs
    assert np.linalg.eigvalsh(fit.vcov - best).min() > -1e-12


def test_two_steps_in_one_solver_step_each():
    fit = iv_model().fit(DATA, ZERO)
    close(numbers(fit), two_step(DATA))
    close(fit.first_step, linear_gmm(DATA, inv(Z.T @ Z)))
    close(fit.moment_cov, robust(contributions(DATA, fit.params)))
    assert fit.steps == 2


def test_homoskedastic_is_2sls_with_sargans_test_and_t_statistics():
    fit = iv_model(cov=gj.Homoskedastic(), small_sample=True).fit(DATA, ZERO)
    peer = linearmodels.IV2SLS(Y, X[:, :1], X[:, 1:], Z[:, 1:])
    peer = peer.fit(cov_type="unadjusted", debiased=True)
    close(numbers(fit), [*peer.params, *peer.std_errors, peer.sargan.stat])
    close(fit.pvalues, peer.pvalues, 1e-6)
    close(np.array(fit.conf_int(0.9)).T, peer.conf_int(0.9))


def test_with_weights_the_first_step_is_weighted_2sls_and_the_second_squares_them():
    w, options = DATA["w"], {"cov": gj.Homoskedastic(), "obs_weights": "w"}
    peer = linearmodels.IV2SLS(Y, X[:, :1], X[:, 1:], Z[:, 1:], weights=w).fit()
    close(iv_model(method="one-step", **options).fit(DATA, ZERO).params, peer.params)
    weighted = DATA | {"z": Z * w[:, None]}
    close(iv_model(**options).fit(DATA, ZERO).params, linear_gmm(weighted, inv((Z.T * w**2) @ Z)))


def test_two_residuals_give_3sls():
    rng = np.random.default_rng(1)
    data = DATA | {"v": Z[:, 1] + 0.5 * (Y - X @ [1, 0.5]) + rng.normal(size=120)}

    def residuals(theta, obs):
        return {"y": obs["y"] - obs["x"] @ theta[:2], "v": obs["v"] - obs["z"][:2] @ theta[2:]}

    fit = gj.GMM(gj.Instrumented(residuals, "z"), cov=gj.Homoskedastic()).fit(data, np.zeros(4))
    design = np.block([[X, 0 * X], [0 * X, Z[:, :2]]])
    stacked, projection = np.append(Y, data["v"]), Z @ inv(Z.T @ Z) @ Z.T

    def solve(sigma):
        weight = np.kron(inv(sigma), projection)
        return np.linalg.solve(design.T @ weight @ design, design.T @ weight @ stacked)

    errors = (stacked - design @ solve(np.eye(2))).reshape(2, -1)
    close(fit.params, solve(errors @ errors.T))
    assert fit.moment_names[3:5] == ["y:z[3]", "v:z[0]"]


@pytest.mark.parametrize("weight", ["2sls", np.diag([1e-6, 1e6])])
def test_exactly_identified_iv_ignores_the_weight(weight):
    fit = gj.GMM(IV, weight=weight).fit(DATA | {"z": Z[:, :2]}, ZERO)
    close(fit.params, np.linalg.solve(Z[:, :2].T @ X, Z[:, :2].T @ Y))
    assert (fit.j_test.statistic, fit.j_test.df) == (0, 0)
    assert "not available: the model is exactly identified" in fit.summary()


def test_ols_with_clusters_as_in_stata():
    model = gj.GMM(gj.models.ols("y", "x"), cov=gj.Cluster("group"), small_sample=True)
    fit = model.fit(DATA | {"x": X[:, 1]}, ZERO)
    peer = sm.OLS(Y, X).fit(cov_type="cluster", cov_kwds={"groups": DATA["group"]}, use_t=True)
    close(numbers(fit)[:4], [*peer.params, *peer.bse])
    close(fit.pvalues, peer.pvalues)
    close(fit.wald(lambda theta: theta).pvalue, peer.f_test(np.eye(2)).pvalue)


@pytest.mark.parametrize("diagonal", [True, False])
def test_a_known_omega(diagonal):
    omega = np.diag(DATA["w"]) if diagonal else 0.5 ** np.abs(np.subtract.outer(*[range(120)] * 2))
    cov = gj.KnownOmega(DATA["w"] if diagonal else omega)
    fit = gj.GMM(IV, cov=cov, vcov="efficient").fit(DATA, ZERO)
    weight = inv(Z.T @ omega @ Z)
    close(fit.params, linear_gmm(DATA, weight))
    u = Y - X @ np.asarray(fit.params)
    close(fit.vcov, u @ inv(omega) @ u / 120 * inv(X.T @ Z @ weight @ Z.T @ X))


def test_iterated_is_the_fixed_point():
    fit = iv_model(method="iterated", vcov="weight").fit(DATA, ZERO)
    weight = inv(robust(contributions(DATA, fit.params)))
    close(fit.params, linear_gmm(DATA, weight), 1e-6)
    close(fit.vcov, 120 * inv(X.T @ Z @ weight @ Z.T @ X), 1e-6)


def test_homoskedastic_cue_is_liml():
    fit = iv_model(method="cue", cov=gj.Homoskedastic()).fit(DATA, ZERO)
    close(fit.params, linearmodels.IVLIML(Y, X[:, :1], X[:, 1:], Z[:, 1:]).fit().params, 1e-6)


def test_two_way_clusters():
    data = iv_data(n=600) | {"year": np.arange(600) % 25}
    first, second = data["group"], data["year"]
    parts = [clustered(labels) for labels in (first, second, first * 100 + second)]
    fit = iv_model(cov=gj.Cluster(("group", "year"))).fit(data, ZERO)
    close(numbers(fit), two_step(data, lambda g: parts[0](g) + parts[1](g) - parts[2](g)))
    assert fit.clusters == 25


def test_sampling_weights_enter_s_squared_and_zero_weights_hide_nan():
    data = {name: column.copy() for name, column in DATA.items()}
    data["w"][:5], data["x"][:3], data["y"][4] = 0, np.nan, np.inf
    kept = take(DATA, slice(5, None))
    weighted = kept | {"z": kept["z"] * (kept["w"] / kept["w"].mean())[:, None]}
    fit = iv_model(obs_weights="w").fit(data, ZERO)
    close(numbers(fit), two_step(weighted, first_weight=inv(weighted["z"].T @ kept["z"])))
    data["w"][7] = -1
    with pytest.raises(gj.InputError, match=r"'w' are negative in 1 rows, first in row 7"):
        iv_model(obs_weights="w").fit(data, ZERO)


def test_a_fixed_parameter_has_no_variance_and_no_degree_of_freedom():
    fit = iv_model(fixed="theta[0]").fit(DATA, [0.9, 0.0])
    expected = two_step(DATA | {"y": Y - 0.9, "x": X[:, 1:]})
    close(numbers(fit), [0.9, expected[0], 0, *expected[1:]])
    assert fit.j_test.df == 3
    assert "fixed" in fit.summary()


def test_a_users_own_covariance_and_nested_parameters():
    class Doubled:
        def estimate(self, g):
            return 2 * jnp.cov(g, rowvar=False, bias=True)

    def moments(theta, obs, shift):
        error = obs["y"] - shift - theta["a"]["level"] - theta["b"] @ obs["x"][1:]
        return {"one": error, "before_it": error * obs["z"][1:]}

    start = {"b": [0.0], "a": {"level": 0.0}}
    fit = gj.GMM(moments, cov=Doubled()).fit(DATA | {"y": Y + 3}, start, args=(3.0,))
    close(numbers(fit), two_step(DATA, lambda g: 2 * robust(g), first_weight=np.eye(4)))
    assert (fit.names, fit.moment_names[:2]) == (["a.level", "b[0]"], ["one", "before_it[0]"])


def test_a_large_sample_by_hand():
    data = iv_data(n=400_003)
    close(numbers(iv_model().fit(data, ZERO)), two_step(data))
