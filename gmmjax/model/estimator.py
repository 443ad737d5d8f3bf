"""The whole estimator as one pure function: a sample and a start in, a Fit out."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import all_finite, safe_sqrt, void_unless
from gmmjax.base.linalg import diagonal
from gmmjax.base.status import Status, first_status
from gmmjax.covariance.hac import HAC
from gmmjax.estimators.estimate import estimate
from gmmjax.estimators.plan import Estimate, Plan
from gmmjax.inference.variance import infer
from gmmjax.inputs.parameters import Layout
from gmmjax.inputs.sample import Sample
from gmmjax.model.conventions import Conventions
from gmmjax.model.fit import Fit
from gmmjax.model.hypothesis import Test


@dataclass(frozen=True, eq=False)
class Estimator:
    plan: Plan
    layout: Layout
    conventions: Conventions

    # On a GPU, float32 products would otherwise be rounded to ten bits.
    @jax.default_matmul_precision("highest")
    def __call__(
        self, sample: Sample, theta: jax.Array, hurry: Any = False
    ) -> tuple[Fit, Estimate]:
        plan, about, unravel = self.plan, self.conventions, self.layout.unravel
        found = estimate(plan, sample, theta, hurry)
        inferred = infer(plan, sample, theta, found, about.vcov, about.small_sample)
        variances = diagonal(inferred.vcov)
        sound = all_finite(inferred.vcov) & jnp.all(variances >= 0)
        status = first_status(
            (found.status != Status.CONVERGED, found.status), (~sound, Status.SINGULAR_COVARIANCE)
        )
        x = plan.embed(found.x, theta)
        params, errors, vcov, criterion, j_statistic, sensitivity = void_unless(
            status == Status.CONVERGED,
            (
                x,
                self._widen(safe_sqrt(variances)),
                self._widen(self._widen(inferred.vcov).T),
                inferred.criterion,
                inferred.j_statistic,
                self._widen(inferred.sensitivity),
            ),
        )
        fit = Fit(
            params=unravel(params),
            std_errors=unravel(errors),
            first_step=unravel(void_unless(found.stages > 0, plan.embed(found.first, theta))),
            last_iterate=unravel(x),
            on_bound=unravel(self._widen(plan.on_bound(found.x))),
            vcov=vcov,
            criterion=criterion,
            j_test=Test(j_statistic, about.overidentification, "J"),
            moments=found.mean,
            jacobian=self._widen(found.jacobian.T).T,
            weight=inferred.weight,
            moment_cov=found.moment_cov,
            sensitivity=sensitivity,
            nobs=jnp.round(inferred.nobs).astype(int),
            status=status,
            steps=found.steps,
            bandwidth=found.bandwidth if isinstance(plan.cov, HAC) else None,
            clusters=None
            if inferred.clusters is None
            else jnp.round(inferred.clusters).astype(int),
            df=inferred.df,
            conventions=about,
        )
        return fit, found

    def _widen(self, rows: jax.Array) -> jax.Array:
        """Add rows of zeros for the fixed parameters."""
        if len(rows) == self.plan.size:
            return rows
        wide = jnp.zeros((self.plan.size, *rows.shape[1:]), rows.dtype)
        return wide.at[np.array(self.plan.free)].set(rows)
