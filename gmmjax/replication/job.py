"""What the runner is asked to do, and what each replication leaves behind."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Tree, void_unless
from gmmjax.base.cache import ByIdentity
from gmmjax.base.errors import InputError, require_count, require_function, unknown_name
from gmmjax.inputs.parameters import Layout, flat
from gmmjax.model.conventions import Conventions
from gmmjax.model.fit import Fit
from gmmjax.model.preparation import raw_key
from gmmjax.moments.tracing import explain_tracer_error


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Record:
    """The arrays of one replication by name, "status" among them. Checkpoints store these."""

    arrays: dict[str, Any]
    layout: Layout = field(metadata={"static": True})
    conventions: Conventions = field(metadata={"static": True})


class Task(Protocol):
    """Pure JAX for one replication. Equal tasks share compiled code, and tasks pickle."""

    def __call__(
        self, model: Any, shared: Tree, index: jax.Array, item: Tree, hurry: Any
    ) -> Record: ...


class Job(NamedTuple):
    model: Any
    task: Task
    size: int  # the number of replications
    shared: Tree  # arrays that all replications read
    stack: Tree = None  # NumPy arrays with an entry for each replication
    # What tells this run from others in a checkpoint: plain values, and arrays to hash.
    options: dict[str, Any] | None = None
    inputs: Tree = None


def optional_statistic(statistic: Any) -> ByIdentity | None:
    if statistic is None:
        return None
    require_function("statistic", statistic, "statistic(fit, data)")
    return ByIdentity(statistic)


def call_users(function: ByIdentity, what: str, *arguments: Any) -> Any:
    try:
        return function.value(*arguments)
    except (TypeError, IndexError) as error:
        raise explain_tracer_error(error, what) or error from error
    except KeyError as error:
        known = [key for value in arguments if isinstance(value, dict) for key in value]
        raise (unknown_name("key", error.args[0], known) if known else error) from error


def record_of(fit: Fit, statistic: ByIdentity | None, data: Tree, **more: Any) -> Record:
    arrays = {
        "params": flat(fit.params),
        "std_errors": flat(fit.std_errors),
        "j_statistic": fit.j_test.statistic,
        "status": fit.status,
        "df": fit.df,
        "statistics": None,
    }
    if statistic is not None:
        values = jax.tree.map(jnp.asarray, call_users(statistic, "statistic", fit, data))
        # A failed replication must not leave a number that looks like a result.
        arrays["statistics"] = jax.tree.map(
            lambda leaf: void_unless(fit.converged, leaf) if leaf.dtype.kind == "f" else leaf,
            values,
        )
    return Record(arrays | more, Layout.of(fit.params), fit.conventions)


def seed_key(seed: Any) -> np.ndarray:
    require_count("seed", seed, least=0)
    if seed >= 2**64:
        raise InputError(f"seed must be below 2**64; got {seed}.")
    return raw_key(int(seed))


def key_of(raw: jax.Array, index: Any) -> jax.Array:
    """The key of replication `index`, which depends on the seed and the index alone."""
    return jax.random.fold_in(jax.random.wrap_key_data(raw, impl="threefry2x32"), index)


def fresh_shocks(raw: jax.Array, model_key: Any, index: Any) -> jax.Array:
    """A raw key for simulated moments, from a branch that no replication's own key is on."""
    branch = jax.random.key_data(key_of(raw, np.uint32(2**32 - 1))) ^ model_key
    return jax.random.key_data(key_of(branch, index))
