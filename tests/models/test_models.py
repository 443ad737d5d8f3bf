"""The ready-made models."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import gmmjax as gj
from tests.common import START, US, ZERO, close, numbers, refused

TRUTH = {"beta": 0.97, "gamma": 2.0}
RNG = np.random.default_rng(0)
X = RNG.normal(size=300)
LOGIT = gj.GMM(gj.models.logit("y", ["x"]))
RETURNS = 1.02 + 0.1 * RNG.normal(size=(300, 4)) + X[:, None] * [0.02, 0.05, 0.1, 0.2]


@pytest.mark.parametrize(
    ("ours", "theirs", "y"),
    [
        (LOGIT, sm.Logit, RNG.logistic(size=300) < X),
        (gj.GMM(gj.models.poisson("y", ["x"])), sm.Poisson, RNG.poisson(np.exp(0.5 * X))),
    ],
)
def test_maximum_likelihood(ours, theirs, y):
    peer = theirs(1.0 * y, sm.add_constant(X)).fit(disp=0, cov_type="HC0", tol=1e-12)
    fit = ours.fit({"y": y, "x": X}, ZERO)
    close(numbers(fit), [*peer.params, *peer.bse, 0], 1e-6)


def test_perfect_separation_is_named():
    with refused("predicts the outcome perfectly"):
        LOGIT.fit({"y": X > 0, "x": X}, ZERO)


def test_the_economy_satisfies_the_euler_equation_for_two_assets():
    economy = jax.jit(gj.models.lognormal_economy, static_argnums=2)(
        jax.random.key(0), TRUTH, 50_000
    )
    economy["stock"] = economy["ret"] * RNG.uniform(0.8, 1.2, 50_000)
    data = gj.add_lags(economy, ["growth", "ret"], 1)
    fit = gj.GMM(gj.models.crra_euler(["growth_lag1"], returns=["ret", "stock"])).fit(data, START)
    assert fit.wald(lambda theta: [theta[name] - TRUTH[name] for name in TRUTH]).pvalue > 0.01
    assert (fit.j_test.df, fit.j_test.pvalue > 0.01) == (2, True)
    assert np.std(np.log(economy["growth"])) == pytest.approx(0.05, rel=0.02)
    with refused("not known when the decision is made"):
        gj.models.crra_euler(["ret"])


def test_the_habit_model_prices_by_surplus_consumption():
    spent = np.cumprod(np.append(1, US["growth"]))
    surplus = spent[1:] - 0.3 * spent[:-1]
    expected = 0.99 * (surplus[1:] / surplus[:-1]) ** -2 * US["ret"][1:] - 1
    residual = gj.models.habit_euler(["ret_lag1"]).residual(
        {"beta": 0.99, "gamma": 2, "habit": 0.3}, US
    )
    close(residual["ret"][1:], expected)


def test_epstein_zin_nests_crra_and_has_a_limit_at_zero():
    data = US | {"market": US["ret"] * np.exp(0.05 * X[:201])}
    errors = gj.models.epstein_zin_euler(["growth_lag1"]).residual
    crra = gj.models.crra_euler([], returns=["market", "ret"]).residual(
        {"beta": 0.9, "gamma": 3}, data
    )
    nested = errors({"beta": 0.9, "inverse_eis": 3.0, "lambda": 1.0}, data)
    close(list(nested.values()), list(crra.values()))
    limit = errors({"beta": 0.9, "inverse_eis": 0.0, "lambda": 0.0}, data)["market"]
    close(limit, np.log(0.9 * data["market"]))


@pytest.mark.slow
def test_epstein_zin_recovers_an_infinite_elasticity():
    rng, n, (beta, power) = np.random.default_rng(0), 100_000, (0.97, -3.0)
    expected, risk, shock, noise = rng.normal(size=(4, n))
    spread = 0.1 + 0.05 * (risk > 0)
    # With no weight on growth, m = β·market is lognormal, and m^λ and m^λ·R/market have mean one.
    market = np.exp(spread * shock - power * spread**2 / 2) / beta
    bill = np.exp((power - 1) * spread**2 / 2) / beta
    data = {"market": market, "ret": bill, "growth": np.exp(0.02 * (expected + noise))}
    moments = gj.models.epstein_zin_euler(["expected", "spread"])
    # The bill's error is quadratic in λ, and has a second root at 2.
    starts = [{"beta": 1.0, "inverse_eis": 0.5, "lambda": value} for value in (1.0, -1.0)]
    fit = gj.multistart(
        gj.GMM(moments), data | {"expected": expected, "spread": spread}, starts
    ).best
    truth = {"beta": beta, "inverse_eis": 0.0, "lambda": power}
    assert fit.wald(lambda theta: [theta[name] - truth[name] for name in truth]).pvalue > 0.01
    assert fit.j_test.pvalue > 0.01
    assert fit.std_errors["lambda"] < 0.1


def test_risk_aversion_allows_for_the_estimated_mean_and_variance():
    share, excess = RNG.uniform(0.2, 0.8, 300), 0.06 + 0.2 * X
    start = {"mean": 0.05, "variance": 0.05, "risk_aversion": 1.0}
    fit = gj.GMM(gj.models.portfolio_choice("w", "r")).fit({"w": share, "r": excess}, start)
    aversion = excess.mean() / excess.var() / share.mean()
    influence = (
        excess / excess.mean() - (excess - excess.mean()) ** 2 / excess.var() - share / share.mean()
    )
    close(fit.params["risk_aversion"], aversion, 1e-6)
    close(fit.std_errors["risk_aversion"], abs(aversion) * influence.std() / 300**0.5, 1e-6)


def test_the_hansen_jagannathan_distance_is_a_least_squares_distance():
    model = gj.models.hansen_jagannathan(gj.models.linear_sdf("r", "f"), "r")
    fit = model.fit({"r": RETURNS, "f": X}, {"a": 1.0, "b": [0.0]})
    second = RETURNS.T @ RETURNS / 300
    pricer = RETURNS @ np.linalg.solve(second, np.ones(4))
    spanned = RETURNS @ np.linalg.solve(second, RETURNS.T @ sm.add_constant(X) / 300)
    theta, squares, *_ = np.linalg.lstsq(spanned, pricer)
    close([*numbers(fit)[:2], fit.criterion], [*theta, *squares], 1e-7)
