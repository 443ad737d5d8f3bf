"""What the runner is asked to do, and what each replication leaves behind."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree, on_host
from gmmjax.base.errors import InputError, require_count, require_function
from gmmjax.calls.binding import BoundModel
from gmmjax.calls.fitting import blank_fit, estimate
from gmmjax.calls.options import Model
from gmmjax.calls.preparation import estimator_for, raw_key
from gmmjax.estimators.conventions import Conventions
from gmmjax.estimators.estimator import Estimator
from gmmjax.inputs.parameters import Layout
from gmmjax.inputs.sample import Sample
from gmmjax.inputs.table import Table
from gmmjax.moments.tracing import Signature
from gmmjax.passes.protocol import Backend
from gmmjax.results.fit import Fit

Arrays = dict[str, Tree]  # by name, "status" among them; checkpoints store these
Leaves = list[np.ndarray]  # the leaves of such arrays, each (replications, ...)
Shared = dict[str, Tree]  # a job's shared fields, by name
Statistic = Callable[[Fit, Tree], Tree]

# Marks a field of a job that holds arrays which every replication reads.
SHARED = {"shared": True}


class Record(NamedTuple):
    """What a run leaves: the arrays of all replications, each (replications, ...)."""

    arrays: Arrays
    layout: Layout
    conventions: Conventions
    resumed: int  # how many were read from a checkpoint


class Chunk(NamedTuple):
    """Some replications of a job."""

    indices: np.ndarray  # (count,)
    items: Tree  # their entries of `Job.items`

    def take(self, places: slice | np.ndarray) -> "Chunk":
        """A slice stays where the items are. Scattered ones are gathered on the host."""
        whole = self if isinstance(places, slice) else on_host(self)
        return jax.tree.map(lambda stack: stack[places], whole)


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """Many estimations of one model. A subclass says how replication i is made. It pickles.

    A subclass marks its arrays with ``field(metadata=SHARED)``. They are inputs of the compiled
    programs, and so are tracers inside `replicate` and `data`. Its other fields must be hashable.
    """

    model: Model
    size: int  # the number of replications
    items: Tree = None  # arrays, (size, ...), if each replication has inputs of its own
    statistic: Statistic | None = None
    # What tells this run from others in a checkpoint: plain values, and arrays to hash.
    options: Mapping[str, object] = field(default_factory=dict)
    inputs: Tree = None

    # Whether `replicate` runs a function of the user's, which may read what has since changed.
    calls_user: ClassVar[bool] = False

    def replicate(self, index: Array, item: Tree) -> BoundModel:
        """The model with the sample and the start of one replication, in pure JAX."""
        raise NotImplementedError

    def data(self, index: Array, item: Tree) -> Tree:
        """What that replication's `statistic` is given."""
        raise NotImplementedError

    @property
    def users_data(self) -> Tree:
        """The arrays of data that the user gave, which may be on an accelerator already."""
        return None

    def traced(self) -> Self:
        """The job with the user's functions read as they are now, ready to `replicate`."""
        return self

    def compute(self, estimator: Estimator, backend: Backend) -> tuple[Arrays, Fit | None]:
        """What is kept of each replication, and its fit. This is algebra, for either driver."""
        fit, _ = estimate(estimator, backend)
        return arrays_of_fit(fit), fit

    def blank(self, estimator: Estimator) -> Arrays:
        """Arrays with the shapes and types of what is kept of one replication."""
        return arrays_of_fit(blank_fit(estimator))

    @property
    def shared(self) -> Shared:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.metadata == SHARED}

    def sharing(self, shared: Shared) -> Self:
        return replace(self, **shared)

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for jobs that differ only in their arrays and the user's functions."""
        others = {f.name for f in fields(Job)} | self.shared.keys()
        settings = (f.name for f in fields(self) if f.compare and f.name not in others)
        return type(self), *(getattr(self, name) for name in settings)

    def chunk(self, first: int, stop: int) -> Chunk:
        items = jax.tree.map(lambda stack: stack[first:stop], self.items)
        return Chunk(np.arange(first, stop, dtype=np.int32), items)


@dataclass(frozen=True, eq=False, kw_only=True)
class SampleJob(Job):
    """A job on data that the user gave, to which the model has been bound already."""

    signature: Signature
    sample: Sample = field(metadata=SHARED)
    theta: Array = field(metadata=SHARED)  # (k,)
    # For the statistic, if there is one: each leaf of the data, or None where it is not numbers.
    columns: Sequence[Array | None] | None = field(default=None, metadata=SHARED)

    @property
    def users_data(self) -> Tree:
        return self.sample.observations

    def bound(self, sample: Sample, theta: Array) -> BoundModel:
        """The user's frame does not travel with a job, so the table holds only its shapes."""
        schema = self.signature.schema
        table = Table(schema.rebuild(schema.abstract(one_row=False)))
        return BoundModel(estimator_for(self.model, self.signature), sample, theta, table)

    def data(self, index: Array, item: Tree) -> Tree:
        assert self.columns is not None
        return self.signature.schema.rebuild(self.columns)


def arrays_of_fit(fit: Fit) -> Arrays:
    return {
        "params": fit.params,
        "std_errors": fit.std_errors,
        "j_statistic": fit.j_test.statistic,
        "status": fit.status,
        "df": fit.df,
        "statistics": None,
    }


def checked_statistic(statistic: Statistic | None) -> Statistic | None:
    if statistic is not None:
        require_function("statistic", statistic, "statistic(fit, data)")
    return statistic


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
