"""A singular S and unidentified parameters are named in the user's terms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from tests.common import IV, ZERO, close, iv_data, iv_model, linear_error, numbers, refused, take

DATA = iv_data()
ONE, A, B, C = DATA["z"].T
PLAIN = gj.GMM(lambda theta, obs: linear_error(theta, obs) * obs["z"])


def with_z(*columns):
    return DATA | {"z": np.column_stack(columns)}


@pytest.mark.parametrize(("model", "letter"), [(iv_model(), "z"), (PLAIN, "g")])
def test_dependent_moments(model, letter):
    with refused(f"'{letter}[0]', '{letter}[1]', '{letter}[3]' are linearly dependent"):
        model.fit(with_z(ONE, A, B, 1 + A), ZERO)
    with refused(f"'{letter}[0]', '{letter}[2]' are linearly dependent"):
        model.fit(with_z(ONE, A, ONE, B), ZERO)


def test_rank_is_judged_free_of_units():
    income = 50 + 2 * A
    fits = [iv_model().fit(with_z(ONE, B, i, i**2), ZERO) for i in (income, 1000 * income)]
    close(*map(numbers, fits), 1e-6)


def test_fewer_clusters_than_moments():
    data = with_z(DATA["z"], np.random.default_rng(1).normal(size=(120, 8)))
    data["group"] = np.arange(120) % 8
    with refused("8 clusters and 12 moments"):
        gj.GMM(IV, cov=gj.Cluster("group")).fit(data, ZERO)
    one_step = gj.GMM(IV, cov=gj.Cluster("group"), method="one-step")
    fit = one_step.fit(data, ZERO)
    assert np.isfinite(fit.std_errors).all()
    assert "not available: S is singular" in fit.summary()
    with refused("2 restrictions cannot be tested with 2 clusters"):
        one_step.fit(data | {"group": data["group"] % 2}, ZERO).wald(lambda theta: theta)


def test_fewer_rows_than_moments():
    data = take(with_z(np.random.default_rng(1).normal(size=(120, 15))), slice(10))
    with refused("10 rows and 15 moments"):
        iv_model().fit(data, ZERO)


def test_a_dummy_for_one_row_and_a_perfect_fit():
    model, y = gj.GMM(gj.models.ols("y", ["x"])), DATA["y"]
    with refused("Moment 'x' has no variance"):
        model.fit({"y": y, "x": np.eye(120)[7]}, ZERO)
    with refused("fits the data exactly", "first_step") as caught:
        model.fit({"y": 2 * A, "x": A}, ZERO)
    close(caught.value.fit.first_step, [0, 2])


def test_fewer_moments_than_parameters():
    with refused("2 parameters but only 1 moment,", error=gj.InputError):
        gj.GMM(lambda theta, x: x - theta.sum()).fit(A, ZERO)


def test_unidentified_parameters():
    def error(theta, obs):
        return obs["y"] - theta["a"] - theta["b"] * obs["x"][0] - theta["c"] * obs["x"][1]

    model, start = gj.GMM(gj.Instrumented(error, "z")), dict.fromkeys("abc", 0.0)
    with refused("'a', 'b' are not separately identified"):
        model.fit(DATA, start)
    with refused("do not depend on parameter 'b'"):
        model.fit(DATA | {"x": DATA["x"] * [0, 1]}, start)


def test_an_indicator():
    with refused("zero everywhere", "Smooth it"):
        gj.GMM(lambda theta, x: (x < theta) - 0.5).fit(A, 0.3)


def test_a_jump_beside_a_smooth_part_is_caught_and_a_kink_is_not():
    def moments(theta, x, step):
        kinked = jnp.where(x < theta, 0.3, 0.7) * (x - theta)
        return [x - theta, step * ((x < theta) - 0.5) + (1 - step) * kinked]

    model = gj.GMM(moments)
    with refused("jump", "Smooth it"):
        model.fit(A, 0.3, args=(1.0,))
    assert model.fit(A, 0.3, args=(0.0,)).converged


def test_a_kernel_that_gives_an_indefinite_s():
    model = gj.GMM(lambda t, x: x - t, cov=gj.HAC(kernel="truncated", bandwidth=1))
    with refused("not positive definite", "bartlett"):
        model.fit((-1.0) ** np.arange(120) + 0.1 * A, 0.0)


def test_a_repeated_restriction():
    fit = iv_model().fit(DATA, ZERO)
    with refused("redundant"):
        fit.wald(lambda theta: [theta[1], 2 * theta[1]])
    assert np.isnan(jax.jit(lambda f: f.wald(lambda t: [t[1], 2 * t[1]]).statistic)(fit))
