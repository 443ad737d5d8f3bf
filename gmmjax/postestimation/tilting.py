"""What empirical likelihood and exponential tilting give beyond an estimate."""

from dataclasses import dataclass

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, is_traced, without_gradient
from gmmjax.base.compilation import as_jax
from gmmjax.base.errors import InputError
from gmmjax.base.jax_settings import full_precision
from gmmjax.estimators.estimator import TILTED
from gmmjax.estimators.tilted import Dual
from gmmjax.model.gmm import GMM
from gmmjax.passes.protocol import Backend, data_pass
from gmmjax.postestimation.matching import open_fit
from gmmjax.report.tables import Sheet, Summary, Tabulated, number
from gmmjax.results.fit import Fit
from gmmjax.results.hypothesis import Test
from gmmjax.sums.sample_moments import SampleMoments


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Tilting(Tabulated):
    """The ``probabilities`` (n,), the ``multipliers`` λ (l,), ``lr_test`` and ``lm_test``."""

    probabilities: Array
    multipliers: Array
    lr_test: Test
    lm_test: Test

    def summary(self) -> Summary:
        used = np.asarray(self.probabilities)[np.asarray(self.probabilities) > 0]
        low, high = (number(len(used) * p, 3) for p in (used.min(), used.max()))
        facts = [(f"{test.name} test", test._result()) for test in (self.lr_test, self.lm_test)]
        facts.append(("Probabilities", f"from {low} to {high} times 1/n"))
        return Summary(Sheet("Tilting", (), (), facts))

    def __repr__(self) -> str:
        single = not is_traced(self) and np.ndim(self.probabilities) == 1
        return str(self.summary()) if single else f"Tilting({self.lr_test!r}; {self.lm_test!r})"


@full_precision()
def tilting(model: GMM, data: Tree, fit: Fit, *, args: tuple[Tree, ...] = ()) -> Tilting:
    """For EL and ET: the probabilities pᵢ ∝ -ρ'(λ'gᵢ) under which the moments hold, and two tests.

    ρ(v) is log(1 - v) or 1 - exp(v). LR = 2·Σρ(λ'gᵢ) and LM = n·λ'Sλ are both χ²(l - k).

    Examples
    --------
    >>> el = gj.GMM(euler, method="el")
    >>> tilted = gj.tilting(el, data, el.fit(data, {"beta": 1.0, "gamma": 1.0}))
    >>> print(f"{tilted.probabilities.sum():.6f}")
    1.000000
    """
    bound = open_fit(model, data, fit, args, "gj.tilting")
    estimator = bound.estimator
    if estimator.method not in TILTED:
        raise InputError(
            f'gj.tilting needs method="el" or "et"; this model has {estimator.method!r}.'
        )

    def compute(backend: Backend) -> tuple[Array, ...]:
        probabilities, *rest = backend.run(
            _implied, estimator.select(backend.theta), method=estimator.method
        )
        return probabilities[: estimator.spec.rows], *rest

    probabilities, multipliers, ratio, score = as_jax(bound.drive("tilting", compute))
    df = fit.j_test.df
    return Tilting(probabilities, multipliers, Test(ratio, df, "LR"), Test(score, df, "LM"))


@data_pass()
def _implied(moments: SampleMoments, x: Array, *, method: str) -> tuple[Array, ...]:
    frozen, frozen_x = jax.tree.map(without_gradient, (moments, x))
    known = Dual(frozen, method).solve(frozen_x, 0 * frozen.offset)[0]
    dual = Dual(moments, method)
    multiplier = dual.implicit(x, known)
    tilt = dual.tilt(x, multiplier)
    score = moments.nobs * multiplier @ tilt.cov @ multiplier
    return tilt.probabilities, multiplier, dual.objective(x, multiplier), score
