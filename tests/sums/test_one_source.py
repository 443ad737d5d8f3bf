"""The sums give one answer in NumPy, over lanes and under a trace, whatever shortcut they take."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.calls.binding import bind_model
from gmmjax.sums import reductions
from gmmjax.sums.condensing import condensed
from gmmjax.sums.evaluators import TRACED, ManyFits
from gmmjax.sums.rows import usable_rows
from gmmjax.sums.single_index import SingleIndex
from gmmjax.sums.staging import stage
from tests.common import close

RNG = np.random.default_rng(0)
LANES, ROWS = 13, 300


def matrices(lanes, *sizes):
    return [RNG.normal(size=(count, size, ROWS)) for count, size in zip(lanes, sizes, strict=True)]


@pytest.mark.parametrize("lanes", [(1, 1), (LANES, 1), (1, LANES), (LANES, LANES)])
@pytest.mark.parametrize("sizes", [(2, 3), (9, 7)])
def test_products_against_their_definitions(lanes, sizes):
    (a, b), weights = matrices(lanes, *sizes), RNG.poisson(1.0, (LANES, ROWS)).astype(float)
    full = [np.broadcast_to(m, (LANES, *m.shape[1:])) for m in (a, b)]
    crossed = np.einsum("lpn,lqn,ln->lpq", *full, weights)
    squared = np.einsum("lpn,lqn,ln->lpq", full[0], full[0], weights)
    close(reductions.weighted_inner(a, b, weights), crossed, 1e-10)
    close(reductions.gram(a, weights), squared, 1e-10)
    close(reductions.gram(a, weights, columns=1), squared[..., :1], 1e-10)
    close(jax.jit(reductions.weighted_inner)(a[0], b[0], weights[0]), crossed[0], 1e-10)
    close(jax.jit(reductions.gram)(a[0], weights[0]), squared[0], 1e-10)


@pytest.mark.parametrize("lanes", [(1, 1, 1), (LANES, 1, 1), (1, LANES, 1), (LANES,) * 3])
def test_sums_by_group(lanes):
    (a, b), codes = matrices(lanes[:2], 2, 3), RNG.integers(7, size=(lanes[2], ROWS))
    expected = ((a[:, :, None] * b[:, None]).reshape(-1, 6, ROWS)) @ np.eye(7)[codes]
    close(reductions.group_inner(a, b, codes, 7), expected, 1e-10)
    traced = jax.jit(reductions.group_inner, static_argnums=3)
    close(traced(a[0], b[0], codes[0], 7), expected[0], 1e-10)
    close(reductions.group_totals(a[:, 0], codes, 7), (a[:, :1] @ np.eye(7)[codes])[:, 0], 1e-10)


DATA = {
    "y": RNG.normal(size=ROWS),
    "x": 0.3 * RNG.normal(size=(ROWS, 5)),
    "z": 1 + RNG.normal(size=(ROWS, 6)),
    "r": 1 + 0.1 * RNG.normal(size=(ROWS, 5)),
}


def logit(t, obs):
    return obs["y"] - jax.nn.sigmoid(obs["x"] @ t)


def priced(t, obs):
    return jnp.exp(-obs["x"] @ t) * obs["r"] - 1


def matched(t, obs):
    return obs["r"] ** 2 - jnp.exp(t)


def tangled(t, obs):
    return jnp.exp(t * obs["x"]) - obs["r"]


def one_row(few):
    return few.block.rows == 1


def few_rows(few):
    return few.block.rows == 7


def one_residual(few):
    return few.formula.function.size == 1 and few.block.instruments.shape[1] == few.size


def one_index(few):
    return isinstance(few, SingleIndex)


STRUCTURES = {
    "data less a function of theta": (matched, (), one_row),
    "linear": (gj.Instrumented(lambda t, obs: obs["y"] - obs["x"] @ t, "z"), (), few_rows),
    "a curve times data": (gj.Instrumented(lambda t, o: o["x"] @ jnp.exp(t), "z"), (), few_rows),
    "a discount factor": (gj.Instrumented(priced, "z"), (), one_residual),
    "the same, plain and held": (priced, ["theta[1]"], one_residual),
    "an index": (gj.Instrumented(logit, "z"), (), one_index),
    "an index with a fixed slope": (gj.Instrumented(logit, "z"), ["theta[2]"], one_index),
    "none": (gj.Instrumented(tangled, "z"), (), lambda few: few is None),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_structure_saves_work_and_changes_no_sum(name):
    form, fixed, is_expected = STRUCTURES[name]
    bound = bind_model(gj.GMM(form, fixed=fixed), DATA, np.full(5, 0.2), ())
    spec, formula, device = bound.estimator.spec, bound.estimator.formula, jax.devices()[0]
    usable = usable_rows(spec, bound.sample, bound.theta)
    one = stage(spec, formula, bound.sample, bound.theta, usable, 320)
    counts = RNG.poisson(1.0, (LANES, 320)) * one.block.counts
    many = jax.tree.map(lambda leaf: np.asarray(leaf)[None], one).recounted(counts)
    many = replace(many, evaluator=ManyFits(device), offset=RNG.normal(size=(LANES, one.size)))
    x, move = RNG.normal(size=(2, LANES, 5 - len(fixed)))
    multiplier, few = RNG.normal(size=(LANES, one.size)), condensed(many, device)
    assert is_expected(few)

    def sums(moments, x, move, multiplier):
        slopes = *moments.linearize(x), moments.along(x, move)[1]
        return moments.mean(x), *slopes, moments.curvature(x, multiplier)

    def by_definition(counts, offset, x, move, multiplier):
        moments = replace(one.recounted(counts), evaluator=TRACED, offset=offset)

        def mean(x):
            return moments.contributions(x, moments.block) @ counts / counts.sum()

        jacobian, hessian = jax.jacfwd(mean)(x), jax.hessian(lambda x: multiplier @ mean(x))(x)
        return mean(x), mean(x), jacobian, jacobian @ move, hessian

    expected = jax.jit(jax.vmap(by_definition))(counts, many.offset, x, move, multiplier)
    for found, right in zip(sums(few or many, x, move, multiplier), expected, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-9, atol=1e-11)
