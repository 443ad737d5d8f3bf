"""Each scheme's draw is the fit on a sample built by hand, and the inference has its level."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import gmmjax as gj
from gmmjax.resampling.block_length import block_length
from gmmjax.resampling.blocks import BlockSampler
from gmmjax.resampling.units import ClusterSampler
from tests.common import (
    MEAN,
    ZERO,
    bartlett,
    close,
    clustered,
    contributions,
    iv_data,
    iv_model,
    numbers,
    refused,
    take,
    two_step,
)

DATA = iv_data() | {"row": np.arange(120)}
SERIAL, GROUPED = iv_model(cov=gj.HAC(lags=3)), iv_model(cov=gj.Cluster("group"))
CODES = np.unique(DATA["group"], return_inverse=True)[1]


def rows_and_ratio(fit, data):
    return {"rows": data["row"], "ratio": fit.params[1] / fit.params[0]}


def resample(model, data=DATA, draws=5, **options):
    return gj.bootstrap(model, data, model.fit(data, ZERO), draws=draws, seed=3, **options)


def drawn(sampler, units, index):
    return jax.device_get(
        jax.jit(sampler.draw)(jax.random.fold_in(jax.random.key(3), index), units)
    )


def test_rows_and_the_intervals_by_hand():
    found = resample(iv_model(), draws=999, statistic=rows_and_ratio)
    fit, rows = found.fit, found.statistics["rows"]
    for i in (0, 998):
        close(numbers(found)[i], two_step(take(DATA, rows[i]), offset=fit.moments))
    assert np.abs(np.bincount(rows.ravel()) / 999 - 1).max() < 0.15

    t = np.sort((found.params - fit.params) / found.std_errors, axis=0)
    close(found.conf_int(), fit.params - fit.std_errors * t[[974, 24]])
    close(
        found.conf_int(0.9, "symmetric")[1], fit.params + fit.std_errors * np.sort(abs(t), 0)[899]
    )
    close(found.conf_int(method="percentile"), np.sort(found.params, axis=0)[[24, 974]])
    close(found.statistic_conf_int()[0]["ratio"], np.sort(found.statistics["ratio"])[24])
    close(found.j_pvalue, (1 + np.sum(found.j_test.statistic >= fit.criterion)) / 1000)
    close(found.pvalues[1], (1 + np.sum(abs(t[:, 1]) >= abs(fit.tstats[1]))) / 1000)
    close(found.vcov, np.cov(found.params.T))
    false = resample(
        iv_model(), iv_data(invalid=2) | {"row": DATA["row"]}, 999, statistic=rows_and_ratio
    )
    assert false.j_pvalue == 0.001


def test_without_recentring_there_is_no_j_test():
    found = resample(iv_model(), recenter=False, statistic=rows_and_ratio)
    close(numbers(found)[4], two_step(take(DATA, found.statistics["rows"][4])))
    assert np.isnan(found.j_pvalue)
    assert "too few draws" in found.summary()


def test_a_cluster_drawn_twice_is_two_clusters():
    found = resample(GROUPED)
    counts = drawn(ClusterSampler(120, CODES.max() + 1, (True,), False), None, 2).counts
    copies = [
        np.flatnonzero(code == CODES) for code in np.repeat(range(len(counts)), counts.astype(int))
    ]
    labels = np.repeat(range(len(copies)), list(map(len, copies)))
    by_hand = two_step(take(DATA, np.concatenate(copies)), clustered(labels), found.fit.moments)
    assert counts.max() > 1
    close(numbers(found)[2], by_hand)


@pytest.mark.parametrize("kind", ["moving", "circular", "stationary"])
def test_blocks(kind):
    found, sampler = resample(SERIAL, scheme=gj.Blocks(7, kind)), BlockSampler(120, 7, kind)
    many = jax.jit(jax.vmap(lambda key: sampler.draw(key, None)))(
        jax.random.split(jax.random.key(0), 8000)
    )
    assert np.abs(np.mean(many.counts, axis=0) - sampler.expected_counts()).max() < 0.05
    assert np.mean(np.diff(many.order) % 120 != 1) == pytest.approx(1 / 7, abs=0.005)
    draw = drawn(sampler, None, 1)
    offset = sampler.expected_counts() @ contributions(DATA, found.fit.params) / 120
    close(numbers(found)[1], two_step(take(DATA, draw.order), bartlett(4), offset))


def test_multipliers_weight_whole_clusters():
    found = resample(GROUPED, scheme=gj.Multiplier())
    weights = drawn(ClusterSampler(120, CODES.max() + 1, (True,), True), None, 0).counts
    counts, members = weights[CODES], np.arange(len(weights))[:, None] == CODES
    share, z = counts / counts.sum(), DATA["z"]
    slope, level = (z.T * share) @ DATA["x"], (z.T * share) @ DATA["y"] - found.fit.moments

    def solve(cov):
        return np.linalg.solve(
            slope.T @ np.linalg.solve(cov, slope), slope.T @ np.linalg.solve(cov, level)
        )

    g = contributions(DATA, solve((z.T * share) @ z))
    sums = members @ (g - share @ g)
    close(found.params[0], solve((sums.T * weights) @ sums))
    many = drawn(ClusterSampler(10**5, 10**5, (), True), None, 0).counts
    assert many.min() >= 0
    close([many.mean(), many.var()], 1, 0.03)


def test_parametric_draws_are_fits_of_simulated_data():
    def simulate(key, mean):
        return mean + jax.random.normal(key, (120,))

    fit = MEAN.fit(DATA["y"], 0.0)
    found = gj.bootstrap(MEAN, DATA["y"], fit, draws=4, seed=3, scheme=gj.Parametric(simulate))
    close(found.params[3], simulate(jax.random.fold_in(jax.random.key(3), 3), fit.params).mean())


@pytest.mark.parametrize(
    ("shift", "rows", "phrase"), [(1, 120, "standard errors from its"), (0, 500, "gives 500 rows")]
)
def test_a_simulator_unlike_the_sample_is_named(shift, rows, phrase):
    def draws(shift, rows):
        scheme = gj.Parametric(lambda key, mean: mean + shift + jax.random.normal(key, (rows,)))
        return gj.bootstrap(MEAN, DATA["y"], fit, draws=30, seed=3, scheme=scheme)

    fit = MEAN.fit(DATA["y"], 0.0)
    with pytest.warns(UserWarning, match=phrase):
        assert phrase in draws(shift, rows).notes[0]
    assert not draws(0, 118).notes


@pytest.mark.parametrize(("stationary", "constant"), [(True, 2), (False, 4 / 3)])
def test_the_block_length_approaches_the_optimum_for_an_ar1(stationary, constant):
    series = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(1, 200_000)))
    optimum = (2 * (2 * 0.6 / (1 - 0.6**2)) ** 2 * 200_000 / constant) ** (1 / 3)
    assert block_length(series, stationary=stationary) == pytest.approx(optimum, rel=0.1)


def test_blocks_correct_a_bandwidth_that_is_too_short():
    x = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=5000))
    model = gj.GMM(MEAN.moments, cov=gj.HAC(lags=4))
    fit, right = model.fit(x, 0.0), 1.96 / 0.2 / 5000**0.5
    draws = gj.bootstrap(model, x, fit, draws=499, seed=0)
    assert 1.96 * fit.std_errors < 0.7 * right
    assert np.ptp(draws.conf_int()) / 2 == pytest.approx(right, rel=0.15)


def test_intervals_warn_when_many_draws_failed():
    x = np.random.default_rng(0).normal(size=50)
    model = gj.GMM(lambda theta, x: x - jax.numpy.exp(theta))
    x = x - x.mean() + 0.1
    draws = gj.bootstrap(
        model, x, model.fit(x, 0.0), draws=60, seed=0, statistic=lambda fit, _: fit.params > -9
    )
    assert np.isnan(draws.statistics[~draws.converged]).all()
    with pytest.warns(UserWarning, match="draws failed"):
        draws.conf_int()


def test_clusters_may_be_resampled_by_a_key_that_contains_them():
    data = DATA | {"region": DATA["group"] // 2, "year": DATA["row"] % 20}
    assert "15 clusters of region" in resample(GROUPED, data, scheme=gj.Clusters("region")).scheme
    with refused("would split"):
        resample(GROUPED, data, scheme=gj.Clusters("year"))
    with refused("cannot be combined with a two-way"):
        resample(iv_model(cov=gj.Cluster(("group", "year"))), data, scheme=gj.Clusters("group"))


def test_schemes_that_do_not_apply():
    with refused("imply no bootstrap scheme"):
        resample(gj.GMM(iv_model().moments, cov=gj.KnownOmega(DATA["w"])))
    with refused("shorter"):
        resample(SERIAL, scheme=gj.Blocks(120))
    with refused("gj.Rows()"):
        resample(SERIAL, scheme="wild")
