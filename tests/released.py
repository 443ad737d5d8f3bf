"""The calls whose checkpoints, written by the first release, are in `saved`."""

import numpy as np

import gmmjax as gj
from tests.common import HAC_EULER, US, ZERO, iv_data, iv_model, us_fit

DATA = iv_data()


def _bootstrap(model, size, path, **options):
    fit = model.fit(DATA, ZERO)
    return gj.bootstrap(model, DATA, fit, draws=size, seed=1, checkpoint=path, **options)


def _stack(size, path):
    samples = [iv_data(seed) for seed in range(6)]
    stack = {name: np.stack([sample[name] for sample in samples]) for name in "yxz"}
    return gj.fit_many(iv_model(), stack, ZERO, checkpoint=path)


RUNS = {
    "rows": lambda size, path: _bootstrap(
        iv_model(), size, path, statistic=lambda fit, data: {"t": fit.tstats, "y": data["y"][0]}
    ),
    "clusters": lambda size, path: _bootstrap(iv_model(cov=gj.Cluster("group")), size, path),
    "blocks": lambda size, path: _bootstrap(iv_model(cov=gj.HAC(lags=2)), size, path),
    "stack": _stack,
    "starts": lambda size, path: gj.multistart(
        iv_model(), DATA, np.arange(12.0).reshape(6, 2), checkpoint=path
    ),
    "grid": lambda size, path: gj.confidence_set(
        HAC_EULER, US, us_fit(), {"gamma": np.linspace(0, 1, 6)}, "k", checkpoint=path
    ),
}
