"""A form that is defined in one place serves a fit, a bootstrap and a study."""

from dataclasses import dataclass

import jax
import numpy as np

import gmmjax as gj
from gmmjax.base.support import Form, Support
from gmmjax.moments.protocol import EXACT_ROWS, MomentForm
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import trace
from tests.common import MEAN, close, numbers, refused


@dataclass(frozen=True, eq=False)
class Mean(MomentForm):
    def trace(self, signature, design):
        part = trace(lambda mean, x, args, key: x - mean, signature, "The mean", one_row=True)
        rows = signature.schema.count_rows(part.columns)
        return MomentSpec({"moments": part}, names=("mean",), rows=rows, per_row=True)

    @property
    def _support(self):
        return Support("Mean", Form, EXACT_ROWS)


def test_it_agrees_with_the_plain_function():
    x = np.random.default_rng(0).normal(size=50)

    def results(model):
        fit = model.fit(x, 0.0)
        draws = gj.bootstrap(model, x, fit, draws=3, seed=0)
        study = gj.monte_carlo(
            model, lambda key: jax.random.normal(key, (50,)), 0.0, reps=3, seed=0
        )
        return np.vstack([numbers(result)[..., :2] for result in (fit, draws, study)])

    close(results(gj.GMM(Mean())), results(MEAN))


def test_what_it_does_not_offer_is_refused_by_its_name():
    with refused("cannot be combined with Mean"):
        gj.GMM(Mean(), weight="2sls")
