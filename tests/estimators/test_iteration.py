"""Iterated GMM ends early only if it will not settle, and CUE ignores its own rounding."""

import numpy as np
import pytest

import gmmjax as gj
from gmmjax.estimators.iteration import Moves, record, wanders
from gmmjax.solvers.problem import Point


def follow(update, x=0.3):
    """Iterate a map as the stages do. Returns whether it was given up, the stages and the end."""
    x = np.array([x])
    moves = Moves.none(x)
    for stage in range(1, 2000):
        move = update(x) - x
        if abs(move[0]) < 1e-7:
            return False, stage, x[0]
        point = Point(x + move, None, None, np.eye(1), None)
        with np.errstate(all="ignore"):
            moves = record(moves, point, move)
            moves, hopeless = wanders(moves, point, np.array(stage), 1e-7)
        if hopeless:
            return True, stage, x[0]
        x = point.x + (move * moves.ratio / (1 - moves.ratio) if moves.leapt else 0)
    raise AssertionError("The path was neither given up nor settled.")


@pytest.mark.parametrize("rate", [3.02, 3.3, 3.5, 3.83, 3.99])
def test_slow_plain_and_chaotic_cycles_end_early(rate):
    given_up, stages, _ = follow(lambda x: rate * x * (1 - x))
    assert given_up
    assert stages <= 48


@pytest.mark.parametrize("rate", [1.03, 2.0, 2.9, 2.97])
def test_a_slow_contraction_reaches_its_fixed_point(rate):
    given_up, stages, x = follow(lambda x: rate * x * (1 - x))
    assert not given_up
    assert stages < 200
    assert x == pytest.approx(1 - 1 / rate, abs=1e-5)


def test_a_path_that_runs_off_ends_and_one_through_a_bottleneck_goes_on():
    assert follow(lambda x: x + 1)[:2] == (True, 32)
    given_up, _, x = follow(lambda x: x + (x**2 + 1e-3) * (1 - x) / 2, -0.3)
    assert not given_up
    assert x == pytest.approx(1, abs=1e-5)


def test_cue_is_the_same_for_gross_and_net_instruments():
    shocks = np.random.default_rng(0).normal(size=(3, 200, 101))
    growth = np.exp(0.02 + 0.02 * shocks[0] + 0.02 * np.roll(shocks[0], 1, axis=-1))
    x = np.stack([growth, *(growth * np.exp(0.02 + 0.002 * shocks[1:]))], axis=-1)

    def error(theta, obs):
        return theta[0] * obs["now"][0] ** -theta[1] * obs["now"][1:] - 1

    model = gj.GMM(gj.Instrumented(error, "past", constant=True), method="cue")
    net, gross = (
        gj.fit_many(model, {"now": x[:, 1:], "past": 1e-2 * (x[:, :-1] - 1) + level}, [1.0, 1.0])
        for level in (0, 0.1)
    )
    assert net.converged.all()
    assert gross.converged.all()
    assert np.abs((gross.params - net.params) / net.std_errors).max() < 1e-3
