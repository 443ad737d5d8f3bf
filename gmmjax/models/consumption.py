"""Consumption Euler equations, and an economy in which one holds exactly."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp

from gmmjax import InputError, Instrumented
from gmmjax.base.arrays import Array, Number
from gmmjax.inputs.expectations import Quantity, expect
from gmmjax.inputs.lags import shifted_name
from gmmjax.models.columns import Keys, Named, as_list

_PERSISTENCE, _MEAN_GROWTH, _GROWTH_SD, _RETURN_SD = 0.6, 0.02, 0.04, 0.05


def _priced(
    error: Callable[[Named, Named, str], Array], instruments: Keys, returns: Keys, growth: str
) -> Instrumented:
    assets = as_list(returns)
    realised = [_dated(name) for name in (*assets, growth)]
    for name in as_list(instruments):
        column, lead = _dated(name)
        if any(column == other and lead >= date for other, date in realised):
            raise InputError(
                f"{name!r} is not known when the decision is made, so it is no instrument. Use "
                "its lags, from gj.add_lags."
            )

    def residual(theta: Named, obs: Named) -> dict[str, Array]:
        expect(Quantity.GROSS_GROWTH, obs[growth])
        for name in assets:
            expect(Quantity.GROSS_RETURN, obs[name])
        return {name: error(theta, obs, name) for name in assets}

    return Instrumented(residual, as_list(instruments), constant=True)


def _dated(name: str) -> tuple[str, int]:
    """The column of which `add_lags` would make this the lead, and how far ahead it is."""
    column, _, lead = str(name).rpartition("_lead")
    return (column, int(lead)) if column and lead.isdecimal() else (name, 0)


def crra_euler(instruments: Keys, *, growth: str = "growth", returns: Keys = "ret") -> Instrumented:
    """E[z·(β·growth^(-γ)·R - 1)] = 0 for each gross return R, with θ = {"beta", "gamma"}.

    z is a constant and the ``instruments``, which must be known when the decision is made. Growth
    is gross too. Here and in the other Euler equations, net values or percent get a warning.

    Examples
    --------
    >>> model = gj.GMM(gj.models.crra_euler(["growth_lag1", "ret_lag1"]), cov=gj.HAC(lags=4))
    >>> print(f"{model.fit(data, {'beta': 1.0, 'gamma': 1.0}).params['gamma']:.4f}")
    0.6129
    """

    def error(theta: Named, obs: Named, asset: str) -> Array:
        return theta["beta"] * obs[growth] ** -theta["gamma"] * obs[asset] - 1

    return _priced(error, instruments, returns, growth)


def habit_euler(
    instruments: Keys, *, growth: str = "growth", returns: Keys = "ret"
) -> Instrumented:
    """The Euler equation under an external habit, with θ = {"beta", "gamma", "habit"}.

    Marginal utility is (Cₜ - h·Cₜ₋₁)^(-γ), so the discount factor is
    β·((growth - h) / (1 - h / growth_lag1))^(-γ). The data need that lag, or for
    ``growth="g_lead1"`` the column ``"g"``. The moments are not finite unless h is below the least
    growth. With h = 0 this is `crra_euler`.

    Examples
    --------
    >>> model = gj.GMM(gj.models.habit_euler(["growth_lag1", "ret_lag1"]), fixed=["habit"])
    >>> model.fit(data, {"beta": 1.0, "gamma": 1.0, "habit": 0.3}).j_test.df
    1
    """

    def error(theta: Named, obs: Named, asset: str) -> Array:
        (column, lead), earlier = _dated(growth), f"{growth}_lag1"
        earlier = shifted_name(column, 1 - lead) if earlier not in obs else earlier
        now = obs[growth] - theta["habit"]
        before = 1 - theta["habit"] / expect(Quantity.GROSS_GROWTH, obs[earlier])
        # As a ratio, two surpluses below zero would pass for one above it.
        return theta["beta"] * now ** -theta["gamma"] * before ** theta["gamma"] * obs[asset] - 1

    return _priced(error, instruments, returns, growth)


def epstein_zin_euler(
    instruments: Keys, *, growth: str = "growth", market: str = "market", returns: Keys = "ret"
) -> Instrumented:
    """The Euler equations of Epstein and Zin (1991), with θ = {"beta", "inverse_eis", "lambda"}.

    With ρ = 1/ψ the inverse of the elasticity of substitution, and λ = (1 - γ)/(1 - ρ), let
    m = β·growth^(-ρ)·market. The errors are (m^λ - 1)/λ for the ``market`` return on wealth, and
    m^λ·R/market - 1 for each other gross return R. Dividing by λ keeps λ = 0 from fitting the
    first exactly. All three parameters stay finite as ψ grows; risk aversion is γ = 1 - λ(1 - ρ),
    which ``fit.delta`` gives. With λ = 1 this is `crra_euler`. The criterion may have a minimum at
    each sign of λ, so start from both with `gmmjax.multistart`.

    Examples
    --------
    >>> moments = gj.models.epstein_zin_euler(["growth_lag1", "market_lag1"], returns="bill")
    """

    def error(theta: Named, obs: Named, name: str) -> Array:
        power = theta["lambda"]
        log_m = (
            jnp.log(theta["beta"])
            - theta["inverse_eis"] * jnp.log(obs[growth])
            + jnp.log(obs[market])
        )
        if name != market:
            return jnp.exp(power * log_m) * obs[name] / obs[market] - 1
        return log_m * _expm1_over(power * log_m)

    return _priced(error, instruments, list(dict.fromkeys([market, *as_list(returns)])), growth)


def _expm1_over(x: Array) -> Array:
    """(exp(x) - 1)/x, with its limit and its slopes at zero."""
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1, x)
    return jnp.where(
        small, 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5))), jnp.expm1(safe) / safe
    )


def lognormal_economy(key: jax.Array, theta: Mapping[str, Number], n: int) -> dict[str, jax.Array]:
    """Draw n periods of ``growth`` and ``ret`` with E[β·growth^(-γ)·ret | past] = 1 exactly.

    Log growth is a stationary AR(1) with mean 0.02, persistence 0.6 and shocks of s.d. 0.04. The
    log return is γ·E[log growth | past] - log β, less a Jensen term, plus a shock of s.d. 0.05.

    Examples
    --------
    >>> economy = gj.models.lognormal_economy(jax.random.key(0), {"beta": 0.97, "gamma": 2.0}, 500)
    >>> economy["growth"].shape
    (500,)
    """
    shocks = jax.random.normal(key, (2 * n + 1,))
    innovations, noise = _GROWTH_SD * shocks[:n], _RETURN_SD * shocks[n:-1]

    def advance(gap: jax.Array, innovation: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _PERSISTENCE * gap + innovation, _MEAN_GROWTH + _PERSISTENCE * gap

    first = shocks[-1] * _GROWTH_SD / (1 - _PERSISTENCE**2) ** 0.5
    _, expected = jax.lax.scan(advance, first, innovations)
    jensen = ((theta["gamma"] * _GROWTH_SD) ** 2 + _RETURN_SD**2) / 2
    log_return = theta["gamma"] * expected - jnp.log(theta["beta"]) - jensen + noise
    return {"growth": jnp.exp(expected + innovations), "ret": jnp.exp(log_return)}
