"""Each kind of loop gives what plain Python gives, for one fit, for lanes, and under a trace."""

import jax
import numpy as np

from gmmjax.base import drivers
from gmmjax.base.arrays import where
from tests.common import close

STARTS = np.array([6, 1, 27, 2, 7])


def collatz(start, limit):
    """The last value and the number of steps, which differs much between starts."""
    steps = 0
    while start != 1 and steps < limit:
        start, steps = 3 * start + 1 if start % 2 else start // 2, steps + 1
    return start, steps


def driven(start, limit, widths=None):
    def step(_, state):
        value, steps = state
        if widths is not None:
            widths.append(len(value))
        return where(value % 2 == 1, 3 * value + 1, value // 2), steps + 1

    def running(limit, state):
        return (state[0] != 1) & (state[1] < limit)

    return drivers.repeat(step, running, limit, (start, 0 * start))


def test_repeat_with_a_limit_for_each_lane(run):
    limits = np.array([50, 50, 50, 0, 9])
    found = np.transpose(run(driven, STARTS, limits))
    assert found.tolist() == [list(collatz(*pair)) for pair in zip(STARTS, limits, strict=True)]


def test_a_lane_costs_nothing_once_it_is_done_and_may_share_its_context():
    widths = []
    _, steps = driven(STARTS, np.array([200]), widths)
    assert steps.tolist() == [8, 0, 111, 1, 16]
    assert sum(widths) == steps.sum()


def test_repeat_keeps_each_lanes_matrix(run):
    def halved(matrix):
        return drivers.repeat(lambda _, m: m / 2, lambda _, m: m[0, 0] > 1, (), matrix)

    matrices = np.array([3.0, 0.5, 100])[:, None, None] * np.arange(1, 7).reshape(2, 3)
    close(run(halved, matrices), matrices / np.array([4, 1, 128])[:, None, None])


def test_choose_and_when_go_lane_by_lane(run):
    def branch(x):
        picked = drivers.choose(x > 5, {"a": x}, {"a": -x})
        return picked["a"], drivers.when(x % 2 == 0, lambda v: 10 * v, x)

    for x in (STARTS, STARTS + 10, 2 * STARTS, np.array([1, 3])):
        close(run(branch, x), [np.where(x > 5, x, -x), np.where(x % 2, x, 10 * x)])


def test_when_skips_an_update_that_no_lane_needs():
    calls = []

    def update(x):
        jax.debug.callback(lambda: calls.append(1))
        return x + 1

    def above(x, level):
        return drivers.when(x > level, update, x)

    mapped = jax.jit(jax.vmap(above, (0, None)))
    close(above(STARTS, 99), STARTS)
    close(mapped(STARTS, 99), STARTS)
    jax.effects_barrier()
    assert not calls
    close(mapped(STARTS, 9), [6, 1, 28, 2, 7])
    jax.effects_barrier()
    assert calls


def test_for_loop_and_each(run):
    def loops(x):
        horner = drivers.for_loop(4, lambda j, value: 10 * value + j, x[0])
        return horner, drivers.each(lambda entry: {"square": entry**2}, x)["square"]

    x = np.arange(6).reshape(3, 2)
    horner, squares = run(loops, x)
    close(horner, 10_000 * x[:, 0] + 123)
    close(squares, x**2)


def test_lane_by_lane_hides_the_lanes():
    matrices = np.random.default_rng(0).normal(size=(4, 2, 2))
    found = drivers.lane_by_lane(np.linalg.inv, (4,), np.moveaxis(matrices, 0, -1))
    close(np.moveaxis(found, -1, 0), np.linalg.inv(matrices))
    close(drivers.lane_by_lane(np.linalg.inv, (), matrices[0]), np.linalg.inv(matrices[0]))
