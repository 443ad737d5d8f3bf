"""A bootstrap inside each replication."""

from functools import partial

import jax
import numpy as np
import pytest

import gmmjax as gj
from tests import designs, study
from tests.common import close, numbers, refused, slow
from tests.designs import COMMON_MEAN, TRUTH, rejections, three_series


def clustered_means(key):
    """One mean for six series, in twenty clusters."""
    shared, own = jax.random.normal(key, (2, 60, 6))
    return {"x": shared[np.arange(60) // 3] + own, "firm": np.arange(60) // 3}


def independent_means(key):
    return {"x": jax.random.normal(key, (20, 6))}


def around(key, mean):
    return {"x": mean + independent_means(key)["x"]}


# In each of these, asymptotic inference fails.
CASES = {
    "rows": (gj.Robust(), independent_means, None),
    "clusters": (gj.Cluster("firm"), clustered_means, None),
    "blocks": (gj.HAC(lags=2), three_series, gj.Blocks(12)),
    "parametric": (gj.Robust(), independent_means, gj.Parametric(around)),
}


@pytest.mark.parametrize("case", slow(*CASES))
@pytest.mark.usefixtures("optimised")
def test_the_bootstrap_holds_its_level_where_asymptotics_fail(case):
    cov, simulate, scheme = CASES[case]
    found = gj.monte_carlo(
        gj.GMM(COMMON_MEAN, cov=cov),
        simulate,
        0.0,
        reps=400,
        seed=0,
        bootstrap_draws=99,
        scheme=scheme,
    )
    assert min(rejections(found, 0.0)) > 0.13
    assert found.bootstrap_coverage(0.0, method="symmetric") > 0.92
    assert found.bootstrap_j_rejection() < 0.085
    assert found.bootstrap_coverage(0.0, 0.8, "symmetric") < 0.95


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("dependence", "cov", "scheme"),
    [
        ("rows", gj.Robust(), gj.Multiplier()),
        ("clusters", gj.Cluster("group"), None),
        ("blocks", gj.HAC(lags=4), gj.Blocks(6, "moving")),
    ],
)
def test_it_agrees_with_a_loop_and_with_pooling(dependence, cov, scheme):
    model = gj.GMM(designs.LINEAR_IV, cov=cov)
    simulate = partial(designs.linear_iv, n=200, dependence=dependence)
    run = partial(gj.monte_carlo, model, simulate, TRUTH, seed=0, scheme=scheme)
    found = run(reps=3, bootstrap_draws=3999)
    for i in range(3):
        data = simulate(jax.random.fold_in(jax.random.key(0), i))
        alone = gj.bootstrap(model, data, model.fit(data, TRUTH), draws=3999, seed=i, scheme=scheme)
        # By rank, two sets of 3,999 draws differ with a standard deviation of 0.005.
        tstats = (alone.params - alone.fit.params) / alone.std_errors
        ends = (alone.fit.params - found.bootstrap_ends[i, 0, :, 1]) / alone.fit.std_errors
        ranks = np.mean(tstats[:, None] <= ends, axis=0)
        assert np.abs(ranks - [[0.95], [0.05]]).max() < 3.5 * 0.005
        assert found.bootstrap_j_pvalues[i] == pytest.approx(alone.j_pvalue, abs=0.04)
    whole, pooled = run(reps=500, bootstrap_draws=99), run(reps=4000, bootstrap_draws=1)
    close(*(s.bootstrap_coverage(TRUTH, 0.9) for s in (whole, pooled)), 0.05)
    assert whole.bootstrap_j_rejection(0.1) == pytest.approx(
        pooled.bootstrap_j_rejection(0.1), abs=0.045
    )
    assert run(reps=40, bootstrap_draws=99, simulate_args=(0.5, 1.0)).bootstrap_j_rejection() > 0.9


def test_chunks_checkpoints_and_the_summary(tmp_path):
    whole, path = study.run(40, bootstrap_draws=49), tmp_path / "run.npz"
    study.run(15, bootstrap_draws=49, checkpoint=path)
    resumed = study.run(40, bootstrap_draws=49, checkpoint=path, chunk_size=7)
    assert resumed.resumed == 15
    close(resumed.bootstrap_ends, whole.bootstrap_ends, 1e-9)
    close(numbers(whole), numbers(study.run(40)), 1e-9)
    text = whole.summary(truth=np.log(1.5))
    assert all(
        word in text for word in ("asymptotic", "studentized", "Bootstrap J", "49 draws each")
    )
    with refused("another draws"):
        study.run(40, bootstrap_draws=50, checkpoint=path)
    with refused("0.8, 0.9, 0.95, 0.99"):
        whole.bootstrap_coverage(0.4, level=0.85)
    with refused("bootstrap_draws too"):
        study.run(scheme=gj.Rows())


@pytest.mark.slow
def test_rows_that_are_missing_at_random_and_a_default_block_length():
    def gappy(key):
        x = study.simulate(key)
        return jax.numpy.where(x[:, :1] > 1.6, np.nan, x)

    model = gj.GMM(study.MODEL.moments, missing="drop")
    found = study.run(30, model=model, simulate=gappy, bootstrap_draws=199)
    width = np.diff(found.bootstrap_ends[:, 1, :, 2, 0])[:, 0] / found.std_errors
    assert 4 < width.mean() < 5
    serial = gj.GMM(COMMON_MEAN, cov=gj.EWC())
    blocks = gj.monte_carlo(serial, three_series, 0.0, reps=3, seed=0, bootstrap_draws=9)
    assert "in replication 0" in " ".join(blocks.summary().split())
