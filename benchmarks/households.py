"""Households that save over 25 years. Their problem is solved by endogenous grid points."""

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

YEARS, RETIREMENT, INTEREST = 25, 18, 1.03
SAVINGS = 25 * np.linspace(0, 1, 40) ** 2
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
PROFILE = np.where(np.arange(YEARS) < RETIREMENT, 1 + 0.03 * np.arange(YEARS), 0.7)
AGES = np.array([3, 8, 13, 17, 21])
# The discount factor, risk aversion, and the spread of log income.
TRUTH, START = np.array([0.96, 2.0, 0.3]), np.array([0.94, 3.0, 0.2])
Rule = tuple[jax.Array, jax.Array]  # cash on hand, and what is spent of it


def rules(theta: jax.Array) -> Rule:
    patience, aversion, risk = theta

    def year_before(rule: Rule, level: jax.Array) -> tuple[Rule, Rule]:
        cash = INTEREST * SAVINGS[:, None] + level * jnp.exp(risk * NODES - risk**2 / 2)
        expected = jnp.interp(cash, *rule) ** -aversion @ (WEIGHTS / WEIGHTS.sum())
        spent = (patience * INTEREST * expected) ** (-1 / aversion)
        earlier = jnp.append(0.0, SAVINGS + spent), jnp.append(0.0, spent)
        return earlier, earlier

    spend_all = jnp.linspace(0, 60, 41)
    return jax.lax.scan(year_before, (spend_all, spend_all), PROFILE[1:], reverse=True)[1]


def life(theta: jax.Array, key: jax.Array) -> dict[str, jax.Array]:
    def year(wealth: jax.Array, given: tuple[jax.Array, ...]) -> tuple[jax.Array, dict]:
        level, shock, *rule = given
        income = level * jnp.exp(theta[2] * shock - theta[2] ** 2 / 2)
        cash = INTEREST * wealth + income
        spent = jnp.interp(cash, *rule)
        return cash - spent, {"wealth": cash - spent, "spent": spent, "income": income}

    shocks = jax.random.normal(key, (YEARS - 1,))
    return jax.lax.scan(year, 0.3, (PROFILE[:-1], shocks, *rules(theta)))[1]


def sample(theta: jax.Array, key: jax.Array, size: int) -> dict[str, jax.Array]:
    return jax.vmap(lambda key: life(theta, key))(jax.random.split(key, size))


def statistics(household: dict[str, jax.Array]) -> jax.Array:
    """Wealth at five ages, and the mean square growth of spending and of earnings."""
    series = household["spent"], household["income"][:RETIREMENT]
    squares = [jnp.mean(jnp.diff(jnp.log(values)) ** 2) for values in series]
    return jnp.append(household["wealth"][AGES], jnp.array(squares))
