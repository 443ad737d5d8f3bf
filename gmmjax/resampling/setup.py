"""Choose a scheme and fit it to a sample, for a bootstrap of the user's data or inside a study."""

from dataclasses import dataclass, replace

import numpy as np

from gmmjax.base.arrays import Array
from gmmjax.base.errors import InputError
from gmmjax.base.linalg import whiten
from gmmjax.base.support import Cov
from gmmjax.calls.binding import BoundModel
from gmmjax.calls.fitting import estimate
from gmmjax.calls.options import Model, require_support
from gmmjax.diagnosis.bad_input import explain_data
from gmmjax.passes.common import contributions
from gmmjax.resampling.counts import CountSampler, numbered_units
from gmmjax.resampling.protocol import SCHEMES, Request, Sampler, Scheme
from gmmjax.resampling.simulated import SimulatedSamples
from gmmjax.resampling.units import Multiplier
from gmmjax.runner.job import Job, Statistic
from gmmjax.sums.reductions import group_totals

# With fewer moments a resample is singular only in a tiny sample, and with more numbers never.
_MANY_MOMENTS, _TRIAL_NUMBERS, _TRIALS = 8, 1 << 20, 40


@dataclass(frozen=True)
class Setup:
    """All that is settled about a bootstrap before its first draw."""

    sampler: Sampler
    simulates: bool  # as the scheme says
    recenter: bool
    keeps_first_weight: bool
    notes: tuple[str, ...]

    def job(
        self,
        model: Model,
        bound: BoundModel,
        draws: int,
        seed: Array,
        statistic: Statistic | None = None,
    ) -> Job:
        """The draws of one sample, which `bound` holds with its estimate. Both may be traced."""
        if self.keeps_first_weight:
            weight = bound.drive("weight", lambda backend: backend.weight)
            bound = bound._replace(sample=bound.sample._replace(weight=weight))
        return self.sampler.job(Request(model, bound, draws, seed, self.recenter, statistic))


def require_scheme(model: Model, scheme: Scheme | None) -> None:
    if scheme is None:
        return
    if not isinstance(scheme, Scheme):
        raise InputError(
            "scheme must be gj.Rows(), gj.Clusters(groups), gj.Blocks(), gj.Multiplier() or "
            f"gj.Parametric(simulate); got {scheme!r}."
        )
    require_support(model, scheme._support)


def set_up(
    model: Model,
    bound: BoundModel,
    scheme: Scheme | None,
    *,
    recenter: bool | None = None,
    with_statistic: bool = False,
    in_study: bool = False,
) -> Setup:
    """`bound` is at the estimate or, in a study, is replication 0 at its start."""
    chosen = default_scheme(bound) if scheme is None else scheme
    if chosen.simulates and recenter:
        raise InputError("Parametric draws satisfy the moments already. Leave recenter out.")
    if recenter is None:
        recenter = not chosen.simulates and model.vcov != "misspecified"
    if in_study and not chosen.simulates:
        bound = _at_estimate(bound)
    sampler = chosen.sampler(bound, in_study)
    singular = _share_singular(bound, sampler)
    if scheme is None and singular >= 0.9:
        sampler = Multiplier().sampler(bound, in_study)
        why = ", since resamples have too few distinct units for these moments"
        sampler = replace(sampler, description=sampler.description + why)
    elif singular == 1:
        raise InputError(
            f"{chosen._support.name} leaves about 63% of the units distinct, which is too few for "
            f"these {len(bound.estimator.spec.names)} moments: S would be singular in every draw. "
            "Use scheme=gj.Multiplier(), which leaves none out, or fewer moments."
        )
    return Setup(
        sampler=sampler,
        simulates=chosen.simulates,
        recenter=bool(recenter),
        keeps_first_weight=sampler.keeps_first_weight(bound),
        notes=tuple(sampler.cautions(bound, with_statistic)),
    )


def default_scheme(bound: BoundModel) -> Scheme:
    cov, noise = bound.estimator.cov, bound.estimator.spec.noise
    if noise and noise.whole_samples:
        return SimulatedSamples()
    return cov.default_scheme(SCHEMES)


def _at_estimate(bound: BoundModel) -> BoundModel:
    """Replication 0 at its estimate, or at its start if it has none."""
    backend = bound.backend()
    if not backend.valid:
        raise InputError(
            f"In replication 0, from which the scheme is set up: {explain_data(bound)}"
        )
    fit = estimate(bound.estimator, backend)[0]
    return bound._replace(theta=fit.params) if fit.converged else bound


def _share_singular(bound: BoundModel, sampler: Sampler) -> float:
    """Of trial resamples, the share whose distinct units cannot span the moments."""
    estimator, spec = bound.estimator, bound.estimator.spec
    size = len(spec.names)
    if not (isinstance(sampler, CountSampler) and sampler.leaves_units_out):
        return 0.0
    # The trials stand for S only if it is a sum over the very units that are drawn.
    over_units = Cov.INFLUENCE in estimator.cov._support.offers and spec.resampling is None
    if not over_units or (sampler.leaf is None) == bool(estimator.label_leaves):
        return 0.0
    if estimator.method == "one-step" or size < _MANY_MOMENTS or spec.rows * size > _TRIAL_NUMBERS:
        return 0.0
    units = numbered_units(bound, sampler.leaf)
    rows = bound.backend().run(contributions, estimator.select(bound.theta))[:, : len(units)].T
    sums = group_totals(rows[units >= 0].T, units[units >= 0], int(units.max()) + 1).T
    sums, random = sums[sums.any(axis=1)], np.random.default_rng(0)
    regular = 0
    for _ in range(_TRIALS):
        regular += bool(whiten(np.cov(sums[random.integers(len(sums), size=len(sums))].T))[1])
        if regular > _TRIALS / 10:
            return 0.0  # Only a share of nine tenths or more changes anything.
    return 1 - regular / _TRIALS
