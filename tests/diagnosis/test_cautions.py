"""What would make a number silently wrong is said, and nothing else is."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from tests.common import EULER, MEAN, START, refused, slow

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 300))
TEXT = pd.DataFrame(gj.datasets.us_consumption())[["growth", "ret"]][:80].to_csv(index=False)


def from_file(text):
    table = gj.add_lags(pd.read_csv(io.StringIO(text)), ["growth", "ret"], 1)
    return gj.GMM(EULER).fit(table, START)


def test_a_row_of_totals_is_named():
    with pytest.warns(UserWarning, match=r"row 79 \(index 80\), the last row, decides"):
        fit = from_file(TEXT + "80.5,80.2\n")
    assert "decides this fit" in " ".join(fit.summary().split())


def test_heavy_tails_are_not_leftovers():
    samples = [*RNG.standard_t(2, size=(60, 200)), *RNG.lognormal(0, 2, size=(60, 200))]
    assert not any(MEAN.fit(sample, 0.0).conventions.notes for sample in samples)


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (TEXT.replace(",", ";"), "sep=';'"),
        (TEXT.replace(",", "\t"), "sep='\\t'"),
        ("Quarterly data,\n" + TEXT, "header=1"),
        (TEXT.partition("\n")[2], "no header"),
    ],
    ids=range(4),
)
def test_a_file_that_was_misread(text, phrase):
    with refused(phrase):
        from_file(text)


def test_a_moment_without_variance_after_one_step():
    model = gj.GMM(
        lambda t, x: {"own": x - t[0], "known": 0.3 - t[1] * t[0] + 0 * x, "cube": x**3 - t[1]},
        method="one-step",
    )
    with pytest.warns(UserWarning, match="'known' has no variance"):
        model.fit(X + 1, [1.0, 1.0])


def test_the_advice_on_a_singular_s_works():
    def moments(theta, obs, kept=range(6)):
        return (
            jnp.array([obs[0], obs[1], obs[2], obs[0] + obs[1], obs[1] - obs[2], 2 * obs[2]])[
                jnp.array(kept)
            ]
            - theta * jnp.array([1, 1, 1, 2, 0, 2])[jnp.array(kept)]
        )

    data = RNG.normal(size=(100, 3))
    with refused("rank 3 of 6", "Remove 3 of them, such as 'g[3]', 'g[4]', 'g[5]'", "one-step"):
        gj.GMM(moments).fit(data, 0.0)
    assert gj.GMM(lambda theta, obs: moments(theta, obs, range(3))).fit(data, 0.0).converged
    assert gj.GMM(moments, method="one-step").fit(data, 0.0).converged


@pytest.mark.parametrize(
    "pooled",
    [lambda x: x - x.mean(), *slow(lambda x: x * (x @ Y) / (x @ x), lambda x: x - jnp.median(x))],
)
def test_a_vectorized_function_that_pools_is_pointed_to_aggregate(pooled):
    model = gj.GMM(gj.Vectorized(lambda theta, x: pooled(x) ** 2 - theta))
    with pytest.warns(UserWarning, match="pools across rows.*gj.Aggregate"):
        assert "pools across rows" in " ".join(model.fit(X, 1.0).summary().split())


def test_lags_and_sums_within_a_row_are_no_pooling():
    model = gj.GMM(gj.Vectorized(lambda theta, x: (x[1:] * x[:-1]).sum(axis=1) - theta))
    assert not model.fit(np.c_[X, Y], 0.0).conventions.notes


@pytest.mark.parametrize(
    ("statistic", "phrase"),
    [
        (jnp.median, "a median"),
        (jnp.var, "a variance"),
        (lambda x: jnp.sum(x**3) / jnp.sum(x * x), "a ratio"),
    ],
)
def test_a_sample_statistic_of_a_single_number(statistic, phrase):
    moments = gj.Simulated(
        lambda x: [x, statistic(x)], lambda t, key: t + jax.random.normal(key, (50,))
    )
    with pytest.warns(UserWarning, match=f"{phrase}.*aggregate=True"):
        gj.GMM(moments, method="one-step").fit(X, 0.0, throw=False)
