"""The table of moments agrees with J, with derivatives or without."""

import numpy as np
import pytest

import gmmjax as gj
from gmmjax.inputs.parameters import flat

MEDIAN = gj.Instrumented(lambda b, o: (o["y"] <= b[0] + b[1] * o["x"]) - 0.5, "z", constant=True)


@pytest.mark.parametrize("method", ["one-step", "two-step"])
def test_with_one_restriction_each_squared_z_is_j_among_jumps(method):
    model = gj.GMM(MEDIAN, method=method, solver=gj.DerivativeFree())
    for seed in range(4):
        z, (u, v) = np.split(np.random.default_rng(seed).normal(size=(4, 300)), 2)
        x = 0.5 * (z.sum(axis=0) + u + v)
        fit = model.fit({"z": z.T, "x": x, "y": 0.5 * x + u}, [0.0, 0.5])
        # After two steps J has the first step's S, and the table that at the estimate.
        tolerance = 1e-6 if method == "one-step" else 0.05
        np.testing.assert_allclose(
            flat(fit.moment_table().tstats) ** 2, fit.j_test.statistic, tolerance
        )
