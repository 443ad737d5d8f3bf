"""What the runner is asked to do, and what each replication leaves behind."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.errors import InputError, require_count, require_function, unknown_name
from gmmjax.calls.fitting import blank_fit, estimate
from gmmjax.calls.options import Model
from gmmjax.calls.preparation import raw_key
from gmmjax.estimators.conventions import Conventions
from gmmjax.estimators.estimator import Estimator
from gmmjax.inputs.parameters import Layout
from gmmjax.inputs.sample import Sample
from gmmjax.inputs.table import Table
from gmmjax.moments.tracing import explain_tracer_error
from gmmjax.passes.protocol import Backend
from gmmjax.results.fit import Fit

Arrays = dict[str, Tree]  # by name, "status" among them; checkpoints store these
Statistic = Callable[[Fit, Tree], Tree]


class Record(NamedTuple):
    """The arrays of all replications, stacked."""

    arrays: Arrays
    layout: Layout
    conventions: Conventions


class Replicate(NamedTuple):
    estimator: Estimator
    sample: Sample
    theta: Array
    data: Tree = None  # what a statistic is given
    table: Table | None = None


Drawing = Callable[[Tree, Array, Tree], Replicate]  # from what is shared, an index and its item


class Source:
    """Where replications come from. It pickles, and is opened where it is to run."""

    is_users: ClassVar[bool] = False  # if not, equal sources draw alike

    def opened(self, model: Model, shared: Tree) -> Drawing:
        """Pure JAX for one replication. The user's functions are read now."""
        raise NotImplementedError


@dataclass(frozen=True)
class Fitting:
    """What is done with each replication: algebra, for either driver. Equal ones share code."""

    def __call__(self, estimator: Estimator, backend: Backend) -> tuple[Arrays, Fit | None]:
        fit, _ = estimate(estimator, backend)
        return self.kept(fit), fit

    def blank(self, estimator: Estimator) -> Arrays:
        """Arrays with the shapes and types of one replication's."""
        return self.kept(blank_fit(estimator))

    @staticmethod
    def kept(fit: Fit) -> Arrays:
        return {
            "params": fit.params,
            "std_errors": fit.std_errors,
            "j_statistic": fit.j_test.statistic,
            "status": fit.status,
            "df": fit.df,
            "statistics": None,
        }


class Nesting:
    """More fits inside each replication, of which it keeps a few figures. It pickles."""

    draws: int

    def opened(
        self, model: Model, replicate: Replicate, shared: Tree, index: Array
    ) -> tuple[Source, Tree]:
        """For a traced replicate at its estimate: the source of its draws, and what they share."""
        raise NotImplementedError

    def kept(self, fit: Arrays, draws: Arrays | None) -> Arrays:
        """From one replication's arrays and those of its draws; None if it failed."""
        raise NotImplementedError


class Job(NamedTuple):
    model: Model
    source: Source
    size: int  # the number of replications
    shared: Tree  # arrays that all replications read
    stack: Tree = None  # NumPy arrays with an entry for each replication
    statistic: Statistic | None = None
    work: Fitting = Fitting()
    # What tells this run from others in a checkpoint: plain values, and arrays to hash.
    options: Mapping[str, object] = {}
    inputs: Tree = None
    nesting: Nesting | None = None


def checked_statistic(statistic: Statistic | None) -> Statistic | None:
    if statistic is not None:
        require_function("statistic", statistic, "statistic(fit, data)")
    return statistic


def call_users(function: Callable[..., Tree], what: str, *arguments: Tree) -> Tree:
    try:
        return function(*arguments)
    except (TypeError, IndexError) as error:
        raise explain_tracer_error(error, what) or error from error
    except KeyError as error:
        known = [key for value in arguments if isinstance(value, dict) for key in value]
        raise (unknown_name("key", error.args[0], known) if known else error) from error


def seed_key(seed: int) -> np.ndarray:
    require_count("seed", seed, least=0)
    if seed >= 2**64:
        raise InputError(f"seed must be below 2**64; got {seed}.")
    return raw_key(int(seed))


def key_of(raw: Array, index: Array | np.uint32) -> jax.Array:
    """The key of replication `index`, which depends on the seed and the index alone."""
    return jax.random.fold_in(
        jax.random.wrap_key_data(jnp.asarray(raw), impl="threefry2x32"), index
    )


def fresh_shocks(raw: Array, model_key: Array | int, index: Array) -> Array:
    """A raw key for simulated moments, from a branch that no replication's own key is on."""
    branch = jax.random.key_data(key_of(raw, np.uint32(2**32 - 1))) ^ model_key
    return jax.random.key_data(key_of(branch, index))
