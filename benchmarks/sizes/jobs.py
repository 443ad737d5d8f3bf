"""Nine jobs of many fits. The loops have analytic slopes and standard errors, but no safeguards."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import least_squares, minimize

import gmmjax as gj
from benchmarks import workloads
from benchmarks.papers.by_hand import long_run

RNG = np.random.default_rng(0)


class Comparison(NamedTuple):
    """One model, fitted many times by gmmjax and by a loop."""

    model: gj.GMM
    data: dict
    start: object
    by_hand: Callable  # from a data set, and perhaps a start, to the estimate
    ours: Callable  # from a count to that many fits
    loop: Callable  # the same, by hand
    counts: tuple[int, int]  # how many of each to time


def two_step(mean, jacobian, cov_at, first_cov, start):
    def solve(cov, theta):
        white = solve_triangular(cholesky(cov, lower=True), np.eye(len(cov)), lower=True)
        found = least_squares(
            lambda t: white @ mean(t),
            theta,
            lambda t: white @ jacobian(t),
            method="lm",
            xtol=1e-10,
            ftol=1e-12,
        )
        return found, white

    first, _ = solve(first_cov, np.asarray(start, float))
    found, white = solve(cov_at(first.x), first.x)
    bread = np.linalg.pinv(found.jac) @ white
    bread @ cov_at(found.x) @ bread.T  # the variance, which both sides pay for
    return found.x


def bootstrap_job(model, data, start, by_hand, pick, counts, **options):
    fit, estimate = model.fit(data, start), by_hand(data)

    def loop(count):
        picks = (pick() for _ in range(count))
        return np.array([by_hand(workloads.pick(data, rows), estimate) for rows in picks])

    def ours(count):
        return gj.bootstrap(model, data, fit, draws=count, seed=0, **options)

    return Comparison(model, data, start, by_hand, ours, loop, counts)


def study_job(model, simulate, start, by_hand, counts):
    """`simulate(normal, xp)` serves both sides."""

    def on_device(key):
        return simulate(partial(jax.random.normal, key), jnp)

    def loop(count):
        return np.array([by_hand(simulate(RNG.standard_normal, np)) for _ in range(count)])

    def ours(count):
        return gj.monte_carlo(model, on_device, start, reps=count, seed=0)

    return Comparison(model, simulate(RNG.standard_normal, np), start, by_hand, ours, loop, counts)


def linear_error(theta, obs):
    return obs["y"] - obs["x"] @ theta


def linear_iv(n, k, l, counts):
    z, u = RNG.normal(size=(n, l)), RNG.normal(size=n)
    x = z @ RNG.normal(size=(l, k)) / l**0.5 + 0.5 * u[:, None] + RNG.normal(size=(n, k))

    def by_hand(d, start=None):
        zx, zy, cov = d["z"].T @ d["x"], d["z"].T @ d["y"], d["z"].T @ d["z"]
        for _ in range(2):
            weighted = cho_solve(cho_factor(cov), zx)
            bread = np.linalg.solve(weighted.T @ zx, weighted.T)
            theta = bread @ zy
            cov = long_run(d["z"] * (d["y"] - d["x"] @ theta)[:, None])
        bread @ cov @ bread.T
        return theta

    model, data = gj.GMM(gj.Instrumented(linear_error, "z")), {"y": x.sum(1) + u, "x": x, "z": z}
    return bootstrap_job(model, data, np.zeros(k), by_hand, lambda: RNG.integers(n, size=n), counts)


def households(units=5000, periods=10, k=8, l=16, counts=(64, 6)):
    """A nonlinear model on a panel, clustered and resampled by household."""
    data = workloads.exponential_sample(units * periods, k, l)
    data["id"] = np.arange(units).repeat(periods)

    zeros = np.zeros(k)

    def by_hand(d, start=zeros):
        y, x, z = d["y"], d["x"], d["z"]

        def cov_at(t):
            g = z * (y * np.exp(-x @ t) - 1)[:, None]
            return long_run(g.reshape(units, periods, l).sum(axis=1))

        return two_step(
            lambda t: (y * np.exp(-x @ t) - 1) @ z,
            lambda t: -z.T @ ((y * np.exp(-x @ t))[:, None] * x),
            cov_at,
            z.T @ z,
            start,
        )

    def pick():
        return (RNG.integers(units, size=(units, 1)) * periods + np.arange(periods)).ravel()

    model = gj.GMM(gj.Instrumented(workloads.exponential_error, "z"), cov=gj.Cluster("id"))
    return bootstrap_job(model, data, zeros, by_hand, pick, counts)


def portfolios(assets, instruments, counts, n=600, lags=6, block=8):
    """An exponential discount factor on excess returns, under Newey-West, by blocks."""
    factors = 0.04 * RNG.normal(size=(n, 3))
    excess = (factors + 0.0016 * np.array([3, 1, 2])) @ RNG.uniform(0.2, 1.5, (3, assets))
    z = np.column_stack([np.ones(n), RNG.normal(size=(n, instruments - 1))])
    data = {"f": factors, "excess": excess + 0.02 * RNG.normal(size=(n, assets)), "z": z}

    def by_hand(d, start=(1.0, 1.0, 1.0)):
        f, managed = d["f"], (d["excess"][:, :, None] * d["z"][:, None]).reshape(n, -1)
        return two_step(
            lambda t: np.exp(-f @ t) @ managed,
            lambda t: -managed.T @ (np.exp(-f @ t)[:, None] * f),
            lambda t: long_run(np.exp(-f @ t)[:, None] * managed, lags),
            np.kron(np.eye(assets), d["z"].T @ d["z"]),
            start,
        )

    def pick():
        return ((RNG.integers(n, size=(n // block, 1)) + np.arange(block)) % n).ravel()

    priced = gj.Instrumented(lambda t, o: jnp.exp(-o["f"] @ t) * o["excess"], "z")
    model = gj.GMM(priced, cov=gj.HAC(lags=lags))
    return bootstrap_job(model, data, np.ones(3), by_hand, pick, counts, scheme=gj.Blocks(block))


def dynamic_panel(units=200, periods=8, counts=(4096, 200)):
    """Two-step difference GMM with Windmeijer's errors."""
    year, firm = np.indices((periods, units)).reshape(2, -1)
    equation, lag = np.tril_indices(periods - 2)
    white_noise = 2 * np.eye(periods - 2) - np.eye(periods - 2, k=1) - np.eye(periods - 2, k=-1)

    def simulate(normal, xp):
        effect, first, *shocks = normal((periods + 1, units))
        y = [2 * effect + first / 0.75**0.5]
        for shock in shocks:
            y.append(0.5 * y[-1] + effect + shock)
        return {"y": xp.concatenate(y), "firm": firm, "year": year}

    def by_hand(d):
        y = d["y"].reshape(periods, units).T
        z, change = y[:, lag], np.diff(y)
        a, b = z * change[:, 1:][:, equation], z * change[:, :-1][:, equation]
        cov, steps = z.T @ z * white_noise[np.ix_(equation, equation)], []
        for _ in range(2):
            weighted = np.linalg.solve(cov, b.sum(axis=0))
            bread = weighted / (weighted @ b.sum(axis=0))
            g = a - bread @ a.sum(axis=0) * b
            steps.append((bread, g, cov))
            cov = g.T @ g
        (first, g1, _), (bread, g2, cov) = steps
        effect = bread @ (b.T @ g1 + g1.T @ b) @ np.linalg.solve(cov, g2.sum(axis=0))
        (1 + 2 * effect) * (bread @ cov @ bread) + effect**2 * (first @ cov @ first)
        return np.array([bread @ a.sum(axis=0)])

    panel = gj.models.DynamicPanel(simulate(RNG.standard_normal, np), "y", unit="firm", time="year")
    return study_job(panel.model, simulate, panel.start, by_hand, counts)


def euler_cue(n=300, assets=2, counts=(1024, 20)):
    """CUE on several assets, with a constant and every variable's lag as instruments."""
    start = np.array([0.97, 2.0])

    def simulate(normal, xp):
        e = normal((1 + assets, n + 4))
        expected = 0.02 + 0.04 * (0.7 * e[0, 2:-1] + 0.4 * e[0, 1:-2] + 0.2 * e[0, :-3])
        growth = xp.exp(expected + 0.04 * e[0, 3:])
        ret = xp.exp(2 * expected - np.log(0.97) - (0.08**2 + 0.05**2) / 2 + 0.05 * e[1:, 3:]).T
        z = xp.column_stack([xp.ones(n), growth[:-1] - 1, ret[:-1] - 1])
        return {"growth": growth[1:], "ret": ret[1:], "z": z}

    def by_hand(d):
        log, z = np.log(d["growth"]), d["z"]
        managed, plain = (d["ret"][:, :, None] * z[:, None]).reshape(n, -1), np.tile(z, assets)

        def parts(t):
            priced = np.exp(-t[1] * log)[:, None] * managed
            return t[0] * priced - plain, np.stack([priced, -t[0] * log[:, None] * priced])

        def criterion(t):
            g, slopes = parts(t)
            multiplier = np.linalg.solve(long_run(g), g.mean(axis=0))
            tilt = 1 - (g - g.mean(axis=0)) @ multiplier
            return n * g.mean(axis=0) @ multiplier, 2 * (slopes @ multiplier) @ tilt

        pilot = two_step(
            lambda t: parts(t)[0].sum(axis=0),
            lambda t: parts(t)[1].sum(axis=1).T,
            lambda t: long_run(parts(t)[0]),
            np.kron(np.eye(assets), z.T @ z),
            start,
        )
        return minimize(criterion, pilot, jac=True, method="BFGS", options={"gtol": 1e-5}).x

    priced = gj.Instrumented(lambda t, o: t[0] * o["growth"] ** -t[1] * o["ret"] - 1, "z")
    return study_job(gj.GMM(priced, method="cue"), simulate, start, by_hand, counts)


def covariance_structure(n=2000, periods=8, counts=(512, 20)):
    """Plain moments: 36 second moments of earnings, with permanent, AR(1) and passing parts."""
    late, early = np.tril_indices(periods)
    start = np.array([0.3, 0.5, 0.7, 0.2])

    def implied(t):
        return t[0] + t[1] * t[2] ** (late - early) + t[3] * (late == early)

    apart = abs(np.arange(periods)[:, None] - np.arange(periods))
    root = np.linalg.cholesky(0.3 + 0.5 * 0.7**apart + 0.2 * np.eye(periods))

    def by_hand(d):
        products, gap = d["y"][:, late] * d["y"][:, early], late - early
        mean, cov = products.mean(axis=0), long_run(products)

        def jacobian(t):
            return -np.column_stack(
                [gap**0, t[2] ** gap, t[1] * gap * t[2] ** (gap - 1.0), gap == 0]
            )

        return two_step(
            lambda t: mean - implied(t), jacobian, lambda t: cov, np.eye(len(mean)), start
        )

    model = gj.GMM(lambda t, o: o["y"][late] * o["y"][early] - implied(t))
    return study_job(
        model, lambda normal, xp: {"y": normal((n, periods)) @ root.T}, start, by_hand, counts
    )


JOBS = {
    "iv_small": partial(linear_iv, 200, 2, 4, (8192, 300)),
    "iv": partial(linear_iv, 1000, 5, 20, (2048, 100)),
    "iv_wide": partial(linear_iv, 3000, 15, 50, (256, 30)),
    "households": households,
    "portfolios_25": partial(portfolios, 25, 1, (1024, 40)),
    "portfolios_75": partial(portfolios, 25, 3, (256, 15)),
    "dynamic_panel": dynamic_panel,
    "euler_cue": euler_cue,
    "covariance_structure": covariance_structure,
}
