"""Explain each status that the estimator can end in."""

import numpy as np

from gmmjax.base.arrays import epsilon
from gmmjax.base.errors import InputError, listing
from gmmjax.base.status import Status
from gmmjax.calls.binding import BoundModel
from gmmjax.covariance.cosine import EWC
from gmmjax.covariance.hac import HAC
from gmmjax.covariance.independent import Cluster
from gmmjax.covariance.lag_windows import WINDOWS
from gmmjax.covariance.structured import Given
from gmmjax.diagnosis.bad_input import explain_start, moment_subject, named, point
from gmmjax.diagnosis.decisive import decisive_row
from gmmjax.diagnosis.singular import (
    correlations,
    dependent_columns,
    has_full_rank,
    how_many,
    unit_columns,
)
from gmmjax.estimators.estimator import Estimate
from gmmjax.estimators.quadratic import lacks_variance
from gmmjax.estimators.smoothness import reaches, rough_parameters
from gmmjax.estimators.weights import by_equation
from gmmjax.graphs.analysis import Roughness, searches_inside
from gmmjax.inputs.matrices import checked_symmetric
from gmmjax.passes.common import Evaluation, instrument_moments, linearize
from gmmjax.results.fit import Fit
from gmmjax.solvers.first_order import Optax

_RAN_OFF = (
    "Perhaps no finite value satisfies the moments: check their signs, and whether a regressor "
    "predicts the outcome perfectly. Otherwise try other starts (gj.multistart), or bounds."
)
_CUE_RAN_OFF = (
    "The two-step estimate converged, and CUE left from there. Its criterion can fall without end "
    "as S grows, when instruments are weak or the model is false. Set bounds, use method="
    '"two-step" or "iterated", or report gj.confidence_set, which needs no minimum.'
)
_BY_VALUES = "Use solver=gj.DerivativeFree(), which works from values and gives valid errors."
_SMOOTH = (
    "A step, such as an indicator or a discrete choice, has no useful derivative. Smooth it: "
    "replace (a < b) by jax.nn.sigmoid((b - a) / h) for a small h, and argmax by softmax. Or use "
    "solver=gj.DerivativeFree(), which works from values and gives valid errors."
)
_BISECTION = (
    "The parameters enter a loop that compares. If it is a bisection or another search for a root, "
    "its result is smooth but its automatic derivative is not: wrap it in jax.lax.custom_root, "
    "which differentiates the equation instead."
)
_SOLVED_INSIDE = (
    " A parameter that the function itself solves from the moments that it returns also makes them "
    "dependent. Put such a parameter in theta."
)


def explain_failure(bound: BoundModel, fit: Fit, found: Estimate) -> str:
    status = Status(int(fit.status))
    with np.errstate(all="ignore"):
        said = _Failure(bound, fit, found).explain(status), decisive_row(bound, fit)
    return f"{' '.join(filter(None, said))} [Status.{status.name}]"


class _Failure:
    def __init__(self, bound: BoundModel, fit: Fit, found: Estimate) -> None:
        self.bound, self.fit, self.found, self.estimator = bound, fit, found, bound.estimator
        self.names = [fit.names[i] for i in self.estimator.free]
        self.backend = bound.backend()
        self.moments = fit.moment_names
        self.start = self.estimator.select(bound.theta)
        self.where = point(self.names, found.x)
        self.remedy = (
            _CUE_RAN_OFF if self.estimator.method == "cue" and found.stages == 2 else _RAN_OFF
        )

    def explain(self, status: Status) -> str:
        if status in (Status.NONFINITE_MOMENTS, Status.NONFINITE_JACOBIAN):
            return explain_start(self.bound, derivative=status == Status.NONFINITE_JACOBIAN)
        return {
            Status.INVALID_WEIGHT: self.weight,
            Status.SINGULAR_COVARIANCE: self.covariance,
            Status.RANK_DEFICIENT: self.rank,
            Status.MAX_STEPS: self.steps,
            Status.STALLED: self.stall,
            Status.NOT_A_MINIMUM: self.saddle,
            Status.CYCLING: self.cycle,
            Status.OUTSIDE_HULL: self.hull,
            Status.NOT_SMOOTH: self.jumps,
        }[status]()

    def _too_few(self) -> str | None:
        clusters, size = self.fit.clusters, len(self.moments)
        count, unit = (self.fit.nobs, "rows") if clusters is None else (clusters, "clusters")
        if count > size or self.fit.conventions.rows is None:
            return None
        return (
            f"There are {count} {unit} and {size} moments, and inverting their covariance takes "
            f'more {unit} than moments. Use fewer moments, or method="one-step" with a fixed '
            "weight."
        )

    def weight(self) -> str:
        if self.estimator.weight != "2sls":
            try:
                checked_symmetric(np.asarray(self.backend.weight), "The weight", definite=False)
            except InputError as error:
                return str(error)
            return (
                "The weight must be symmetric and positive semi-definite. Check how it is computed."
            )
        gram, selection = self.backend.run(instrument_moments), self.estimator.spec.selection
        if not np.isfinite(gram).all():
            return "The instruments are too large to square. Rescale them."
        if selection is None and self.fit.nobs < len(gram):
            return self._too_few() or ""
        gram = gram if selection is None else by_equation(gram, selection)
        names, (dependent, surplus) = (
            self.moments[: len(gram)],
            dependent_columns(correlations(gram)),
        )
        if not np.diag(gram)[dependent].any():
            return (
                f"The instrument of moment {named(names, dependent)} is zero in every row. Remove "
                "it."
            )
        constant = names[0].endswith("const") and dependent[0] and dependent.sum() == 2
        return (
            f"The instruments of the moments {named(names, dependent)} are linearly dependent, so "
            f"Z'Z is singular. Remove {how_many(names, surplus)}"
            f"{': the constant is given twice' * bool(constant)}. If they are only nearly "
            "dependent, as powers of one variable can be, subtract their means."
        )

    def covariance(self) -> str:
        found, cov = self.found, self.found.moment_cov
        if isinstance(self.estimator.cov, Given):
            some = how_many(self.moments, dependent_columns(correlations(cov))[1])
            return f"The covariance of the targets is too close to singular. Drop {some}."
        if isinstance(self.estimator.cov, EWC) and self.estimator.cov.terms_for(
            self.fit.nobs
        ) < len(cov):
            return (
                f"EWC has too few terms for {len(cov)} moments in the {self.fit.nobs} rows that "
                f"count. Use fewer moments, or gj.EWC(terms={len(cov)}) or more."
            )
        if self.fit.clusters == 1:
            return "All rows are in one cluster, which leaves no variance. Check the labels."
        if not np.isfinite(cov).all():
            return (
                f"The covariance S of the moments is not finite at {self.where}. Rescale the "
                f"moments.{self._not_finite_cause()}"
            )
        whitened = found.whitener @ found.jacobian
        size = np.abs(whitened).max(axis=0)
        step = np.linalg.lstsq(unit_columns(whitened), found.whitener @ found.mean)[0] / size
        at = Evaluation(found.mean, found.jacobian)
        silent = np.asarray(lacks_variance(self.fit.nobs, cov, found.x, at, np.nan_to_num(step)))
        if silent.all():
            return (
                f"The model fits the data exactly at {self.where}: no moment has any variance, so "
                "there is no efficient weight and no standard error. The estimate is in the "
                "exception's .fit.first_step. Check for noise-free data, an identity, or an "
                f"outcome that the regressors predict perfectly.{self._solved_inside}"
            )
        values = np.linalg.eigvalsh(correlations(cov))
        if values[0] < -(epsilon() ** 0.5) and not silent.any():
            return self._indefinite()
        if self.estimator.method != "one-step" and (few := self._too_few()):
            return few
        if silent.any():
            return (
                f"{moment_subject(self.moments, silent)} has no variance at {self.where}, so S is "
                "singular. A dummy that is 1 in a single row or cluster does this, as does a "
                "moment that reads no data. Remove it, with its parameter if it has one; "
                f"fit.delta gives functions of the parameters.{self._solved_inside}"
            )
        if values[0] > epsilon() ** 0.7:
            return (
                f"The covariance of the estimates is not positive at {self.where}. Use "
                'vcov="sandwich"; with small_sample, there must be more rows than parameters and '
                "at least two clusters."
            )
        dependent, surplus = dependent_columns(correlations(cov))
        return (
            f"The moments {named(self.moments, dependent)} are linearly dependent at {self.where}, "
            f"so their covariance S is singular: it has rank {len(cov) - len(surplus)} of "
            f"{len(cov)}. "
            f'Remove {how_many(self.moments, surplus)}, or use method="one-step", which does not '
            f"invert S.{self._solved_inside}"
        )

    @property
    def _solved_inside(self) -> str:
        spec = self.estimator.spec
        whole = spec.resampling or (spec.cautions and not spec.per_row)
        return _SOLVED_INSIDE if whole else ""

    def _not_finite_cause(self) -> str:
        if self.estimator.spec.resampling:
            return (
                " The function must also be finite on every resample of the data, in which a rare "
                "category may be absent."
            )
        chosen = isinstance(self.estimator.cov, HAC) and (
            self.estimator.cov.prewhite or self.estimator.cov.lags is None
        )
        return (
            " If they have a unit root, use HAC without prewhitening and with fixed lags." * chosen
        )

    def _indefinite(self) -> str:
        cov, opening = (
            self.estimator.cov,
            "The covariance S of the moments is not positive definite",
        )
        if isinstance(cov, HAC) and not WINDOWS[cov.kernel].definite:
            return (
                f"{opening}, which the {cov.kernel} kernel allows. Use a kernel that rules it out: "
                '"bartlett", "parzen" or "quadratic-spectral".'
            )
        if isinstance(cov, Cluster):
            return (
                f"{opening}, which two-way clustering allows when one way has few clusters (here "
                f"{self.fit.clusters}). Cluster one way, or use fewer moments."
            )
        return f"{opening}. Check cov.estimate(g), or use a built-in covariance."

    def rank(self) -> str:
        jacobian = self.found.jacobian
        flat = np.sum(jacobian**2, axis=0) == 0
        if flat.any():
            return self._flat(flat)
        at_start = self.backend.run(linearize, self.start).jacobian
        if has_full_rank(self.found.whitener @ at_start) and (self.found.x != self.start).any():
            return (
                f"The parameters ran off to where the moments no longer identify them "
                f"({self.where}). {self.remedy}"
            )
        spread = np.sqrt(np.abs(np.diag(self.found.moment_cov)))
        balanced = unit_columns(unit_columns(unit_columns(jacobian).T).T)
        if has_full_rank(balanced) and not self.found.stages:
            return (
                f"Under the first weight the parameters are not identified at {self.where}, "
                "though they are under another. The moments' standard deviations run from "
                f"{spread.min():.2g} to {spread.max():.2g}: put them on one scale, use "
                "gj.Instrumented with its 2SLS weight, or give a weight that does not ignore "
                "some of them."
            )
        dependent, surplus = dependent_columns(balanced)
        which = named(self.names, dependent)
        return (
            f"The parameters {which} are not separately identified at {self.where}: their "
            "derivatives are linearly dependent, as when they enter only as a sum or a product, or "
            f"regressors are collinear. Remove or fix {how_many(self.names, surplus)}. If the "
            "point is far from any plausible value, try another start."
        )

    def _flat(self, flat: np.ndarray) -> str:
        which = named(self.names, flat)
        # A walk by values drifts along a parameter that does nothing.
        x = np.where(flat & self.estimator.by_values, self.start, self.found.x)
        if (x != self.start)[flat].any():
            return (
                f"Parameter {which} ran off to where the moments no longer depend on it "
                f"({self.where}). {self.remedy}"
            )
        # Moves of every size, since the units of the parameters are unknown.
        moves = np.outer([s * 10.0**e for e in range(-8, 9) for s in (-1, 1)] + [0], flat)
        seen, where = (
            [self.backend.run(linearize, x + move) for move in moves],
            point(self.names, x),
        )
        means = np.array([at.mean for at in seen])
        if (means == means[-1]).all():
            return (
                f"The moments do not depend on parameter {which} at {where}. Remove it, "
                "check its spelling, or hold it with fixed=. If it is multiplied by a zero, "
                "start elsewhere."
            )
        if self.estimator.by_values:
            return f"The moments are flat in {which} around {where}. Start elsewhere."
        slopes = np.array([at.jacobian[:, flat] for at in seen])
        if self.estimator.spec.roughness > Roughness.POSSIBLE and not np.nan_to_num(slopes).any():
            return (
                f"The derivative of the moments in {which} is zero everywhere it exists. "
                f"{self._rough_remedy}"
            )
        return (
            f"The derivative of the moments in {which} is zero at the start ({self.where}): a flat "
            "region, a maximum or an underflow. Start elsewhere."
        )

    @property
    def _rough_remedy(self) -> str:
        part = self.estimator.spec.parts["moments"]
        return f"{_BISECTION} {_SMOOTH}" if searches_inside(part.graph, part.theta) else _SMOOTH

    def _kink(self) -> str | None:
        """Whether D changes across the point far more than it does just beside it."""
        if self.estimator.by_values or self.estimator.spec.roughness < Roughness.STEPS:
            return None
        reach = reaches(self.backend, self.found)
        for move in np.diag(epsilon() ** 0.3 * reach):
            low, high, further = (
                self.backend.run(linearize, self.found.x + share * move).jacobian
                for share in (-1, 1, 3)
            )
            size = np.abs(high).max(axis=1, keepdims=True)
            if (np.abs(high - low) > 100 * np.abs(further - high) + epsilon() ** 0.5 * size).any():
                return (
                    f"The solver stopped {self._journey()}, on a kink: the derivative of the "
                    f"moments jumps there, as that of a quantile, abs or maximum does. {_BY_VALUES}"
                )
        return None

    def _journey(self) -> str:
        stage = "first step" if not self.found.stages else "second or a later step"
        return f"in the {stage}, at {self.where} (from {point(self.names, self.start)})"

    def steps(self) -> str:
        return self._kink() or (
            f"The solver did not converge in {self.estimator.solver.max_steps} steps; it stopped "
            f"{self._journey()}. If a parameter is running off, the criterion may have no "
            "minimum: try another start, or bounds. Otherwise raise the solver's max_steps"
            f"{', or the learning rate' * isinstance(self.estimator.solver, Optax)}."
        )

    def stall(self) -> str:
        return self._kink() or (
            f"The solver did not converge: it could go no further {self._journey()}, and that is "
            "not a verified minimum. It may be the edge of the moments' domain, or a "
            f"parameter may be running off. {self.remedy}"
        )

    def saddle(self) -> str:
        return self._kink() or (
            f"The solver stopped {self._journey()}, where the gradient is zero but the criterion "
            "has a saddle point, a maximum or a flat direction. Start elsewhere."
        )

    def cycle(self) -> str:
        return (
            f"Iterated GMM does not settle: after {self.found.stages} updates of the weight it "
            f'still cycles or drifts, last at {self.where}. Use method="cue" or "two-step", or a '
            "simpler S."
        )

    def hull(self) -> str:
        return (
            "Zero is outside the convex hull of the moments at the two-step estimate "
            f"({self.where}), so no probabilities on the observations satisfy them. The model is "
            f"far from the data, or {self.fit.nobs} rows are too few for {len(self.moments)} "
            'moments. Use method="cue" or "two-step", or fewer moments.'
        )

    def jumps(self) -> str:
        suspicion = self.estimator.spec.roughness
        jumping = rough_parameters(self.backend, self.found, suspicion, np.array(True))
        which = named(self.names, jumping) or listing(self.names)
        if suspicion == Roughness.ORDER:
            return (
                f"The moments have kinks or jumps as {which} moves near {self.where}: the slope of "
                f"a quantile is that of a single observation. {_BY_VALUES}"
            )
        return (
            f"The moments jump as {which} moves near {self.where}, unseen by their derivative. "
            f"{self._rough_remedy}"
        )
