"""XLA compiles, for an A100, the programs that the runner would send to one.

`make test-gpu` runs these. They fail where the compiler is missing.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from benchmarks.gpu import kernels
from benchmarks.gpu.compiler import AbsentGpu, compile_for_a100
from benchmarks.gpu.studies import EULER, STUDIES, economy
from benchmarks.workloads import START
from gmmjax.sums import reductions
from tests.gpu import covering
from tests.gpu.covering import MANY


def sent(call, programs=1):
    """The programs of ``call(executor)``, which must fit in the memory planned for them."""
    gpu = AbsentGpu()
    with gpu.in_use() as executor:
        call(executor)
    assert len(gpu.programs) == programs
    for program in gpu.programs.values():
        assert 0 < program.memory <= gpu.planned(program)
    return list(gpu.programs.values())


@pytest.mark.parametrize("case", covering.covering_cases(), ids=covering.label)
def test_every_option(case):
    sent(lambda executor: covering.run(case, executor))


def test_a_study_compiles_once_and_its_step_is_lean():
    study, lanes = STUDIES["Euler study"]
    (program,) = sent(lambda executor: study(MANY + 100, executor=executor))
    assert program.lanes == lanes
    step = kernels.solver_step(kernels.parse(program.compiled.as_text()))
    # It cannot do with less than the seven columns of data.
    assert 7 * 8 * 500 * lanes < sum(step) < 2.4e9


def test_many_moments():
    sent(lambda executor: STUDIES["k = 10, l = 50"][0](MANY, executor=executor))


def autoregression(key):
    shocks = jax.random.normal(key, (524,))
    series = jax.lax.scan(lambda last, shock: (0.9 * last + shock,) * 2, 0.0, shocks)[1]
    return gj.add_lags({"y": series}, ["y"], lags=4)


AR = gj.Instrumented(
    lambda theta, obs: obs["y"] - theta[0] - theta[1] * obs["y_lag1"],
    ["y_lag1", "y_lag2", "y_lag3", "y_lag4"],
    constant=True,
)


def test_a_nested_study():
    def study(executor):
        model, size = gj.GMM(AR, cov=gj.HAC()), {"reps": 300, "bootstrap_draws": 999}
        gj.monte_carlo(model, autoregression, np.zeros(2), seed=0, executor=executor, **size)

    _, opening, _ = sent(study, programs=3)
    # The only loop is the simulator's own, over time. None runs over the replications.
    loops = kernels.parse(opening.compiled.as_text()).loops
    assert [loop.turns for loop in loops] == [524]


def test_cue_with_hac_and_a_statistic_in_float32():
    def study(executor):
        model, tstats = gj.GMM(EULER, method="cue", cov=gj.HAC()), lambda fit, _: fit.tstats
        gj.monte_carlo(
            model, economy, START, reps=MANY, seed=0, statistic=tstats, executor=executor
        )

    with jax.enable_x64(False):
        sent(study)


def test_a_users_own_vmap():
    def fit(seed):
        return gj.GMM(AR).fit(autoregression(jax.random.key(seed)), np.zeros(2)).params

    assert compile_for_a100(jax.vmap(fit), np.zeros(4096, np.uint32)).memory


@pytest.mark.parametrize(("p", "q"), [(1, 1), (1, 9), (3, 5), (5, 5), (6, 8), (12, 4), (11, 50)])
def test_sums_of_any_size_with_the_lanes_last(p, q):
    """Several sums over one input, which XLA would like to put in one kernel."""

    def sums(shocks):
        series = jax.lax.scan(lambda last, shock: (last / 2 + shock,) * 2, 0.0, shocks)[1]
        a, b = (jnp.stack([series[i : i + 512] for i in range(size)]) for size in (p, q))
        found = [reductions.inner(a, b), reductions.inner(jnp.exp(a), b), reductions.gram(b)]
        return [*found, reductions.row_sums(a), reductions.total(b.T)]

    assert compile_for_a100(jax.vmap(sums), np.zeros((4096, 600))).memory
