"""Every form of moments, traced into one description that the kernel can run."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.errors import InputError, listing, unknown_name
from gmmjax.moments.analysis import widest_value
from gmmjax.moments.blocks import block_rows
from gmmjax.moments.forms import Instrumented, MinimumDistance, Moments, Simulated, Vectorized
from gmmjax.moments.hoisting import Split, split
from gmmjax.moments.tracing import Signature, Traced, named_pieces, trace, unjitted

_MOMENTS = "The moment function"


@dataclass(frozen=True)
class Program:
    """The traced functions of a model. "moments" gives the residuals if there are "instruments"."""

    parts: dict[str, Traced]
    names: tuple[str, ...]
    rows: int
    per_row: bool
    simulated_rows: int | None = None
    drop_missing: bool = False
    coded_labels: bool = True
    # Leaves that must have a row for each observation; the targets of a distance have none.
    row_leaves: tuple[int, ...] = ()
    given_covariance: int | None = None  # the leaf that holds the covariance of those targets

    @property
    def leaves(self) -> list[int]:
        read = {leaf for part in self.parts.values() for leaf in part.columns}
        return sorted(read if self.given_covariance is None else read | {self.given_covariance})

    @property
    def moment_leaves(self) -> list[int]:
        return sorted({leaf for part in self._moment_parts for leaf in part.columns})

    @property
    def _moment_parts(self) -> list[Traced]:
        return [part for name, part in self.parts.items() if name != "weight"]

    @cached_property
    def block_rows(self) -> int | None:
        """How many rows a pass takes at a time, or None for all."""
        moments, size = self.parts["moments"], len(self.names)
        parameters = moments.graph.size(moments.theta)
        width = size + parameters if "instruments" in self.parts else size * (1 + parameters)
        return block_rows(self.rows, width) if self.per_row else None

    @cached_property
    def numbers(self) -> float:
        """Roughly how many numbers a pass for ḡ and D touches."""
        moments = self.parts["moments"]
        widest = widest_value(moments.graph) * (self.rows if self.per_row else 1)
        return max(widest, self.rows * len(self.names)) * (1 + moments.graph.size(moments.theta))

    @cached_property
    def split(self) -> Split:
        moments = self.parts["moments"]
        by_row = list(moments.columns.values()) if self.per_row else []
        width = sum(map(moments.graph.size, by_row))
        budget = width / 2 if self.block_rows else 4 * width + 16
        return split(moments.graph, moments.theta, by_row, budget)

    @cached_property
    def key(self) -> Hashable:
        """Equal for programs that stage a sample alike, and compute the same from it."""
        return self.per_row, bool(self.block_rows), *(part.key for part in self._moment_parts)


def trace_moments(form: Moments, signature: Signature) -> Program:
    if isinstance(form, MinimumDistance):
        return _distance(form, signature)
    if isinstance(form, Instrumented):
        program = _instrumented(form, signature)
    elif isinstance(form, Vectorized):
        program = _vectorized(form, signature)
    elif isinstance(form, Simulated):
        program = _simulated(form, signature)
    else:
        moments = trace(_calling(form), signature, _MOMENTS, one_row=True)
        rows = signature.schema.count_rows(moments.columns)
        program = Program({"moments": moments}, tuple(moments.names("g")), rows, per_row=True)
    return replace(program, row_leaves=tuple(program.leaves))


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


def _instrumented(form: Instrumented, signature: Signature) -> Program:
    keys: Tree = form.instruments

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
    return Program({"moments": residual, "instruments": z}, tuple(names), rows, per_row=True)


def _vectorized(form: Vectorized, signature: Signature) -> Program:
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
            "transpose the moments; return a single moment as a column, (n, 1)."
        )
    return Program({"moments": moments}, tuple(names), rows, per_row=False)


def _flat(value: Tree) -> jax.Array:
    return jnp.concatenate(
        [jnp.ravel(jnp.asarray(piece, float)) for _, piece in named_pieces(value)]
    )


def _simulated(form: Simulated, signature: Signature) -> Program:
    statistics = unjitted(form.statistics)
    one = trace(
        lambda theta, obs, args, key: statistics(obs), signature, "statistics", one_row=True
    )
    schema = signature.schema
    rows = schema.count_rows(one.columns)
    simulated_rows = []

    def of_rows(data: Tree) -> jax.Array:
        return jax.vmap(lambda obs: _flat(statistics(obs)))(data)

    def moments(theta: Tree, data: Tree, args: tuple[Tree, ...], key: jax.Array) -> jax.Array:
        # Folded, so that data which the user drew from the same seed share no shock with these.
        key = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), 2**31 - 1)
        leaves = (
            list(data.values()) if isinstance(schema.structure, tuple) else jax.tree.leaves(data)
        )
        used = [leaf if i in one.columns else jnp.zeros(rows) for i, leaf in enumerate(leaves)]

        def simulate(key: jax.Array) -> Tree:
            return form.simulate(theta, key, *args)

        drawn = jax.eval_shape(simulate, key)
        first = min(one.columns)
        example = _column(drawn, schema.names[first], signature) if len(leaves) > 1 else drawn
        single = len(jax.tree.leaves(example)[0].shape) < len(schema.shapes[first])
        keys = jax.random.split(key, form.simulations * (rows if single else 1))
        if single:
            values = of_rows(jax.vmap(simulate)(keys))
        else:
            values = jax.vmap(lambda key: of_rows(simulate(key)))(keys)
            values = values.reshape(-1, values.shape[-1])
        simulated_rows.append(len(values))
        return of_rows(schema.rebuild(used)) - values.mean(axis=0)

    traced = trace(moments, signature, "The simulator", one_row=False)
    return Program({"moments": traced}, tuple(one.names("g")), rows, False, simulated_rows[-1])


def _distance(form: MinimumDistance, signature: Signature) -> Program:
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
        return (data["targets"] - _flat(predict(theta, data, args, key)))[None]

    parts = {"moments": trace(moments, signature, "predict", one_row=False)}
    return Program(parts, tuple(names), 1, False, given_covariance=schema.index("covariance"))
