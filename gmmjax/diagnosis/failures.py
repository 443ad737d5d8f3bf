"""Explain each status that the estimator can end in."""

import numpy as np

from gmmjax.base.arrays import Array, epsilon
from gmmjax.base.errors import InputError, listing
from gmmjax.base.status import Status
from gmmjax.calls.call import Call
from gmmjax.covariance.hac import HAC
from gmmjax.covariance.independent import Cluster
from gmmjax.covariance.lag_windows import WINDOWS
from gmmjax.covariance.structured import Given
from gmmjax.diagnosis.bad_input import explain_start, moment_subject, named, point
from gmmjax.estimators.plan import Estimate
from gmmjax.estimators.quadratic import lacks_variance
from gmmjax.estimators.smoothness import jumping_parameters
from gmmjax.inputs.matrices import checked_symmetric
from gmmjax.moments.analysis import may_jump
from gmmjax.passes.common import Evaluation, instrument_moments, linearize
from gmmjax.results.fit import Fit

_RAN_OFF = (
    "Perhaps no finite value satisfies the moments: check their signs, and whether a regressor "
    "predicts the outcome perfectly. Otherwise try other starts (gj.multistart), or bounds."
)
_CUE_RAN_OFF = (
    "The two-step estimate converged, and CUE left from there. Its criterion can fall without end "
    "as S grows, when instruments are weak or the model is false. Set bounds, use method="
    '"two-step" or "iterated", or report gj.confidence_set, which needs no minimum.'
)
_SMOOTH = (
    "A step, such as an indicator or a discrete choice, has no useful derivative. Smooth it: "
    "replace (a < b) by jax.nn.sigmoid((b - a) / h) for a small h, and argmax by softmax."
)


def explain_failure(call: Call, fit: Fit, found: Estimate) -> str:
    status = Status(int(fit.status))
    with np.errstate(all="ignore"):
        return f"{_Failure(call, fit, found).explain(status)} [Status.{status.name}]"


def _unit_columns(matrix: Array) -> np.ndarray:
    size = np.abs(matrix).max(axis=0)
    return np.asarray(matrix / np.where(size > 0, size, 1))


def _dependent_columns(matrix: Array, threshold: float) -> np.ndarray:
    """Which columns take part in the (near) null space; at least those of the weakest direction."""
    _, values, directions = np.linalg.svd(matrix)
    weak = max(int(np.sum(values < threshold * values[0])), 1)
    loading = np.linalg.norm(directions[-weak:], axis=0)
    return np.asarray(loading > 1e-5 * loading.max())


def _has_full_rank(matrix: Array) -> bool:
    values = np.linalg.svd(_unit_columns(matrix), compute_uv=False)
    return bool(values[-1] > epsilon() ** 0.4 * values[0])


def _correlations(cov: Array) -> np.ndarray:
    scale = np.sqrt(np.where(np.diag(cov) == 0, 1, np.abs(np.diag(cov))))
    return np.asarray(cov / scale / scale[:, None])


class _Failure:
    def __init__(self, call: Call, fit: Fit, found: Estimate) -> None:
        self.call, self.fit, self.found, self.plan = call, fit, found, call.plan
        self.names = [fit.names[i] for i in self.plan.free]
        self.passes = call.passes()
        self.moments = fit.moment_names
        self.start = self.plan.select(call.theta)
        self.where = point(self.names, found.x)
        self.remedy = _CUE_RAN_OFF if self.plan.method == "cue" and found.stages == 2 else _RAN_OFF

    def explain(self, status: Status) -> str:
        if status in (Status.NONFINITE_MOMENTS, Status.NONFINITE_JACOBIAN):
            return explain_start(self.call, derivative=status == Status.NONFINITE_JACOBIAN)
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
        if self.plan.weight != "2sls":
            try:
                checked_symmetric(np.asarray(self.passes.weight), "The weight", definite=False)
            except InputError as error:
                return str(error)
            return (
                "The weight must be symmetric and positive semi-definite. Check how it is computed."
            )
        gram = self.passes.run(instrument_moments)
        if not np.isfinite(gram).all():
            return "The instruments are too large to square. Rescale them."
        if self.fit.nobs < len(gram):
            return self._too_few() or ""
        dependent = _dependent_columns(_correlations(gram), epsilon() ** 0.7)
        which = named(self.moments[: len(gram)], dependent)
        if dependent.sum() == 1:
            return f"The instrument of moment {which} is zero in every row. Remove it."
        return (
            f"The instruments of the moments {which} are linearly dependent, so Z'Z is singular. "
            "Remove one of them, and check that the constant is not given twice. If they are only "
            "nearly dependent, as powers of one variable can be, subtract their means."
        )

    def covariance(self) -> str:
        found, cov = self.found, self.found.moment_cov
        if isinstance(self.plan.cov, Given):
            return "The covariance of the targets is too close to singular. Drop one of them."
        if self.fit.clusters == 1:
            return "All rows are in one cluster, which leaves no variance. Check the labels."
        if not np.isfinite(cov).all():
            return (
                f"The covariance S of the moments is not finite at {self.where}. Rescale the "
                "moments; if they have a unit root, use HAC without prewhitening and with fixed "
                "lags."
            )
        whitened = found.white @ found.jacobian
        size = np.abs(whitened).max(axis=0)
        step = np.linalg.lstsq(_unit_columns(whitened), found.white @ found.mean)[0] / size
        at = Evaluation(found.mean, found.jacobian)
        silent = np.asarray(lacks_variance(self.fit.nobs, cov, found.x, at, np.nan_to_num(step)))
        if silent.all():
            return (
                f"The model fits the data exactly at {self.where}: no moment has any variance, so "
                "there is no efficient weight and no standard error. The estimate is in the "
                "exception's .fit.first_step. Check for noise-free data, an identity, or an "
                "outcome that the regressors predict perfectly."
            )
        values = np.linalg.eigvalsh(_correlations(cov))
        if values[0] < -(epsilon() ** 0.5) and not silent.any():
            return self._indefinite()
        if self.plan.method != "one-step" and (few := self._too_few()):
            return few
        if silent.any():
            return (
                f"{moment_subject(self.moments, silent)} has no variance at {self.where}, so S is "
                "singular. A dummy that is 1 in a single row or cluster does this, as does a "
                "moment that reads no data. Remove it, with its parameter if it has one; "
                "fit.delta gives functions of the parameters."
            )
        if values[0] > epsilon() ** 0.7:
            return (
                f"The covariance of the estimates is not positive at {self.where}. Use "
                'vcov="sandwich"; with small_sample, there must be more rows than parameters and '
                "at least two clusters."
            )
        which = named(self.moments, _dependent_columns(_correlations(cov), epsilon() ** 0.7))
        return (
            f"The moments {which} are linearly dependent at {self.where}, so their covariance S is "
            "singular. Remove one of them."
        )

    def _indefinite(self) -> str:
        cov, opening = self.plan.cov, "The covariance S of the moments is not positive definite"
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
        at_start = self.passes.run(linearize, self.start).jacobian
        if _has_full_rank(self.found.white @ at_start) and (self.found.x != self.start).any():
            return (
                f"The parameters ran off to where the moments no longer identify them "
                f"({self.where}). {self.remedy}"
            )
        spread = np.sqrt(np.abs(np.diag(self.found.moment_cov)))
        balanced = _unit_columns(_unit_columns(_unit_columns(jacobian).T).T)
        if _has_full_rank(balanced) and not self.found.stages:
            return (
                f"Under the first weight the parameters are not identified at {self.where}, "
                "though they are under another. The moments' standard deviations run from "
                f"{spread.min():.2g} to {spread.max():.2g}: put them on one scale, use "
                "gj.Instrumented with its 2SLS weight, or give a weight that does not ignore "
                "some of them."
            )
        which = named(self.names, _dependent_columns(balanced, epsilon() ** 0.7))
        return (
            f"The parameters {which} are not separately identified at {self.where}: their "
            "derivatives are linearly dependent, as when they enter only as a sum or a product, or "
            "regressors are collinear. Remove or fix one of them. If the point is far from any "
            "plausible value, try another start."
        )

    def _flat(self, flat: np.ndarray) -> str:
        which, part = named(self.names, flat), self.plan.program.parts["moments"]
        if (self.found.x != self.start)[flat].any():
            return (
                f"Parameter {which} ran off to where the moments no longer depend on it "
                f"({self.where}). {self.remedy}"
            )
        # Moves of every size, since the units of the parameters are unknown.
        moves = np.outer([s * 10.0**e for e in range(-8, 9) for s in (-1, 1)] + [0], flat)
        means = np.array([self.passes.run(linearize, self.found.x + move).mean for move in moves])
        if (means == means[-1]).all():
            return (
                f"The moments do not depend on parameter {which} at {self.where}. Remove it, "
                "check its spelling, or hold it with fixed=. If it is multiplied by a zero, "
                "start elsewhere."
            )
        if may_jump(part.graph, part.theta):
            return (
                f"The derivative of the moments in {which} is zero everywhere it exists. {_SMOOTH}"
            )
        return (
            f"The derivative of the moments in {which} is zero at the start ({self.where}): a flat "
            "region, a maximum or an underflow. Start elsewhere."
        )

    def _journey(self) -> str:
        stage = "first step" if not self.found.stages else "second or a later step"
        return f"in the {stage}, at {self.where} (from {point(self.names, self.start)})"

    def steps(self) -> str:
        return (
            f"The solver did not converge in {self.plan.solver.max_steps} steps; it stopped "
            f"{self._journey()}. If a parameter is running off, the criterion may have no "
            "minimum: try another start, or bounds. Otherwise raise max_steps in gj.GaussNewton "
            "or gj.Optax, or the optimiser's learning rate."
        )

    def stall(self) -> str:
        return (
            f"The solver did not converge: it could go no further {self._journey()}, and that is "
            "not a verified minimum. It may be a kink or the edge of the moments' domain, or a "
            f"parameter may be running off. {self.remedy}"
        )

    def saddle(self) -> str:
        return (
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
        jumping = jumping_parameters(self.passes, self.found)
        which = named(self.names, jumping) or listing(self.names)
        return (
            f"The moments jump as {which} moves near {self.where}, unseen by their derivative. "
            f"{_SMOOTH}"
        )
