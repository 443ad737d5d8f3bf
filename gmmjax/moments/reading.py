"""Trace each form of moments into a program."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.errors import InputError, listing, unknown_name
from gmmjax.moments.aggregates import aggregate_spec
from gmmjax.moments.cautions import of_one_row, of_pooling
from gmmjax.moments.forms import (
    Aggregate,
    Instrumented,
    MinimumDistance,
    Moments,
    Simulated,
    Vectorized,
)
from gmmjax.moments.simulation import simulated_spec
from gmmjax.moments.spec import MomentSpec, Selection
from gmmjax.moments.tracing import Signature, flat_values, trace, unjitted

_MOMENTS = "The moment function"


def trace_moments(form: Moments, signature: Signature, clustered: bool) -> MomentSpec:
    if isinstance(form, MinimumDistance):
        return _distance(form, signature)
    if isinstance(form, Instrumented):
        spec = _instrumented(form, signature)
    elif isinstance(form, Vectorized):
        spec = _vectorized(form, signature, clustered)
    elif isinstance(form, Simulated):
        spec = simulated_spec(form, signature)
    elif isinstance(form, Aggregate):
        spec = aggregate_spec(_calling(form.f), signature, _MOMENTS, form.draws, form.seed)
    else:
        moments = trace(_calling(form), signature, _MOMENTS, one_row=True)
        rows = signature.schema.count_rows(moments.columns)
        spec = MomentSpec({"moments": moments}, tuple(moments.names("g")), rows, per_row=True)
    if spec.per_row:
        spec = replace(spec, cautions=of_one_row(spec.parts["moments"], _MOMENTS))
    return replace(spec, row_leaves=tuple(spec.leaves))


def _calling(function: Callable[..., Tree]) -> Callable[..., Tree]:
    return lambda theta, data, args, key: unjitted(function)(theta, data, *args)


def _column(obs: Tree, key: Hashable, signature: Signature) -> Tree:
    if isinstance(obs, Mapping) and key in obs:
        return obs[key]
    if isinstance(key, int) and not isinstance(obs, Mapping):
        return obs[key]
    if str(key) not in signature.schema.names:
        raise unknown_name("column", key, signature.schema.names)
    return jax.tree.leaves(obs)[signature.schema.index(key)]


def _instrumented(form: Instrumented, signature: Signature) -> MomentSpec:
    keys: Tree = form.instruments
    if isinstance(keys, Mapping):
        keys = tuple(dict.fromkeys(key for own in keys.values() for key in own))

    def instruments(theta: Tree, obs: Tree, args: tuple[Tree, ...], key: Array) -> Tree:
        given = (
            unjitted(keys)(obs) if callable(keys) else [_column(obs, k, signature) for k in keys]
        )
        return [1.0, given] if form.constant else [given]

    residual = trace(_calling(form.residual), signature, "The residual", one_row=True)
    z = trace(instruments, signature, "The instrument function", one_row=True)
    given = [(name[3:].removeprefix("."), shape) for name, shape in z.pieces[form.constant :]]
    if not callable(keys):
        places = (name[1:].partition("]") for name, _ in given)
        given = [
            (f"{keys[int(i)]}{rest}", p[1]) for (i, _, rest), p in zip(places, given, strict=True)
        ]
    names = ["const"] * form.constant + replace(z, pieces=tuple(given)).names("z")
    residuals = residual.names("u")
    if len(residuals) > 1:
        names = [f"{u}:{name}" for u in residuals for name in names]
    rows = signature.schema.count_rows(sorted({*residual.columns, *z.columns}))
    spec = MomentSpec({"moments": residual, "instruments": z}, tuple(names), rows, per_row=True)
    return _by_equation(spec, form, keys) if isinstance(form.instruments, Mapping) else spec


def _by_equation(spec: MomentSpec, form: Instrumented, keys: tuple[Hashable, ...]) -> MomentSpec:
    """Of the products of every residual with every instrument, those that were asked for."""
    wanted: Tree = form.instruments
    residuals, z = (spec.parts[name].pieces for name in ("moments", "instruments"))
    names = [name for name, _ in residuals]
    if set(wanted) != set(names):
        found = listing(names) if all(name and name[0] != "[" for name in names) else "unnamed"
        raise InputError(
            f"instruments names the residuals {listing(wanted)}, and those returned are {found}. "
            "Return a dict of residuals, and give each of its keys a list of instruments."
        )
    owners = [-1] * form.constant + [
        int(name[4:].partition("]")[0])
        for name, shape in z[form.constant :]
        for _ in np.ndindex(*shape)
    ]
    equations = [name for name, shape in residuals for _ in np.ndindex(*shape)]
    places = tuple(
        equation * len(owners) + column
        for equation, name in enumerate(equations)
        for owner in (-1, *map(keys.index, wanted[name]))
        for column in range(len(owners))
        if owners[column] == owner
    )
    if places == tuple(range(len(spec.names))):
        return spec
    chosen = tuple(spec.names[place] for place in places)
    return replace(spec, names=chosen, selection=Selection(len(equations), places))


def _vectorized(form: Vectorized, signature: Signature, clustered: bool) -> MomentSpec:
    moments = trace(_calling(form.f), signature, _MOMENTS, one_row=False)
    given = signature.schema.count_rows(moments.columns)
    shapes = [shape for _, shape in moments.pieces]
    rows = shapes[0][0] if shapes[0] else 0
    names = moments.names("g", skip_axes=1)
    # Sums, (l,) or (1, l), and the transpose (l, n), all have far fewer rows than the data.
    wide = any(len(shape) == 2 and shape[1] > rows and shape[1] > given / 2 for shape in shapes)
    summed = len(shapes) == 1 and len(shapes[0]) == 1 and rows < given / 2
    uneven = any(shape[:1] != (rows,) or len(shape) > 2 for shape in shapes)
    if uneven or rows < 2 or rows > given or summed or (wide and rows != given):
        raise InputError(
            f"A Vectorized function must return shape (n, l), a row for each observation: here "
            f"({given}, l), or fewer rows. It returned {listing(shapes)}. Do not sum, average or "
            "transpose the moments; return a single moment as a column, (n, 1). For moments that "
            "are averaged already, use gj.Aggregate."
        )
    cautions = of_pooling(moments, given, clustered)
    return MomentSpec({"moments": moments}, tuple(names), rows, per_row=False, cautions=cautions)


def _distance(form: MinimumDistance, signature: Signature) -> MomentSpec:
    schema = signature.schema
    if not {"targets", "covariance"} <= set(schema.names):
        raise InputError(
            'The data of a MinimumDistance are {"targets": vector, "covariance": matrix}; got '
            f"{listing(schema.names)}."
        )

    def predict(theta: Tree, data: Tree, args: tuple[Tree, ...], key: Array) -> Tree:
        return unjitted(form.predict)(theta, *args)

    names = trace(predict, signature, "predict", one_row=False).names("target")
    size = len(names)
    found = [schema.shapes[schema.index(name)] for name in ("targets", "covariance")]
    if found != [(size,), (size, size)]:
        raise InputError(
            f"predict returns {size} values, so targets must have shape ({size},) and covariance "
            f"({size}, {size}); got {found[0]} and {found[1]}."
        )

    def moments(theta: Tree, data: Tree, args: tuple[Tree, ...], key: Array) -> jax.Array:
        return (data["targets"] - flat_values(predict(theta, data, args, key)))[None]

    parts = {"moments": trace(moments, signature, "predict", one_row=False)}
    return MomentSpec(parts, tuple(names), 1, False, given_covariance=schema.index("covariance"))
