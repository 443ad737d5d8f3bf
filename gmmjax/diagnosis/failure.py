"""A failed fit, as each explanation sees it."""

from functools import cached_property

import numpy as np

from gmmjax.calls.binding import BoundModel
from gmmjax.diagnosis.landscape import Landscape
from gmmjax.diagnosis.words import point
from gmmjax.estimators.estimator import Estimate
from gmmjax.results.fit import Fit


class Failure:
    """`fit` is flat. `names`, `start` and `found` cover the k free parameters only."""

    def __init__(self, bound: BoundModel, fit: Fit, found: Estimate) -> None:
        self.bound, self.fit, self.found, self.estimator = bound, fit, found, bound.estimator
        self.names = [fit.names[i] for i in self.estimator.free]
        self.moments = fit.moment_names
        self.start = np.asarray(self.estimator.select(bound.theta))
        self.where = point(self.names, found.x)
        self.landscape = Landscape(bound, found)
        self.backend = self.landscape.backend

    @cached_property
    def journey(self) -> str:
        stage = "first step" if not self.found.stages else "second or a later step"
        return f"in the {stage}, at {self.where} (from {point(self.names, self.start)})"
