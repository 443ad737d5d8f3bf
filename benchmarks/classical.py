"""Least-squares test functions of Moré, Garbow and Hillstrom (1981), with their usual starts."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

FUNCTIONS: dict[str, tuple[Callable[[Any], Any], np.ndarray]] = {}


def starting_at(*start: float) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        FUNCTIONS[function.__name__] = function, np.array(start)
        return function

    return register


def _to(count: int) -> np.ndarray:
    return np.arange(1.0, count + 1)


@starting_at(-1.2, 1)
def rosenbrock(x: Any) -> Any:
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


@starting_at(0.5, -2)
def freudenstein_roth(x: Any) -> Any:
    a, b = x
    return [-13 + a + ((5 - b) * b - 2) * b, -29 + a + ((b + 1) * b - 14) * b]


@starting_at(0, 1)
def powell_badly_scaled(x: Any) -> Any:
    return [1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001]


@starting_at(1, 1)
def brown_badly_scaled(x: Any) -> Any:
    return [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]


@starting_at(1, 1)
def beale(x: Any) -> Any:
    return [y - x[0] * (1 - x[1] ** (i + 1)) for i, y in enumerate((1.5, 2.25, 2.625))]


@starting_at(0.3, 0.4)
def jennrich_sampson(x: Any) -> Any:
    return 2 + 2 * _to(10) - jnp.exp(_to(10) * x[0]) - jnp.exp(_to(10) * x[1])


@starting_at(-1, 0, 0)
def helical_valley(x: Any) -> Any:
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return [10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]]


@starting_at(1, 1, 1)
def bard(x: Any) -> Any:
    y = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    u, v = _to(15), 16 - _to(15)
    return y - x[0] - u / (v * x[1] + np.minimum(u, v) * x[2])


@starting_at(0.02, 4000, 250)
def meyer(x: Any) -> Any:
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    y += [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    return x[0] * jnp.exp(x[1] / (45 + 5 * _to(16) + x[2])) - np.array(y)


@starting_at(0, 10, 20)
def box(x: Any) -> Any:
    t = _to(10) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


@starting_at(3, -1, 0, 1)
def powell_singular(x: Any) -> Any:
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


@starting_at(-3, -1, -3, -1)
def wood(x: Any) -> Any:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return [*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


@starting_at(0.25, 0.39, 0.415, 0.39)
def kowalik_osborne(x: Any) -> Any:
    y = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
    u = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@starting_at(25, 5, -5, -1)
def brown_dennis(x: Any) -> Any:
    t = _to(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


@starting_at(1, 2, 1, 1, 1, 1)
def biggs(x: Any) -> Any:
    t = _to(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


@starting_at(0, 0, 0, 0, 0, 0)
def watson(x: Any) -> Any:
    powers = np.vander(_to(29) / 29, 6, increasing=True)
    rest = powers[:, :5] @ (_to(5) * x[1:]) - (powers @ x) ** 2 - 1
    return jnp.append(rest, jnp.array([x[0], x[1] - x[0] ** 2 - 1]))


@starting_at(1, 2, 3, 4)
def penalty(x: Any) -> Any:
    return jnp.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


@starting_at(0.2, 0.2, 0.2, 0.2, 0.2)
def trigonometric(x: Any) -> Any:
    return 5 - jnp.sum(jnp.cos(x)) + _to(5) * (1 - jnp.cos(x)) - jnp.sin(x)


@starting_at(0.5, 0.5, 0.5, 0.5, 0.5)
def brown_almost_linear(x: Any) -> Any:
    return jnp.append(x[:-1] + jnp.sum(x) - 6, jnp.prod(x) - 1)
