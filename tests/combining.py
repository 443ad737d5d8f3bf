"""A combination of options is refused by name if `tests.refusals` says so, and else it is right.

Right means that it agrees with formulas by hand, and with a twin in which every option that should
change nothing is changed: the form, the solver, the container, dropped for deleted rows, the scale
of the weights, a fixed parameter for a constant, and bounds that do not bind.
"""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.resampling.blocks import BlockSampler
from gmmjax.resampling.units import ClusterSampler
from tests import options
from tests.common import close, take
from tests.options import AXES, CALLS, COVARIANCES, DATA, DEFAULTS, LOST, ROWS, SCHEMES, Z, name_of
from tests.refusals import AGGREGATES, DROP, POOLED, is_refused

DISTANCE = "gj.MinimumDistance"
CHOICES = [(axis, value) for axis, values in AXES.items() for value in values[1:]]


def on_distinct_axes(size):
    chosen = map(dict, itertools.combinations(CHOICES, size))
    return [choice for choice in chosen if len(choice) == size]


def label(choice):
    return " + ".join(choice.values())


def check(choice):
    case = DEFAULTS | choice
    if is_refused(choice):
        with pytest.raises(gj.InputError, match=r"^[^:]* cannot be combined with") as caught:
            _outcome(case, _data(case))
        message = str(caught.value)
        assert sum(name_of(option) in message for option in case.values() if option) >= 2
        assert any(name_of(option) in message.partition(":")[0] for option in choice.values())
        return
    model, fit, found = _outcome(case, _data(case))
    _check_formulas(case, fit)
    _check_twin(case, found)
    if case["call"] in SCHEMES:
        _check_a_draw(case, model, fit)


def _data(case):
    """The first rows are incomplete, or have no weight. In time series they leave no gap."""
    first = np.arange(ROWS) < LOST
    if case[DROP]:
        return DATA | {"y": np.where(first, np.nan, DATA["y"])}
    return DATA | {"w": np.where(first, 0, DATA["w"])}


def _kept(case):
    return take(DATA, slice(LOST if case[DROP] or case["obs_weights"] else 0, None))


def _given(case, data, container=dict):
    return options.targets(data) if case["form"] == DISTANCE else container(data)


def _estimates(result):
    columns = [tree[name] for tree in (result.params, result.std_errors) for name in "ab"]
    return np.stack([*columns, result.j_test.statistic], axis=-1)


def _new_data(case, data, key):
    """The same simulated outcomes, whichever rows the data have."""
    outcomes = options.new_outcomes(key)[data["row"]] + 0 * data["y"]
    return _given(case, data | {"y": outcomes})


def _draws(case, model, data, given, fit, **settings):
    scheme = SCHEMES[case["call"]]
    if isinstance(scheme, gj.Parametric):
        scheme = gj.Parametric(lambda key: _new_data(case, data, key))
    return gj.bootstrap(model, given, fit, draws=3, seed=0, scheme=scheme, **settings)


def _outcome(case, data, container=dict):
    model = options.model_of(case, data)
    given = _given(case, data, container)
    fit = model.fit(given, options.start_of(case))
    if case["call"] in SCHEMES:
        draws = _draws(case, model, data, given, fit)
        assert draws.converged.any()
        extra = _estimates(draws).ravel()
    elif isinstance(found := CALLS[case["call"]](model, given, fit), gj.Test):
        extra = [found.statistic, found.pvalue]
    else:
        extra = [np.linalg.norm(found.values[name]) for name in "ab"]
    return model, fit, np.hstack([_estimates(fit), extra])


def _check_formulas(case, fit):
    data, tilted = _kept(case), case["method"] in ('method="el"', 'method="et"')
    z, x = (np.column_stack([data[name] for name in names]) for names in (Z, ["one", "x"]))
    u, n = options.error(jax.device_get(fit.params), data), len(z)
    w = data["w"] / data["w"].mean() if case["obs_weights"] else np.ones(n)
    g, slope = z * (w * u)[:, None], (z.T * w) @ x / n
    close(fit.moments, g.mean(axis=0), 1e-6)
    if tilted:
        return
    cov = np.asarray(fit.moment_cov) * (n if case["form"] == DISTANCE else 1)
    by_hand = (
        z.T @ z / n if case["form"] == DISTANCE else COVARIANCES[case["cov"]][1](g, data, u, z, w)
    )
    if case["cov"] == "gj.HAC (prewhitened)" and case["method"] == 'method="cue"':
        # CUE holds the bandwidth of its first step.
        by_hand = options.prewhitened_parzen(g, float(fit.bandwidth))
    scale = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    # 500 resamples give a variance to about 6%.
    assert np.abs((cov - by_hand) / scale).max() < (0.25 if case["form"] in AGGREGATES else 1e-6)
    weight = np.asarray(fit.weight)
    bread = np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight)
    errors = np.diag(bread @ cov @ bread.T / n) ** 0.5
    if case["method"] != 'method="cue"':
        assert np.abs(bread @ g.mean(axis=0) / errors).max() < 1e-3
    if case["vcov"] == DEFAULTS["vcov"] and not case["small_sample"] and case["cov"] != "gj.EWC":
        close(_estimates(fit)[2:4], errors, 1e-6)


def _twin_form(case):
    if case["form"] in AGGREGATES:
        return AGGREGATES[case["form"] == AGGREGATES[0]]
    if case["form"] != DEFAULTS["form"]:
        return DISTANCE if case["form"] == DISTANCE else DEFAULTS["form"]
    structured = case["weight"] == 'weight="2sls"' or case["cov"].startswith(("gj.Hom", "gj.Known"))
    return "gj.Instrumented (by equation)" if structured else "a plain moment function"


def _check_twin(case, found):
    neutral = {axis: DEFAULTS[axis] for axis in ("solver", DROP, "fixed", "bounds")}
    twin, data = case | neutral | {"form": _twin_form(case)}, _kept(case)
    data = dict(reversed((data | {"w": 7 * data["w"]}).items()))
    expected = _outcome(twin, data, pd.DataFrame)[2]
    # These schemes draw for every place in the data, so deleting rows changes their draws.
    if len(data["y"]) < ROWS and case["call"] in ("gj.Blocks", "gj.Multiplier"):
        found, expected = found[:5], expected[:5]
    # A draw may fail, as under an indefinite two-way S, but then it fails in both.
    assert np.isfinite(found[: 5 if case["call"] in SCHEMES else None]).all()
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


def _check_a_draw(case, model, fit):
    """A draw that is not recentred is the fit of the rows drawn."""
    data, call = _data(case), case["call"]
    if call == "gj.Multiplier" or case["form"].startswith("gj.Simulated"):
        return
    if call == "gj.Parametric":
        draws = _draws(case, model, data, _given(case, data), fit)
        index = np.flatnonzero(draws.converged)[0]
        drawn = _new_data(case, data, jax.random.fold_in(jax.random.key(0), index))
    else:
        numbered = {"recenter": False, "statistic": lambda _, data: data["row"]}
        draws = _draws(case, model, data, data, fit, **numbered)
        if any("first weight was computed once" in note for note in draws.notes):
            return
        index = np.flatnonzero(draws.converged)[0]
        if case["form"] in AGGREGATES:
            drawn = take(data, draws.statistics[index]) | {"group": _kept(case)["group"]}
        elif call == "gj.Clusters":
            drawn = _clusters(case, data, index)
        elif case["cov"] == POOLED:
            drawn = _years(data, index)
        else:
            drawn = take(data, draws.statistics[index])
        model = options.model_of(case, drawn)
    refit = _estimates(model.fit(drawn, fit.params))
    np.testing.assert_allclose(_estimates(draws)[index], refit, rtol=1e-3, equal_nan=False)


def _years(data, index):
    """Each copy of a year becomes a year of its own."""
    key = jax.random.fold_in(jax.random.key(0), index)
    order = np.asarray(BlockSampler(40, 5, "circular").draw(key, None).order)
    years, rows = np.nonzero(order[:, None] == data["year"])
    return take(data, rows) | {"year": years}


def _clusters(case, data, index):
    """Each copy of a cluster gets its own label."""
    labels = np.unique(_kept(case)["group"])
    sampler = ClusterSampler(ROWS, len(labels), (), False)
    counts = np.asarray(
        sampler.draw(jax.random.fold_in(jax.random.key(0), index), None).counts, int
    )
    rows = (4 * np.repeat(labels, counts)[:, None] + np.arange(4)).ravel()
    return take(data, rows) | {"group": np.arange(len(rows)) // 4}
