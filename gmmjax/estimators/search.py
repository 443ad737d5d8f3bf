"""The one estimator behind a single fit, a bootstrap draw and a Monte Carlo replication."""

from functools import partial

import jax
from jax.custom_derivatives import SymbolicZero

from gmmjax.base.arrays import Array, Tree, array_module, filled
from gmmjax.base.errors import InputError
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.status import Status, first_status
from gmmjax.estimators.continuous import refine
from gmmjax.estimators.estimator import TILTED, Estimate, Estimator
from gmmjax.estimators.implicit import retrace
from gmmjax.estimators.quadratic import start_status
from gmmjax.estimators.smoothness import is_rough, is_worth_checking
from gmmjax.estimators.stepwise import stepwise
from gmmjax.estimators.weights import balancing_whitener, first_whitener, has_moved
from gmmjax.passes.common import Evaluation, linearize, mean
from gmmjax.passes.protocol import Backend, Inline


def search(estimator: Estimator, backend: Backend) -> Estimate:
    """Estimate from the start."""
    if isinstance(backend, Inline):
        return _differentiable(estimator, backend)
    return _search(estimator, backend)


def _search(estimator: Estimator, backend: Backend) -> Estimate:
    x, bounds, recipe = (
        estimator.select(backend.theta),
        estimator.free_bounds(backend.lanes),
        estimator.recipe,
    )
    x = x if bounds is None else array_module(x).clip(x, *bounds)
    backend.anticipate_test(x, recipe.cov)
    if estimator.by_values:
        at = Evaluation(
            backend.run(mean, x), filled(backend.lanes, 0.0, backend.formula.size, len(x))
        )
    else:
        at = backend.run(linearize, x)
    first, valid_weight = first_whitener(recipe, backend)
    whitener = first
    if recipe.is_root and not recipe.two_stage:
        whitener = balancing_whitener(backend, x, at)
    found = stepwise(
        estimator, backend, x, at, whitener, start_status(backend.valid, valid_weight, at)
    )
    if estimator.method in ("cue", *TILTED):
        found = refine(estimator, backend, found)
    if not estimator.by_values and (suspicion := estimator.spec.roughness):
        jumps = is_rough(backend, found, suspicion, is_worth_checking(found, at))
        status = first_status((jumps, Status.NOT_SMOOTH), otherwise=found.status)
        found = found._replace(status=status)
    if recipe.diagonal:
        # The weight was taken at the start, which is right only if S has not moved since.
        moved = valid_weight & backend.valid & has_moved(recipe, backend, first, found.x)
        status = first_status((moved, Status.INVALID_WEIGHT), otherwise=found.status)
        found = found._replace(status=status)
    return found if isinstance(backend, Inline) else found._replace(first_whitener=first)


def _differentiable(estimator: Estimator, backend: Inline) -> Estimate:
    """The search, with derivatives from the first-order conditions rather than its steps."""
    searched = jax.custom_jvp(partial(_search, estimator))

    @partial(searched.defjvp, symbolic_zeros=True)
    @full_precision()
    def derivative(primals: Tree, tangents: Tree) -> tuple[Estimate, Estimate]:
        if estimator.by_values:
            raise InputError(
                "grad and jacfwd cannot be combined with gj.DerivativeFree: an estimate from "
                "moments that jump has no derivative. fit.sensitivity is its smooth counterpart."
            )
        found = _search(estimator, *jax.lax.stop_gradient(primals))
        leaves, structure = jax.tree.flatten(primals[0])
        changes = jax.tree.leaves(tangents[0], is_leaf=lambda node: isinstance(node, SymbolicZero))
        # Inputs that do not move stay out: a zero tangent times an infinite slope would be NaN.
        moving = {i: t for i, t in enumerate(changes) if not isinstance(t, SymbolicZero)}

        def again(values: dict[int, Array]) -> Estimate:
            moved = jax.tree.unflatten(structure, [values.get(i, a) for i, a in enumerate(leaves)])
            return retrace(estimator.recipe, moved, found)

        return jax.jvp(again, ({i: leaves[i] for i in moving},), (moving,))

    return searched(jax.tree.map(jax.numpy.asarray, backend))
