"""One linear IV model under every option, for the generated test of their combinations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.linalg import toeplitz

import gmmjax as gj
from gmmjax.estimators.estimator import METHODS
from gmmjax.inference.variance import VARIANCES
from gmmjax.inference.weak import TESTS
from tests.common import bartlett, clustered, robust

ROWS, LOST, HELD = 120, 4, 0.2
Z = ["one", "z1", "z2", "z3"]
TRUTH = {"a": 1.0, "b": 0.5}


def _sample():
    rng, row = np.random.default_rng(1), np.arange(ROWS)
    z1, z2, z3, q, v, e = rng.normal(size=(6, ROWS))
    x, shared = z1 + z2 + z3 + v, rng.normal(size=ROWS // 4)[row // 4]
    y = 1 + 0.5 * x + HELD * q + 0.5 * (v + e + shared)
    numbers = {"y": y, "x": x, "q": q, "one": np.ones(ROWS), "z1": z1, "z2": z2, "z3": z3}
    labels = {"group": row // 4, "year": row % 40, "row": row}
    return numbers | labels | {"w": rng.uniform(1, 2, ROWS), "spread": rng.uniform(1, 2, ROWS)}


DATA = _sample()


def fitted(theta, obs):
    return theta["a"] + theta["b"] * obs["x"] + theta.get("c", HELD) * obs["q"]


def error(theta, obs):
    return obs["y"] - fitted(theta, obs)


def instruments(obs):
    return jnp.stack([obs[name] for name in Z], axis=-1)


def plain(theta, obs):
    return error(theta, obs)[..., None] * instruments(obs)


def _simulated(data, aggregate):
    """Paired by its covariates, and with so little noise that it is the plain model."""
    known = {name: data[name] for name in ("x", "q", *Z)}

    def simulate(theta, key):
        return known | {"y": fitted(theta, known) + 1e-9 * jax.random.normal(key, known["x"].shape)}

    def statistics(obs):
        rows = obs["y"][..., None] * instruments(obs)
        return rows.mean(axis=0) if aggregate else rows

    return gj.Simulated(statistics, simulate, simulations=1, aggregate=aggregate)


def _distance(data):
    return gj.MinimumDistance(lambda theta: fitted(theta, DATA) @ instruments(DATA) / ROWS)


def targets(data):
    z = np.column_stack([data[name] for name in Z])
    return {"targets": data["y"] @ z / len(z), "covariance": z.T @ z / len(z) ** 2}


class OwnCovariance:
    def estimate(self, g):
        return g.T @ g / len(g)


def _omega(data):
    return toeplitz(0.3 ** np.arange(len(data["y"])))


def _cosine(g, *_):
    n = len(g)
    sums = np.cos(np.pi * np.outer(np.arange(1, 13), np.arange(n) + 0.5) / n) @ g
    return 2 * sums.T @ sums / (12 * n)


def prewhitened_parzen(g, bandwidth=None):
    """Andrews and Monahan's S. The default bandwidth is Andrews', from each moment's AR(1)."""
    g = g - g.mean(axis=0)
    slopes = np.linalg.lstsq(g[:-1], g[1:])[0]
    e, recolour = g[1:] - g[:-1] @ slopes, np.linalg.inv(np.eye(len(slopes)) - slopes.T)
    if bandwidth is None:
        lines = [np.polyfit(column[:-1], column[1:], 1, full=True) for column in e.T]
        rho, squares = np.array([(line[0][0], line[1][0]) for line in lines]).T
        alpha = np.average((2 * rho / (1 - rho) ** 2) ** 2, weights=squares**2 / (1 - rho) ** 4)
        bandwidth = 2.6614 * (alpha * len(e)) ** 0.2
    x = np.minimum(toeplitz(np.arange(len(e))) / bandwidth, 1)
    window = np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    return recolour @ e.T @ window @ e @ recolour.T / len(g)


def _two_way(g, data, *_):
    return sum(s * clustered(data[k])(g) for s, k in ((1, "group"), (1, "year"), (-1, "row")))


def _over_years(g, data, *_, among=True):
    kernel = among * np.maximum(1 - np.abs(data["year"] - data["year"][:, None]) / 3, 0)
    return (g - g.mean(axis=0)).T @ kernel @ (g - g.mean(axis=0)) / len(g)


def _known(omega, u, z, w):
    return u @ np.linalg.solve(omega, u) * (z.T * w) @ omega @ (z.T * w).T / len(u) ** 2


def name_of(option):
    """The name that a refusal must use: a key, less the "(variant)" that tells two keys apart."""
    return option and option.partition(" (")[0]


# The first option of each axis is its default. `tests.refusals` says which may not be combined.
FORMS = {
    "gj.Instrumented": lambda data: gj.Instrumented(error, Z),
    "gj.Instrumented (by equation)": lambda data: gj.Instrumented(
        lambda *a: {"y": error(*a)}, {"y": Z}
    ),
    "a plain moment function": lambda data: plain,
    "gj.Vectorized": lambda data: gj.Vectorized(plain),
    "gj.Aggregate": lambda data: gj.Aggregate(lambda *a: plain(*a).mean(axis=0)),
    "gj.Simulated": lambda data: _simulated(data, False),
    "gj.Simulated(aggregate=True)": lambda data: _simulated(data, True),
    "gj.MinimumDistance": _distance,
}
# With each covariance, its S by hand from g, the data, the residuals, instruments and weights.
COVARIANCES = {
    "gj.Robust()": (lambda data: gj.Robust(), lambda g, *_: robust(g)),
    "gj.Robust(center=False)": (
        lambda data: gj.Robust(center=False),
        lambda g, *_: g.T @ g / len(g),
    ),
    "gj.HAC": (lambda data: gj.HAC(lags=2), lambda g, *_: bartlett(3)(g)),
    "gj.HAC (prewhitened)": (
        lambda data: gj.HAC(kernel="parzen", prewhite=True),
        lambda g, *_: prewhitened_parzen(g),
    ),
    "gj.HAC(time=)": (lambda data: gj.HAC(lags=2, time="year"), _over_years),
    "gj.HAC(time=, by=)": (
        lambda data: gj.HAC(lags=2, time="year", by="group"),
        lambda g, data, *_: _over_years(g, data, among=data["group"] == data["group"][:, None]),
    ),
    "gj.EWC": (lambda data: gj.EWC(terms=12), _cosine),
    "gj.Cluster": (lambda data: gj.Cluster("group"), lambda g, d, *_: clustered(d["group"])(g)),
    "a two-way gj.Cluster": (lambda data: gj.Cluster(["group", "year"]), _two_way),
    "gj.Homoskedastic": (
        lambda data: gj.Homoskedastic(),
        lambda g, data, u, z, w: np.mean(w * u**2) * (z.T * w**2) @ z / len(g),
    ),
    "gj.KnownOmega": (
        lambda data: gj.KnownOmega(data["spread"]),
        lambda g, data, *rest: _known(np.diag(data["spread"]), *rest),
    ),
    "gj.KnownOmega with a full omega": (
        lambda data: gj.KnownOmega(_omega(data)),
        lambda g, data, *rest: _known(_omega(data), *rest),
    ),
    "your own cov": (lambda data: OwnCovariance(), lambda g, *_: g.T @ g / len(g)),
}


def _inverse_squares(data):
    if "covariance" in data:
        return jnp.diag(1 / jnp.diag(data["covariance"]))
    return jnp.diag(1 / jnp.mean(instruments(data) ** 2, axis=0))


WEIGHTS = {
    "a fixed weight": "identity",
    "a fixed weight (matrix)": np.diag([1.0, 2, 3, 4]),
    'weight="2sls"': "2sls",
    'weight="diagonal"': "diagonal",
    "a weight function": _inverse_squares,
}
SOLVERS = {
    "gj.GaussNewton": gj.GaussNewton(),
    "gj.DerivativeFree": gj.DerivativeFree(tol=1e-4),
    "gj.Optax": gj.Optax(optax.lbfgs()),
}


def new_outcomes(key):
    return 1 + 0.5 * DATA["x"] + HELD * DATA["q"] + jax.random.normal(key, (ROWS,))


SCHEMES = {
    "gj.Rows": gj.Rows(),
    "gj.Clusters": gj.Clusters("group"),
    "gj.Blocks": gj.Blocks(5),
    "gj.Multiplier": gj.Multiplier(),
    "gj.Parametric": gj.Parametric(new_outcomes),
}


def _restriction(theta):
    return theta["a"] * theta["b"] - 0.4


def _at_truth(name):
    return lambda m, d, fit: getattr(gj, f"{name}_test")(m, d, dict(fit.params) | TRUTH)


CALLS = {
    "wald": lambda model, data, fit: fit.wald(_restriction),
    "criterion_test": lambda model, data, fit: fit.criterion_test(),
    **{support.name: _at_truth(name) for name, support in TESTS.items()},
    "The Distance test": lambda *given: gj.distance_test(*given, _restriction),
    "The LM test": lambda *given: gj.lm_test(*given, _restriction),
    "The C test": lambda *given: gj.c_test(*given, 3),
    "gj.stability_test": gj.stability_test,
    "gj.influence": gj.influence,
}
NAMED = {support.name: name for name, support in (METHODS | VARIANCES).items()}
SWITCHES = ("obs_weights", 'missing="drop"', "small_sample", "fixed", "bounds")
AXES = {
    "form": list(FORMS),
    "cov": list(COVARIANCES),
    "method": [support.name for support in METHODS.values()],
    "vcov": [support.name for support in VARIANCES.values()],
    "weight": list(WEIGHTS),
    "solver": list(SOLVERS),
    "call": [*CALLS, *SCHEMES],
    **{switch: [None, switch] for switch in SWITCHES},
}
DEFAULTS = {axis: values[0] for axis, values in AXES.items()}


def model_of(case, data):
    return gj.GMM(
        FORMS[case["form"]](data),
        cov=COVARIANCES[case["cov"]][0](data),
        method=NAMED[case["method"]],
        vcov=NAMED[case["vcov"]],
        weight=WEIGHTS[case["weight"]],
        solver=SOLVERS[case["solver"]],
        obs_weights="w" if case["obs_weights"] else None,
        missing="drop" if case['missing="drop"'] else "raise",
        small_sample=bool(case["small_sample"]),
        fixed=["c"] if case["fixed"] else [],
        bounds=({"a": -9, "b": -9}, {"b": 9}) if case["bounds"] else None,
    )


def start_of(case):
    return {"a": 0.8, "b": 0.4} | ({"c": HELD} if case["fixed"] else {})
