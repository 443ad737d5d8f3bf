"""Trace a model for one signature, and check what can only be checked once shapes are known."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree, is_traced
from gmmjax.base.compilation import local_devices
from gmmjax.base.errors import InputError, listing, warn
from gmmjax.base.linalg import gram, whiten
from gmmjax.calls.options import Model, checked_solver
from gmmjax.calls.reading import consistent_spec
from gmmjax.covariance.custom import covariance_of
from gmmjax.covariance.protocol import Covariance
from gmmjax.covariance.structured import Given
from gmmjax.estimators.conventions import Conventions
from gmmjax.estimators.estimator import Estimator
from gmmjax.graphs.written import uses_float32
from gmmjax.inputs.matrices import InverseSecondMoments, checked_symmetric, labels_of, order_by_name
from gmmjax.inputs.parameters import Layout, positions
from gmmjax.inputs.sample import Sample
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import MomentPart, Signature, trace, trace_with_extra
from gmmjax.solvers.problem import tolerance


def estimator_for(model: Model, signature: Signature) -> Estimator:
    """The moments as they were first traced, and the user's other functions as they are now."""
    spec = consistent_spec(model, signature).sized_for(local_devices())
    if weight := _weight_function(model, spec):
        spec = _with_weight_function(weight, spec, signature)
    cov = covariance_of(model.cov) if spec.given_covariance is None else Given()
    cov = cov.prepared(spec, signature, weighted=model.obs_weights is not None)
    now = (spec.parts["weight"].key if weight else None, cov if cov.calls_user else None)
    estimator: Estimator = model._cache.get(
        (signature, now, spec.block_rows),
        lambda: _prepare(model, signature, spec, cov),
        lambda made: not is_traced(made.constants),
    )
    if not weight:
        return estimator
    closed_over = {name: part.constants for name, part in spec.parts.items()}
    return replace(estimator, constants=estimator.constants._replace(closed_over=closed_over))


def _weight_kind(model: Model) -> str:
    if model.weight is None:
        return "identity" if model.method == "one-step" else "efficient"
    if isinstance(model.weight, str):
        return model.weight
    return "function" if callable(model.weight) else "matrix"


def _weight_function(model: Model, spec: MomentSpec) -> Callable[..., Array] | None:
    if isinstance(model.weight, InverseSecondMoments):
        return model.weight.aligned(spec.names)
    of_targets = {"diagonal": _inverse_variances, "efficient": _inverse_covariance}
    if spec.given_covariance is not None and _weight_kind(model) in of_targets:
        return of_targets[_weight_kind(model)]
    return model.weight if callable(model.weight) else None


def _weight_matrix(given: Array, spec: MomentSpec) -> Array:
    _require_weight_shape(given.shape, spec)
    if not (labels := labels_of(given)):
        return given
    order = order_by_name(labels, spec.names, "The rows of weight")
    return checked_symmetric(given, "weight", definite=False)[np.ix_(order, order)]


def _prepare(model: Model, signature: Signature, spec: MomentSpec, cov: Covariance) -> Estimator:
    layout, schema = signature.layout, signature.schema
    held = positions(model.fixed, layout.names, "parameter")
    free = tuple(i for i in range(layout.size) if i not in held)
    if not free:
        raise InputError("Every parameter is fixed. Free one, or test this value with gj.s_test.")
    kind = _weight_kind(model)
    matrix = _weight_matrix(cast(Array, model.weight), spec) if kind == "matrix" else None
    weights_leaf = None if model.obs_weights is None else schema.index(model.obs_weights)
    label_leaves = tuple(map(schema.index, cov.columns))
    require_columns(
        [*label_leaves, *([] if weights_leaf is None else [weights_leaf])], spec, signature
    )
    solver = checked_solver(model.solver)
    if model.small_sample and spec.rows <= len(free):
        raise InputError(
            f"small_sample needs more rows than the {len(free)} parameters; got {spec.rows}."
        )
    for caution in spec.cautions:
        warn(caution)
    if signature.dtype == np.float64 and any(
        uses_float32(p.graph, p.constants) for p in spec.parts.values()
    ):
        warn(
            "The moments use float32 values, which carry only 7 digits. An array made before "
            "gmmjax was imported is float32: import gmmjax first, or make it with NumPy."
        )

    conventions = Conventions(
        names=layout.names,
        moment_names=spec.names,
        method=model.method,
        weight=kind,
        cov=_describe(cov, spec),
        vcov=model.vcov,
        solver=solver.describe(),
        tol=float(tolerance(solver)),
        precision=str(signature.dtype),
        fixed=tuple(layout.names[i] for i in held),
        small_sample=bool(model.small_sample),
        obs_weights=None if weights_leaf is None else schema.names[weights_leaf],
        rows=spec.rows + signature.deleted if spec.row_leaves else None,
        simulated_rows=spec.simulated_rows,
        noise=_noise(spec),
        cosine=cov.law_terms(spec.rows) is not None,
        sample=model._annotations().facts,
        notes=(*spec.cautions, *model._annotations().notes),
        cov_key=cov.key,
        solver_key=type(solver).__name__,
        resamples=None if spec.resampling is None else spec.resampling.draws,
        chosen_bandwidth=cov.chooses_bandwidth and _noise(spec) != "samples",
    )
    constants = Sample(
        observations=None,  # type: ignore[arg-type]
        args=(),
        closed_over={name: part.constants for name, part in spec.parts.items()},
        weight=matrix,
        omega=cov.omega_root(),
        key=raw_key(spec.shock_seed),
        order=None if spec.resampling is None else np.arange(spec.rows, dtype=np.int32),
    )
    return Estimator(
        signature=signature,
        spec=spec,
        cov=cov,
        method=model.method,
        weight=kind,
        solver=solver,
        free=free,
        bounds=_bounds(model.bounds, layout),
        conventions=conventions,
        weights_leaf=weights_leaf,
        label_leaves=label_leaves,
        constants=constants,
    )


def _noise(spec: MomentSpec) -> str:
    if spec.noise and spec.noise.whole_samples:
        return "samples"
    if spec.is_paired:
        return "paired"
    return "measured" if spec.noise and not spec.noise.by_factor else "factor"


def _describe(cov: Covariance, spec: MomentSpec) -> str:
    if spec.resampling is None:
        return cov.describe()
    if spec.noise and spec.noise.whole_samples:
        return f"from {spec.noise.draws:,} whole simulated samples, since the rows' order matters"
    return f"{cov.describe()}, from {spec.resampling.draws:,} resamples of {cov.resampled_units}"


def raw_key(seed: int) -> np.ndarray:
    """The data of ``jax.random.key(seed)``, made without compiling anything."""
    return np.array([(seed >> 32) & 0xFFFFFFFF, seed & 0xFFFFFFFF], np.uint32)


def require_identified(estimator: Estimator) -> None:
    moments, parameters = len(estimator.spec.names), len(estimator.free)
    if moments < parameters:
        raise InputError(
            f"The model has {parameters} parameters but only {moments} "
            f"moment{'s' * (moments > 1)}, so it is not identified. Add moments or instruments, "
            "or hold parameters with fixed=."
        )


def require_columns(leaves: list[int], spec: MomentSpec, signature: Signature) -> None:
    """Weights and labels need one value for each row of the moments."""
    schema = signature.schema
    if leaves:
        schema.count_rows([*spec.row_leaves, *leaves])
    for leaf in leaves:
        if schema.shapes[leaf] != (spec.rows,):
            raise InputError(
                f"{schema.names[leaf]!r} must hold one value for each of the {spec.rows} rows "
                f"of the moments; its shape is {schema.shapes[leaf]}. A Vectorized function must "
                "then return every row: make its lags with gj.add_lags instead."
            )


def _with_weight_function(
    function: Callable[..., Array], spec: MomentSpec, signature: Signature
) -> MomentSpec:
    schema, what = signature.schema, "The weight function"
    given = schema.count_rows(spec.row_leaves) if spec.row_leaves else None

    def weight_for(rows: int) -> MomentPart:
        shapes = tuple((rows, *s[1:]) if s[:1] == (given,) else s for s in schema.shapes)
        shorter = signature._replace(schema=replace(schema, shapes=shapes))
        if not isinstance(function, InverseSecondMoments):
            return trace(lambda theta, data, *_: function(data), shorter, what, one_row=False)
        mass = jax.ShapeDtypeStruct((rows,), signature.dtype)
        return trace_with_extra(
            lambda _, data, *rest: function(data, rest[-1]), shorter, what, mass
        )

    part = weight_for(given or 0)
    _require_weight_shape(part.pieces[0][1] if len(part.pieces) == 1 else (), spec)
    if spec.row_leaves:
        schema.count_rows([*spec.row_leaves, *part.columns])
    return replace(spec, parts=spec.parts | {"weight": part}, weight_for=weight_for)


def _inverse_covariance(data: Tree) -> Array:
    return gram(whiten(data["covariance"])[0])


def _inverse_variances(data: Tree) -> Array:
    return jnp.diag(1 / jnp.diag(data["covariance"]))


def _require_weight_shape(shape: tuple[int, ...], spec: MomentSpec) -> None:
    size = len(spec.names)
    if shape != (size, size):
        raise InputError(
            f"weight must have shape ({size}, {size}), a row and a column for each moment "
            f'({listing(spec.names)}); got {shape}. It may also be "identity" or "2sls".'
        )


def _bounds(
    bounds: tuple[Tree, Tree] | None, layout: Layout
) -> tuple[np.ndarray, np.ndarray] | None:
    if bounds is None:
        return None
    lower = layout.ravel_like(bounds[0], "The lower bound", -np.inf)
    upper = layout.ravel_like(bounds[1], "The upper bound", np.inf)
    if crossed := [name for name, ok in zip(layout.names, lower < upper, strict=True) if not ok]:
        raise InputError(
            f"The lower bound of {listing(crossed)} is not below its upper bound. To hold a "
            "parameter at one value, use fixed=."
        )
    return None if np.isinf([lower, upper]).all() else (lower, upper)
