"""What empirical likelihood and exponential tilting give beyond an estimate."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import is_traced
from gmmjax.base.errors import InputError
from gmmjax.estimators.plan import TILTED
from gmmjax.estimators.tilted import Dual
from gmmjax.model.fit import Fit
from gmmjax.model.fitted import open_fit, run
from gmmjax.model.gmm import GMM
from gmmjax.model.hypothesis import Test
from gmmjax.report.tables import Summary, Table, Tabulated, number


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Tilting(Tabulated):
    """The ``probabilities`` (n,), the ``multipliers`` λ (l,), ``lr_test`` and ``lm_test``."""

    probabilities: Any
    multipliers: Any
    lr_test: Test
    lm_test: Test

    def summary(self) -> Summary:
        used = np.asarray(self.probabilities)[np.asarray(self.probabilities) > 0]
        low, high = (number(len(used) * p, 3) for p in (used.min(), used.max()))
        facts = [(f"{test.name} test", test._result()) for test in (self.lr_test, self.lm_test)]
        facts.append(("Probabilities", f"from {low} to {high} times 1/n"))
        return Summary(Table("Tilting", (), (), facts))

    def __repr__(self) -> str:
        single = not is_traced(self) and np.ndim(self.probabilities) == 1
        return str(self.summary()) if single else f"Tilting({self.lr_test!r}; {self.lm_test!r})"


def tilting(model: GMM, data: Any, fit: Fit, *, args: tuple[Any, ...] = ()) -> Tilting:
    """For EL and ET: the probabilities pᵢ ∝ -ρ'(λ'gᵢ) under which the moments hold, and two tests.

    ρ(v) is log(1 - v) or 1 - exp(v). LR = 2·Σρ(λ'gᵢ) and LM = n·λ'Sλ are both χ²(l - k).

    Examples
    --------
    >>> el = gj.GMM(euler, method="el")
    >>> tilted = gj.tilting(el, data, el.fit(data, {"beta": 1.0, "gamma": 1.0}))
    >>> print(f"{tilted.probabilities.sum():.6f}")
    1.000000
    """
    call = open_fit(model, data, fit, args, "gj.tilting")
    plan = call.prepared.plan
    if plan.method not in TILTED:
        raise InputError(f'gj.tilting needs method="el" or "et"; this model has {plan.method!r}.')

    def compute(sample: Any, theta: jax.Array) -> Any:
        frozen_sample, frozen = jax.lax.stop_gradient((sample, theta))
        kernel, x = plan.kernel(sample, theta), plan.select(theta)
        search = Dual(plan.kernel(frozen_sample, frozen), plan.method)
        dual = Dual(kernel, plan.method)
        multiplier = dual.implicit(x, search.solve(plan.select(frozen), jnp.zeros(kernel.size))[0])
        tilt = dual.tilt(x, multiplier)
        score = kernel.nobs * multiplier @ tilt.cov @ multiplier
        return tilt.probabilities, multiplier, dual.objective(x, multiplier), score

    probabilities, multipliers, ratio, score = run(call, "tilting", compute)
    df = fit.j_test.df
    return Tilting(probabilities, multipliers, Test(ratio, df, "LR"), Test(score, df, "LM"))
