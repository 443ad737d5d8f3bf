"""Trace a model for one signature, and check what can only be checked once shapes are known."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.cache import Cache
from gmmjax.base.errors import InputError, listing
from gmmjax.calls.options import Model, checked_solver, covariance_of
from gmmjax.calls.pipeline import Pipeline
from gmmjax.covariance.hac import HAC
from gmmjax.covariance.independent import Cluster
from gmmjax.covariance.protocol import Covariance
from gmmjax.covariance.structured import KnownOmega
from gmmjax.estimators.plan import Plan
from gmmjax.inputs.parameters import Layout, positions
from gmmjax.inputs.sample import Sample
from gmmjax.moments.analysis import uses_float32
from gmmjax.moments.forms import MinimumDistance, Simulated
from gmmjax.moments.program import Program, trace_moments
from gmmjax.moments.tracing import Signature, trace
from gmmjax.results.conventions import Conventions
from gmmjax.solvers.problem import tolerance


@dataclass(frozen=True, eq=False)
class Prepared:
    """A model for one signature, traced."""

    signature: Signature
    pipeline: Pipeline
    weights_leaf: int | None
    label_leaves: tuple[int, ...]
    constants: Sample  # a sample that still lacks its observations and args
    cache: Cache = field(default_factory=Cache)

    @property
    def plan(self) -> Plan:
        return self.pipeline.plan

    @property
    def leaves(self) -> list[int]:
        """Every leaf of the data that the model reads."""
        weights = [] if self.weights_leaf is None else [self.weights_leaf]
        return list(dict.fromkeys([*self.plan.program.leaves, *weights, *self.label_leaves]))


def label_keys(model: Model) -> tuple[Hashable, ...]:
    return model.cov.keys if isinstance(model.cov, Cluster) else ()


def prepare(model: Model, signature: Signature) -> Prepared:
    layout, schema = signature.layout, signature.schema
    program = trace_moments(model.moments, signature)
    program = replace(
        program, drop_missing=model.missing == "drop", coded_labels=signature.coded_labels
    )
    held = positions(model.fixed, layout.names, "parameter")
    free = tuple(i for i in range(layout.size) if i not in held)
    if not free:
        raise InputError("Every parameter is fixed. Free one, or test this value with gj.s_test.")
    matrix = model.weight if isinstance(model.weight, np.ndarray | jax.Array) else None
    kind = model.weight if isinstance(model.weight, str) else "matrix"
    if callable(model.weight):
        kind, program = "function", _with_weight_function(model.weight, program, signature)
    elif kind == "diagonal":
        program = _with_weight_function(_inverse_variances, program, signature)
    elif matrix is not None:
        _require_weight_shape(matrix.shape, program)
    weights_leaf = None if model.obs_weights is None else schema.index(model.obs_weights)
    label_leaves = tuple(map(schema.index, label_keys(model)))
    require_columns(
        [*label_leaves, *([] if weights_leaf is None else [weights_leaf])], program, signature
    )
    cov = covariance_of(model.cov, model.moments, program.rows)
    solver = checked_solver(model.solver)
    _check_covariance(cov, program)
    if model.small_sample and program.rows <= len(free):
        raise InputError(
            f"small_sample needs more rows than the {len(free)} parameters; got {program.rows}."
        )
    if signature.dtype == np.float64 and any(uses_float32(p.graph) for p in program.parts.values()):
        warnings.warn(
            "The moments use float32 values, which carry only 7 digits. An array made before "
            "gmmjax was imported is float32: import gmmjax first, or make it with NumPy.",
            stacklevel=6,
        )

    plan = Plan(
        program,
        cov,
        model.method,
        kind,
        solver,
        layout.size,
        free,
        _bounds(model.bounds, layout),
    )
    conventions = Conventions(
        names=layout.names,
        moment_names=program.names,
        method=model.method,
        weight=kind,
        cov=cov.describe(),
        vcov=model.vcov,
        solver=solver.describe(),
        tol=float(tolerance(solver)),
        precision=str(signature.dtype),
        fixed=tuple(layout.names[i] for i in held),
        small_sample=bool(model.small_sample),
        obs_weights=None if weights_leaf is None else schema.names[weights_leaf],
        rows=None if isinstance(model.moments, MinimumDistance) else program.rows,
        simulated_rows=program.simulated_rows,
    )
    seed = model.moments.seed if isinstance(model.moments, Simulated) else 0
    constants = Sample(
        observations=None,  # type: ignore[arg-type]
        args=(),
        closed_over={name: part.constants for name, part in program.parts.items()},
        weight=matrix,
        omega=cov.root() if isinstance(cov, KnownOmega) else None,
        key=raw_key(seed),
    )
    return Prepared(
        signature, Pipeline(plan, layout, conventions), weights_leaf, label_leaves, constants
    )


def raw_key(seed: int) -> np.ndarray:
    """The data of ``jax.random.key(seed)``, made without compiling anything."""
    return np.array([(seed >> 32) & 0xFFFFFFFF, seed & 0xFFFFFFFF], np.uint32)


def require_identified(prepared: Prepared) -> None:
    moments, parameters = len(prepared.plan.program.names), len(prepared.plan.free)
    if moments < parameters:
        raise InputError(
            f"The model has {parameters} parameters but only {moments} "
            f"moment{'s' * (moments > 1)}, so it is not identified. Add moments or instruments, "
            "or hold parameters with fixed=."
        )


def require_columns(leaves: list[int], program: Program, signature: Signature) -> None:
    """Weights and labels need one value for each row of the moments."""
    schema = signature.schema
    if leaves:
        schema.count_rows([*program.row_leaves, *leaves])
    for leaf in leaves:
        if schema.shapes[leaf] != (program.rows,):
            raise InputError(
                f"{schema.names[leaf]!r} must hold one value for each of the {program.rows} rows "
                f"of the moments; its shape is {schema.shapes[leaf]}. A Vectorized function must "
                "then return every row: make its lags with gj.add_lags instead."
            )


def _with_weight_function(
    function: Callable[[Tree], Array], program: Program, signature: Signature
) -> Program:
    part = trace(
        lambda theta, data, *_: function(data), signature, "The weight function", one_row=False
    )
    _require_weight_shape(part.pieces[0][1] if len(part.pieces) == 1 else (), program)
    if program.row_leaves:
        signature.schema.count_rows([*program.row_leaves, *part.columns])
    return replace(program, parts=program.parts | {"weight": part})


def _inverse_variances(data: Tree) -> Array:
    return jnp.diag(1 / jnp.diag(data["covariance"]))


def _require_weight_shape(shape: tuple[int, ...], program: Program) -> None:
    size = len(program.names)
    if shape != (size, size):
        raise InputError(
            f"weight must have shape ({size}, {size}), a row and a column for each moment "
            f'({listing(program.names)}); got {shape}. It may also be "identity" or "2sls".'
        )


def _check_covariance(cov: Covariance, program: Program) -> None:
    if isinstance(cov, HAC):
        cov.require_rows(program.rows)
    if not isinstance(cov, KnownOmega):
        return
    if len(program.parts["moments"].names("u")) > 1:
        raise InputError(
            "KnownOmega is for one residual. For several, use gj.Homoskedastic() or gj.Robust()."
        )
    if len(cov.omega) != program.rows:
        raise InputError(
            f"omega has {len(cov.omega)} rows and the data have {program.rows}. They must match."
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
