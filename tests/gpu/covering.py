"""A few runs that between them have every option of `tests.options`, and every kind of job."""

import itertools

import jax
import numpy as np

import gmmjax as gj
from gmmjax.inference.weak import TESTS
from tests import options
from tests.options import AXES, DATA, DEFAULTS, SCHEMES
from tests.refusals import is_refused

# Enough for the scheduler to make its widest calls.
MANY = 1 << 19
GRIDS = {support.name: test for test, support in TESTS.items()}


def covering_cases():
    """Each program takes many seconds to compile, so a case takes as many new options as it can."""
    axes = AXES | {"call": [*SCHEMES, "monte_carlo", "fit_many", "multistart", *GRIDS]}
    del axes["small_sample"]
    rows = itertools.zip_longest(*map(_pairs, axes.items()))
    left = every = [pair for row in rows for pair in row if pair]
    cases = []
    while left:
        # An option that the defaults refuse needs another beside it.
        beginnings = (dict([other, left[0]]) for other in [*left, *every])
        choice = next(filter(_is_useful, beginnings))
        for axis, option in left * 2:
            if axis not in choice and _is_useful(choice | {axis: option}):
                choice[axis] = option
        cases.append(DEFAULTS | {"call": "monte_carlo"} | choice)
        left = [(axis, option) for axis, option in left if cases[-1][axis] != option]
    return cases


def _is_useful(choice):
    """A grid fits nothing, so it would not compile a method, nor most of a form."""
    hidden = choice.get("call") in GRIDS and choice.keys() - {"call", "cov"}
    return not hidden and not is_refused(choice)


def _pairs(item):
    axis, values = item
    # Defaults fill the cases that other options force.
    return [(axis, value) for value in values if value != DEFAULTS[axis]]


def label(case):
    return " + ".join(option for axis, option in case.items() if option != DEFAULTS[axis])


def run(case, executor):
    model, start, call = options.model_of(case, DATA), options.start_of(case), case["call"]
    distance = case["form"] == "gj.MinimumDistance"
    data = options.targets(DATA) if distance else DATA

    def simulate(key):
        """The outcome comes out of a scan, after which XLA lays the lanes last."""
        name = "targets" if distance else "y"
        shocks = jax.random.normal(key, data[name].shape)
        noise = jax.lax.scan(lambda last, shock: (last / 2 + shock,) * 2, 0.0, shocks)[1]
        return data | {name: data[name] + noise}

    if call == "monte_carlo":
        gj.monte_carlo(model, simulate, start, reps=MANY, seed=0, executor=executor)
    elif call == "fit_many":
        stack = {name: np.broadcast_to(a, (4096, *a.shape)) for name, a in data.items()}
        gj.fit_many(model, stack, start, executor=executor)
    elif call == "multistart":
        starts = {name: np.full(4096, value) for name, value in start.items()}
        gj.multistart(model, data, starts, executor=executor)
    elif call in GRIDS:
        # The K test's grid leaves a parameter out, to be estimated at each point.
        grid = {name: np.linspace(0, 1, 512) for name in ("b" if GRIDS[call] == "k" else "ab")}
        gj.confidence_set(model, data, model.fit(data, start), grid, GRIDS[call], executor=executor)
    else:
        fit = model.fit(data, start)
        scheme = gj.Parametric(simulate) if call == "gj.Parametric" else SCHEMES[call]
        gj.bootstrap(model, data, fit, draws=MANY, seed=0, scheme=scheme, executor=executor)
