"""Schemes whose draws are new data sets, simulated from the fitted model."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.errors import InputError, require_function
from gmmjax.base.linalg import square_root
from gmmjax.base.support import Support
from gmmjax.calls.binding import BoundModel, flatten_args
from gmmjax.inputs.parameters import Layout
from gmmjax.replication.simulation import SimulationJob
from gmmjax.resampling.counts import mean_at
from gmmjax.resampling.protocol import Request, Sampler, Scheme
from gmmjax.runner.job import Job


@dataclass(frozen=True, eq=False)
class Parametric(Scheme):
    """Draw new data from ``simulate(key)``, which must simulate the model at the estimate.

    A function that requires two arguments is called as ``simulate(key, fit.params)``. The bootstrap
    warns if the draws are centred far from the estimate, or have another number of rows.

    Examples
    --------
    >>> scheme = gj.Parametric(lambda key, mean: mean + jax.random.normal(key, (100,)))
    """

    simulate: Callable[..., Tree]
    simulates: ClassVar[bool] = True
    _support: ClassVar[Support] = Support("gj.Parametric")

    def __post_init__(self) -> None:
        require_function("simulate", self.simulate, "simulate(key) or simulate(key, theta)")

    def sampler(self, bound: BoundModel, in_study: bool) -> Sampler:
        if _takes_estimate(self.simulate):
            return DataSampler(_AtEstimate(self.simulate, bound.estimator.layout), _estimate)
        if in_study:
            raise InputError(
                "Inside a study, gj.Parametric must simulate at each replication's own estimate. "
                "Write simulate(key, theta)."
            )
        return DataSampler(self.simulate, None)


@dataclass(frozen=True)
class NormalTargets(Scheme):
    """The default of `MinimumDistance`: normal targets around the fitted ones."""

    simulates: ClassVar[bool] = True

    def sampler(self, bound: BoundModel, in_study: bool) -> Sampler:
        return DataSampler(_normal_targets, _fitted_targets)


@dataclass(frozen=True)
class DataSampler(Sampler):
    """Draw i fits ``simulate(key i, *arguments(bound))``, for the bound model at its estimate."""

    simulate: Callable[..., Tree]
    arguments: Callable[[BoundModel], tuple[Array, ...]] | None
    description: str = field(default="parametric", compare=False, kw_only=True)

    def job(self, request: Request) -> Job:
        bound, signature = request.bound, request.bound.estimator.signature
        leaves, structure = flatten_args(self.arguments(bound) if self.arguments else ())
        return SimulationJob(
            model=request.model,
            size=request.size,
            statistic=request.statistic,
            simulate=self.simulate,
            layout=signature.layout,
            args_structure=signature.args_structure,
            simulate_args_structure=structure,
            seed=request.seed,
            theta=bound.theta,
            args=bound.sample.args,
            simulate_args=leaves,
        )

    @property
    def key(self) -> object:
        return "parametric"


def _takes_estimate(simulate: Callable[..., Tree]) -> bool:
    try:
        inspect.signature(simulate).bind(None)
    except TypeError:
        return True
    return False


@dataclass(frozen=True)
class _AtEstimate:
    """A simulator of ``(key, theta)``, for a flat θ."""

    simulate: Callable[..., Tree]
    layout: Layout

    def __call__(self, key: jax.Array, theta: Array) -> Tree:
        return self.simulate(key, self.layout.unravel(theta))


def _estimate(bound: BoundModel) -> tuple[Array]:
    return (bound.theta,)


def _normal_targets(
    key: jax.Array, fitted: jax.Array, covariance: jax.Array
) -> dict[str, jax.Array]:
    noise = jax.random.normal(key, fitted.shape) @ square_root(jnp.asarray(covariance))
    return {"targets": fitted + noise, "covariance": covariance}


def _fitted_targets(bound: BoundModel) -> tuple[Array, Array]:
    """The arguments of `_normal_targets`."""
    targets, covariance = (
        bound.sample.observations.columns[bound.table.schema.index(name)]
        for name in ("targets", "covariance")
    )
    return targets - mean_at(bound), (covariance + covariance.T) / 2
