"""How well the moments pin the parameters down."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gmmjax.base.arrays import Array, Tree, safe_divide
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.linalg import whiten
from gmmjax.calls.binding import BoundModel
from gmmjax.covariance.protocol import Covariance, MomentsAt, moment_cov
from gmmjax.graphs.analysis import is_affine
from gmmjax.inference.first_stage import FirstStage, first_stage
from gmmjax.model.gmm import GMM
from gmmjax.passes.common import linearize, long_run_at
from gmmjax.passes.protocol import data_pass
from gmmjax.postestimation.matching import open_any_fit
from gmmjax.report.tables import Sheet, Summary, Tabulated, fixed, number
from gmmjax.results.fit import Fit, require_converged
from gmmjax.results.hypothesis import Test
from gmmjax.sums.sample_moments import SampleMoments


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Tabulated):
    """What `identification` found.

    Attributes
    ----------
    singular_values
        Of S^(-1/2)·D with its columns scaled to length one, largest first. They are free of units;
        one near zero marks a combination of parameters that the moments hardly see.
    weakest_direction
        That combination, by name: a unit vector in the scaled parameters.
    first_stage_f
        For linear IV, the F statistic of the excluded instruments for each endogenous regressor,
        under the model's covariance. Otherwise None, as are the next two.
    kleibergen_paap, kleibergen_paap_f
        The rk Wald test of underidentification, and its F form.
    """

    singular_values: np.ndarray
    weakest_direction: dict[str, float]
    first_stage_f: dict[str, float] | None = None
    kleibergen_paap: Test | None = None
    kleibergen_paap_f: float | None = None

    def summary(self) -> Summary:
        header = ["", "weakest direction"] + ["first-stage F"] * bool(self.first_stage_f)
        rows = [[name, fixed(value, 3)] for name, value in self.weakest_direction.items()]
        facts = [("Singular values", ", ".join(number(value, 3) for value in self.singular_values))]
        if self.first_stage_f and self.kleibergen_paap and self.kleibergen_paap_f is not None:
            for row in rows:
                row.append(
                    fixed(self.first_stage_f[row[0]], 2) if row[0] in self.first_stage_f else ""
                )
            rank = f"{self.kleibergen_paap._result()}; F = {fixed(self.kleibergen_paap_f, 2)}"
            facts.append(("Kleibergen-Paap", rank))
        note = (
            "The singular values are those of the whitened Jacobian with columns of length one. "
            "They describe the estimate and test nothing: gj.confidence_set is valid however "
            "weak it is."
        )
        return Summary(Sheet("Identification", header, rows, facts, [note]))

    def __repr__(self) -> str:
        return str(self.summary())


@full_precision()
def identification(
    model: GMM, data: Tree, fit: Fit, *, args: tuple[Tree, ...] = ()
) -> Identification:
    """The scaled singular values of D, the weakest direction, and first-stage statistics.

    The last are given for ``Instrumented`` moments with one residual that is linear in θ. A
    regressor counts as exogenous if the instruments span it. They have no known law under `EWC`,
    and are left out there. A fit that failed is examined at its first step if that converged, and
    otherwise at its last iterate.

    Examples
    --------
    >>> sorted(gj.identification(model, data, fit).weakest_direction)
    ['beta', 'gamma']
    """
    bound = open_any_fit(model, data, fit, args, "gj.identification")
    estimator = bound.estimator
    names = np.array(fit.names)[list(estimator.free)]
    jacobian, cov = np.asarray(fit.jacobian)[:, estimator.free], np.asarray(fit.moment_cov)
    if not fit.converged:
        backend, x = bound.backend(), estimator.select(bound.theta)
        mean, slopes = backend.run(linearize, x)
        jacobian = jacobian if estimator.by_values else np.asarray(slopes)
        cov = np.asarray(long_run_at(backend, estimator.cov, x, mean).cov)
        if not (np.isfinite(jacobian).all() and np.isfinite(cov).all()):
            require_converged(fit, "Where D or S is not finite, gj.identification")
    whitener, regular = whiten(cov)
    if not regular:
        variances = np.diag(cov)
        whitener = np.diag(np.where(variances > 0, variances, np.inf) ** -0.5)
    slopes = np.asarray(whitener) @ jacobian
    _, values, directions = np.linalg.svd(slopes * safe_divide(1.0, np.linalg.norm(slopes, axis=0)))
    weakest = directions[-1] * np.sign(directions[-1][np.argmax(np.abs(directions[-1]).round(9))])
    found = Identification(values, dict(zip(names.tolist(), weakest.tolist(), strict=True)))

    parts = estimator.spec.parts
    single = "instruments" in parts and len(parts["moments"].names("u")) == 1
    linear = single and is_affine(parts["moments"].graph, [parts["moments"].theta])
    known = linear and not estimator.by_values and not fit.conventions.cosine
    stage = _first_stage(bound, int(fit.nobs)) if known else None
    if stage is None:
        return found
    return replace(
        found,
        first_stage_f=dict(zip(names[stage.endogenous].tolist(), stage.f_statistics, strict=True)),
        kleibergen_paap=Test(np.asarray(stage.rank_statistic), stage.rank_df, "Kleibergen-Paap"),
        kleibergen_paap_f=stage.rank_f,
    )


@data_pass()
def _design(moments: SampleMoments, x: Array) -> tuple[Array, Array]:
    """The regressors and the instruments, times the roots of the sampling weights."""
    block, root = moments.block, moments.block.weights**0.5
    assert block.instruments is not None
    slopes = moments.with_derivatives(x).block.features[0][1:].T
    return slopes * root[:, None], (block.instruments * root).T


@data_pass(reads_dependence=True)
def _long_run(moments: SampleMoments, residual: Array, z: Array, *, cov: Covariance) -> Array:
    """Both come times the weights' roots. Those are divided out, as the sums apply weights."""
    per_root = safe_divide(1.0, moments.block.weights**0.5)
    holding = moments.holding((residual * per_root)[None], z.T * per_root)
    return moment_cov(cov, MomentsAt(holding, z[0], 0 * z[0]))


def _first_stage(bound: BoundModel, nobs: int) -> FirstStage | None:
    estimator, backend = bound.estimator, bound.backend()
    x, z = backend.run(_design, estimator.select(bound.theta))
    return first_stage(x, z, nobs, partial(backend.run, _long_run, cov=estimator.cov.rule))
