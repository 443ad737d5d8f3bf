"""The stepped and the fused driver take the same steps, on every method and every failure."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gmmjax as gj
from gmmjax import Status
from gmmjax.runner import schedule
from tests.common import ZERO, close, exponential_error, exponential_sample, numbers, refused, slow

DATA = exponential_sample(150, 2, 4) | {"group": np.arange(150) % 30}
MOMENTS = gj.Instrumented(exponential_error, "z")
NOISE = np.random.default_rng(0).normal(size=(100, 2))
CENTRED = NOISE - NOISE.mean(axis=0)


def three_ways(model, data, start):
    """Stepped alone, stepped among other lanes, and fused."""
    twice = jax.tree.map(lambda column: np.stack([column[::-1], column]), data)
    lanes = gj.fit_many(model, twice, start, statistic=lambda fit, _: fit.steps)
    fused = jax.jit(model.fit)(data, start)
    if fused.status == Status.INVALID_DATA:
        with refused("not finite", error=gj.InputError):
            model.fit(data, start)
        return fused, lanes, fused
    return model.fit(data, start, throw=False), lanes, fused


@pytest.mark.parametrize(
    "options",
    [
        {"cov": gj.HAC()},
        *slow(
            {"method": "cue", "cov": gj.Cluster("group"), "small_sample": True},
            {"method": "one-step", "vcov": "misspecified"},
            {"vcov": "windmeijer", "bounds": (None, np.array([np.inf, 0.05]))},
            {"method": "iterated", "cov": gj.Homoskedastic(), "fixed": "theta[0]"},
            {"method": "el"},
            {"method": "et"},
            {"solver": optax.lbfgs()},
        ),
    ],
    ids=lambda options: " ".join(map(str, options)),
)
def test_every_method(options):
    alone, lanes, fused = three_ways(gj.GMM(MOMENTS, **options), DATA, ZERO)
    assert alone.converged
    assert alone.steps == fused.steps == lanes.statistics[1]
    close(numbers(lanes)[1], numbers(alone), 1e-9)
    for stepped_leaf, fused_leaf in zip(*map(jax.tree.leaves, (alone, fused)), strict=True):
        assert isinstance(stepped_leaf, jax.Array)
        assert stepped_leaf.dtype == fused_leaf.dtype
        close(stepped_leaf, fused_leaf, 1e-8)


class Contrary:
    def estimate(self, g):
        return jnp.diag((g.mean(axis=0)[::-1] ** 2) ** 2 + 1e-3)


def gap(theta, x):
    return x - theta


def curve(theta, x):
    return [x[0] - theta**2, x[1] - theta]


def root(theta, x):
    return x - jnp.sqrt(theta)


FAILURES = {
    Status.MAX_STEPS: (gj.GMM(curve, solver=gj.GaussNewton(max_steps=1)), NOISE + 1, 9.0),
    Status.STALLED: (gj.GMM(lambda t, x: x - jnp.where(t > 1, t, jnp.nan)), NOISE, 3.0),
    Status.NOT_A_MINIMUM: (gj.GMM(curve), CENTRED + np.array([4, 0]), 0.0),
    Status.INVALID_DATA: (gj.GMM(root), np.where(NOISE > 2, np.nan, NOISE), 1.0),
    Status.NONFINITE_MOMENTS: (gj.GMM(root), NOISE, -1.0),
    Status.NONFINITE_JACOBIAN: (gj.GMM(root), NOISE, 0.0),
    Status.INVALID_WEIGHT: (gj.GMM(gap, weight=lambda x: -x.T @ x), NOISE, 0.0),
    Status.SINGULAR_COVARIANCE: (gj.GMM(gap), NOISE[:, [0, 0]], 0.0),
    Status.RANK_DEFICIENT: (gj.GMM(lambda t, x: x - t.sum()), NOISE, ZERO),
    Status.CYCLING: (
        gj.GMM(gap, method="iterated", cov=Contrary(), weight=np.diag([1, 2])),
        NOISE + np.array([0, 2]),
        0.0,
    ),
    Status.OUTSIDE_HULL: (gj.GMM(gap, method="el"), NOISE + np.array([0, 20]), 0.0),
    Status.NOT_SMOOTH: (gj.GMM(lambda t, x: [x[0] - t, (x[1] < t) - 0.5]), NOISE, 0.3),
}


@pytest.mark.parametrize(
    "status", [Status.NOT_A_MINIMUM, *slow(*sorted(set(Status) - {0, 3}))], ids=lambda s: s.name
)
def test_every_failure(status):
    alone, lanes, fused = three_ways(*FAILURES[status])
    assert alone.status == lanes.status[1] == fused.status == status
    assert np.isnan(numbers(fused)[:-1]).all()
    close(alone.last_iterate, fused.last_iterate, 1e-6)


@pytest.mark.parametrize(
    "test",
    slow(
        lambda model, data, fit: gj.distance_test(model, data, fit, lambda t: t[0] * t[1] - 0.02),
        lambda model, data, fit: gj.lm_test(model, data, fit, lambda t: t[1] - 0.2),
        lambda model, data, fit: gj.c_test(model, data, fit, 3),
        lambda model, data, fit: gj.k_test(model, data, ZERO),
        lambda model, data, fit: gj.clr_test(model, data, ZERO),
    ),
)
def test_every_test(test):
    model = gj.GMM(MOMENTS)
    fit = model.fit(DATA, ZERO)
    stepped, fused = test(model, DATA, fit), jax.jit(test, static_argnums=0)(model, DATA, fit)
    close([stepped.statistic, stepped.pvalue], [fused.statistic, fused.pvalue], 1e-7)


@pytest.mark.parametrize("kind", slow(schedule.narrow, schedule.wide))
def test_a_long_run_extends_a_short_one(kind):
    def draws(count, executor=None):
        options = {"statistic": lambda fit, _: fit.steps, "executor": executor}
        return gj.bootstrap(model, DATA, fit, draws=count, seed=0, **options)

    model = gj.GMM(MOMENTS, cov=gj.HAC(lags=2))
    fit = model.fit(DATA, ZERO)
    stepped = draws(50)
    fused = draws(70, schedule.Scheduled(kind))
    close(numbers(fused)[:50], numbers(stepped), 1e-9)
    assert (fused.statistics[:50] == stepped.statistics).all()


def test_the_driver_is_chosen_by_sizes_and_devices():
    def fused(size, footprint):
        work = schedule.Work(size, footprint, footprint / 8, 1024)
        return schedule.choose_schedule(work, jax.devices(), None).fused

    assert (fused(10**4, 10**4), fused(10**6, 10**4), fused(10**6, 10**7)) == (False, True, False)


def test_curvature_by_differences_judges_a_heavy_model_alike():
    def looped(theta, x):
        square = jax.lax.scan(lambda power, _: (power * theta, None), 1.0, length=2)[0]
        return [x[0] - square, x[1] - theta]

    data = CENTRED + np.array([4, 0])
    light, heavy = (gj.GMM(moments, method="one-step") for moments in (curve, looped))
    assert heavy.fit(data, 0.0, throw=False).status == Status.NOT_A_MINIMUM
    close(numbers(heavy.fit(data, 1.0)), numbers(light.fit(data, 1.0)), 1e-6)
