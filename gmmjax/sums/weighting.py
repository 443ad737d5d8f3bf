"""The user's first weight: a matrix, or their function of the rows that count."""

import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Array, is_traced, void_unless, where, working_dtype
from gmmjax.base.compilation import run_once
from gmmjax.inputs.sample import Columns, Sample
from gmmjax.moments.spec import MomentSpec
from gmmjax.moments.tracing import MomentPart
from gmmjax.sums.rows import Usable, screen


def given_weight(spec: MomentSpec, sample: Sample, usable: Usable) -> Array | None:
    part = spec.parts.get("weight")
    if part is None or sample.weight is not None:
        return sample.weight
    columns = {leaf: usable.columns[leaf] for leaf in part.columns}
    if not columns or not spec.row_leaves:
        return _evaluate(part, sample, columns)
    given = len(next(iter(columns.values())))
    present = screen(sample.observations, spec)[0]
    own_rows = given == spec.rows
    if sample.order is not None:
        return _of_rows(spec, sample, columns, sample.order)
    if part.extra is not None:
        whole = np.ones(given, working_dtype())
        mass = usable.weights * usable.counts if own_rows else whole
        return _evaluate(
            part, sample, columns, mass if present is None else where(present, mass, 0)
        )
    if own_rows and sample.draw is not None and sample.draw.order is not None:
        order = sample.draw.order
        weight = _of_rows(spec, sample, columns, order)
        return weight if present is None else void_unless(jnp.asarray(present)[order].all(), weight)
    if present is None:
        return _evaluate(part, sample, columns)
    if is_traced(present):
        # How many rows count is a shape, which a trace cannot know.
        return void_unless(present.all(), _evaluate(part, sample, columns))
    rows = np.flatnonzero(present)
    return _of_rows(spec, sample, columns, rows if len(rows) else np.arange(given))


def _of_rows(spec: MomentSpec, sample: Sample, columns: Columns, rows: Array) -> Array:
    part, traced = spec.parts["weight"], is_traced(rows)
    if len(rows) != len(next(iter(columns.values()))):
        assert spec.weight_for is not None
        part = spec.weight_for(len(rows))
        sample = sample._replace(closed_over={"weight": part.constants})
    taken = {leaf: (jnp.asarray(c) if traced else c)[rows] for leaf, c in columns.items()}
    return _evaluate(part, sample, taken, np.ones(len(rows), working_dtype()))


def _evaluate(
    part: MomentPart, sample: Sample, columns: Columns, mass: Array | None = None
) -> Array:
    def weight(constants: Sample, columns: Columns, mass: Array | None) -> Array:
        return jnp.atleast_2d(part.evaluate(constants, "weight", columns, extra=mass)[0])

    constants = Sample(None, sample.args, {"weight": sample.closed_over["weight"]}, sample.key)  # type: ignore[arg-type]
    numbers = sum(column.size for column in columns.values())
    mass = None if part.extra is None else mass
    return run_once(("weight", part.key), weight, constants, columns, mass, numbers=numbers)
