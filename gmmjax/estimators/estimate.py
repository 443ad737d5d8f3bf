"""The one estimator behind a single fit, a bootstrap draw and a Monte Carlo replication."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from gmmjax.base.status import Status, first_status
from gmmjax.estimators.continuous import refine
from gmmjax.estimators.implicit import retrace
from gmmjax.estimators.plan import TILTED, Estimate, Evaluation, Plan
from gmmjax.estimators.quadratic import start_status
from gmmjax.estimators.smoothness import jumping_parameters
from gmmjax.estimators.stepwise import stepwise
from gmmjax.estimators.weights import balancing_white, first_white
from gmmjax.inputs.sample import Sample
from gmmjax.moments.analysis import may_jump


def _search(plan: Plan, sample: Sample, theta: jax.Array, hurry: Any) -> Estimate:
    kernel = plan.kernel(sample, theta)
    x = plan.select(theta)
    x = x if plan.free_bounds is None else jnp.clip(x, *plan.free_bounds)
    at = Evaluation(*kernel.linearize(x))
    white, valid_weight = first_white(plan, sample, kernel, theta)
    if plan.exactly_identified and plan.bounds is None and plan.weight != "2sls":
        white = balancing_white(kernel, x, at)
    status = start_status(kernel.valid(at.mean), valid_weight, at)
    found = stepwise(plan, kernel, x, at, white, status, hurry)
    if plan.method in ("cue", *TILTED):
        found = refine(plan, kernel, found, hurry)
    moments = plan.program.parts["moments"]
    if may_jump(moments.graph, moments.theta):
        jumps = jnp.any(jumping_parameters(kernel, found)) & (found.status <= Status.NOT_A_MINIMUM)
        found = found._replace(
            status=first_status((jumps, Status.NOT_SMOOTH), otherwise=found.status)
        )
    return found


def estimate(plan: Plan, sample: Sample, theta: jax.Array, hurry: Any = False) -> Estimate:
    """Estimate from the start θ. With `hurry`, give up early on a slow fit."""
    search = jax.custom_jvp(partial(_search, plan))

    @partial(search.defjvp, symbolic_zeros=True)
    def derivative(primals: Any, tangents: Any) -> Any:
        found = _search(plan, *jax.lax.stop_gradient(primals))
        leaves, structure = jax.tree.flatten(primals)
        changes = jax.tree.leaves(tangents, is_leaf=lambda node: isinstance(node, SymbolicZero))
        # Inputs that do not move stay out: a zero tangent times an infinite slope would be NaN.
        moving = {i: t for i, t in enumerate(changes) if not isinstance(t, SymbolicZero)}

        def again(values: dict[int, Any]) -> Estimate:
            sample, theta, _ = jax.tree.unflatten(
                structure, [values.get(i, old) for i, old in enumerate(leaves)]
            )
            return retrace(plan, sample, theta, found)

        return jax.jvp(again, ({i: leaves[i] for i in moving},), (moving,))

    found: Estimate = search(sample, theta, hurry)
    return found
