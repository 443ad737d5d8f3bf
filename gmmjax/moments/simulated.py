"""Simulated moments as a program: the data's statistics less those of the simulations."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import InputError, listing, require_count, require_flag, require_function
from gmmjax.base.support import Form, Support
from gmmjax.graphs.graph import needed_ops
from gmmjax.moments.aggregate import RESAMPLED, aggregate_spec, default_draws, reordered
from gmmjax.moments.cautions import of_one_row
from gmmjax.moments.protocol import MomentForm, SampleDesign
from gmmjax.moments.spec import Covariates, MomentSpec, Noise
from gmmjax.moments.tracing import Signature, Traced, flat_values, trace, unjitted

Args = tuple[Tree, ...]
_SIMULATOR = "The simulator"
# Single observations are cheap, so their covariance is measured from this many times as many.
_MORE_SINGLES = 20
_MOST_SAVED = 4


def _shocks(raw: jax.Array) -> jax.Array:
    # Folded, so that data which the user drew from the same seed share no shock with these.
    return jax.random.fold_in(jax.random.wrap_key_data(raw, impl="threefry2x32"), 2**31 - 1)


@dataclass(frozen=True, eq=False)
class Simulated(MomentForm):
    """Simulated moments: gᵢ(θ) = statistics(obsᵢ) - the mean of the statistics in simulations.

    The shocks stay fixed while θ moves; every replication and bootstrap draw gets new ones.
    For independent rows without weights, S is multiplied by 1 + n/N, for N simulated observations
    (Duffie and Singleton 1993). Otherwise the simulations' own noise is measured and added.

    A column that the simulator hands back undrawn, equal to the data's own, is a covariate. Each
    row is then compared with its own simulations, and S holds their noise already.

    Parameters
    ----------
    statistics
        ``statistics(obs)`` for one observation: l values.
    simulate
        ``simulate(theta, key, *args)``. It returns a data set with the columns that ``statistics``
        reads, or one independent observation. If it jumps in ``theta``, use `DerivativeFree`.
    simulations
        How many data sets to simulate, or how many observations for each actual one.
    seed
        The seed of the shocks in a single fit.
    aggregate
        Whether ``statistics(data)`` takes a whole data set, actual or simulated, as variances,
        quantiles and auxiliary regressions need. S then comes from resampling, as for `Aggregate`.

    Examples
    --------
    >>> def simulate(theta, key):
    ...     return {"x": theta["mean"] + theta["sd"] * jax.random.normal(key)}
    >>> moments = gj.Simulated(lambda obs: [obs["x"], obs["x"] ** 2], simulate, simulations=10)
    """

    statistics: Callable[[Tree], Tree]
    simulate: Callable[..., Tree]
    _: KW_ONLY
    simulations: int = 10
    seed: int = 0
    aggregate: bool = False
    _draws_shocks: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_function("statistics", self.statistics, "statistics(obs)")
        require_function("simulate", self.simulate, "simulate(theta, key)")
        require_count("simulations", self.simulations)
        require_count("seed", self.seed, least=0)
        require_flag("aggregate", self.aggregate)

    def trace(self, signature: Signature, design: SampleDesign) -> MomentSpec:
        spec = _Simulation(self, signature).spec()
        if spec.noise is not None and design.independent and not design.weighted:
            spec = replace(spec, noise=spec.noise._replace(by_factor=True))
        return replace(spec, shock_seed=self.seed)

    @property
    def _support(self) -> Support:
        if self.aggregate:
            name = "gj.Simulated(aggregate=True)"
            return Support(name, Form, (Form.OBSERVATIONS,), (RESAMPLED,))
        return Support("gj.Simulated", Form, (Form.OBSERVATIONS, Form.ROW_TERMS))


class _Simulation:
    def __init__(self, form: Simulated, signature: Signature) -> None:
        self.form, self.signature, schema = form, signature, signature.schema
        self.statistics = unjitted(form.statistics)
        self.read = self._trace_statistics()
        self.rows = schema.count_rows(self.read.columns)
        drawn = trace(
            lambda theta, data, args, key: form.simulate(theta, _shocks(key), *args),
            signature,
            _SIMULATOR,
            one_row=False,
        )
        shape, actual = self._first_shapes(drawn)
        self.single = len(shape) < len(actual)
        self.simulated_rows = form.simulations * (self.rows if self.single else shape[0])
        self.covariates = self._undrawn(drawn) if signature.paired else None

    def _of_data(self, theta: Tree, data: Tree, args: Args, key: jax.Array) -> Tree:
        return self.statistics(data)

    def _trace_statistics(self) -> Traced:
        try:
            return trace(
                self._of_data, self.signature, "statistics", one_row=not self.form.aggregate
            )
        except InputError as error:
            if "gj.Vectorized" not in str(error):
                raise
            raise InputError(
                "statistics is given one observation at a time, and failed with "
                f"{error.__cause__!r}. If it is written for a whole data set, pass aggregate=True."
            ) from error

    def _first_shapes(self, drawn: Traced) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shape of one column that the statistics read, simulated and actual."""
        schema = self.signature.schema
        shapes = {name or "data": shape for name, shape in drawn.pieces}
        wanted = {schema.names[leaf]: schema.shapes[leaf] for leaf in self.read.columns}
        if lacking := [name for name in wanted if name not in shapes]:
            if isinstance(schema.structure, tuple):
                raise InputError(
                    f"The simulator's output lacks {listing(lacking)}, which statistics reads; it "
                    f"has {listing(shapes)}. Simulate that too. To condition on the data's own "
                    "column, pass it in args and return it as it is."
                )
            return drawn.pieces[0][1], next(iter(wanted.values()))
        return next((shapes[name], shape) for name, shape in wanted.items())

    def _undrawn(self, drawn: Traced) -> Covariates | None:
        schema, graph = self.signature.schema, drawn.graph
        random = graph.descendants(graph.inputs[:2])
        found = {
            schema.index(name): var
            for (name, shape), var in zip(drawn.pieces, graph.outputs, strict=True)
            if var not in random and name in schema.names
            if shape == schema.shapes[schema.index(name)] and shape[:1] == (self.rows,)
        }
        if not found or self.simulated_rows != self.form.simulations * self.rows:
            return None
        outputs = list(found.values())
        graph = replace(graph, ops=needed_ops(graph.ops, outputs), outputs=outputs)
        return Covariates(replace(drawn, graph=graph), tuple(found))

    def _of_rows(self, data: Tree) -> jax.Array:
        return jax.vmap(lambda obs: flat_values(self.statistics(obs)))(data)

    def _data_set(self, theta: Tree, args: Args, key: jax.Array) -> Tree:
        if not self.single:
            return self.form.simulate(theta, key, *args)
        keys = jax.random.split(key, self.rows)
        return jax.vmap(lambda key: self.form.simulate(theta, key, *args))(keys)

    def _unit(self, theta: Tree, args: Args, key: jax.Array) -> jax.Array:
        """The statistics of one independent simulation."""
        if self.form.aggregate:
            return flat_values(self.statistics(self._data_set(theta, args, key)))
        drawn = self.form.simulate(theta, key, *args)
        return flat_values(self.statistics(drawn)) if self.single else self._of_rows(drawn).mean(0)

    @property
    def _units(self) -> int:
        return (
            self.simulated_rows
            if self.single and not self.form.aggregate
            else self.form.simulations
        )

    def _expected(
        self, theta: Tree, args: Args, raw: jax.Array, order: jax.Array | None = None
    ) -> jax.Array:
        """The mean over simulations: (l,), or (n, l) for paired rows."""

        def one(key: jax.Array) -> jax.Array:
            if self.covariates is None:
                return self._unit(theta, args, key)
            drawn = self._data_set(theta, args, key)
            if order is None:
                return self._of_rows(drawn)
            return flat_values(self.statistics(reordered(drawn, order)))

        return jax.vmap(one)(jax.random.split(_shocks(raw), self._units)).mean(axis=0)

    def _by_rows(self, theta: Tree, data: Tree, args: Args, key: jax.Array) -> jax.Array:
        schema = self.signature.schema
        leaves = (
            list(data.values()) if isinstance(schema.structure, tuple) else jax.tree.leaves(data)
        )
        used = [x if i in self.read.columns else jnp.zeros(self.rows) for i, x in enumerate(leaves)]
        return self._of_rows(schema.rebuild(used)) - self._expected(theta, args, key)

    def spec(self) -> MomentSpec:
        signature, names = self.signature, tuple(self.read.names("g"))
        if self.form.aggregate:
            spec = aggregate_spec(
                self._of_data, signature, "statistics", None, self.form.seed, self._expected
            )
        else:
            moments = trace(self._by_rows, signature, _SIMULATOR, one_row=False)
            cautions = of_one_row(self.read, "statistics", "Pass aggregate=True")
            spec = MomentSpec({"moments": moments}, names, self.rows, False, cautions=cautions)
        spec = replace(spec, simulated_rows=self.simulated_rows, covariates=self.covariates)
        if self.covariates is not None:
            return spec

        def unit(theta: Tree, data: Tree, args: Args, raw: jax.Array) -> jax.Array:
            return self._unit(theta, args, _shocks(raw))

        cheap = self.single and not self.form.aggregate
        # The more that is simulated, the less of S is noise, and the less closely it must be known.
        fewer = min(max(self.simulated_rows // self.rows, 1), _MOST_SAVED)
        draws = default_draws(len(names)) * (_MORE_SINGLES if cheap else 1) // fewer
        noise = Noise(self._units, draws)
        parts = spec.parts | {"unit": trace(unit, signature, _SIMULATOR, one_row=False)}
        return replace(spec, parts=parts, noise=noise)
