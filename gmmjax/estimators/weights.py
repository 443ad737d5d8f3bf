"""The first step's weight."""

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import safe_divide
from gmmjax.base.linalg import is_semidefinite, square_root, times, whiten
from gmmjax.estimators.plan import Evaluation, Plan
from gmmjax.inputs.matrices import is_symmetric
from gmmjax.inputs.sample import Sample
from gmmjax.moments.binding import call_part, usable_columns
from gmmjax.moments.kernel import Kernel, scaled


def given_weight(plan: Plan, sample: Sample, theta: jax.Array) -> jax.Array:
    """The user's matrix, or the value of their function of the data."""
    if plan.weight == "matrix":
        return jnp.asarray(sample.weight)
    columns = sample.observations.columns
    if plan.program.row_leaves:
        columns = usable_columns(plan.program, sample, theta)[0]
        if sample.draw is not None and sample.draw.order is not None and plan.program.per_row:
            columns = {leaf: column[sample.draw.order] for leaf, column in columns.items()}
    return jnp.atleast_2d(call_part(plan.program, "weight", sample, columns)[0])


def first_white(
    plan: Plan, sample: Sample, kernel: Kernel, theta: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """M with M'M = W₁, and whether W₁ is valid."""
    if plan.weight == "identity":
        return jnp.eye(kernel.size), jnp.ones((), bool)
    if plan.weight == "diagonal":
        return whiten(jnp.diag(jnp.diag(kernel.omega)))
    if plan.weight == "2sls":
        white, regular = whiten(kernel.instrument_moments())
        return jnp.kron(jnp.eye(kernel.size // len(white)), white), regular
    weight = given_weight(plan, sample, theta)
    symmetric = (weight + weight.T) / 2
    return square_root(symmetric), is_symmetric(weight) & is_semidefinite(symmetric)


def balancing_white(kernel: Kernel, x: jax.Array, at: Evaluation) -> jax.Array:
    """A weight that puts all moments on one scale, for a root, which no weight can change."""
    squares = kernel.total(
        lambda block: jnp.sum(scaled(kernel.contributions(x, block) ** 2, block.counts), axis=1)
    )
    size = jnp.sqrt(squares / kernel.nobs) + times(jnp.abs(at.jacobian), jnp.abs(x))
    return jnp.diag(jnp.where(size > 0, safe_divide(1.0, size), 1))
