"""Simulated moments as a program: the data's statistics less those of the simulations."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import InputError, listing, require_count, require_flag, require_function
from gmmjax.base.support import Form, Support
from gmmjax.graphs.graph import needed_ops
from gmmjax.moments.aggregate import (
    RESAMPLED,
    default_draws,
    reordered,
    resampled_spec,
    resampling_cautions,
)
from gmmjax.moments.cautions import of_one_row
from gmmjax.moments.covariates import CovariateTest, copies_of
from gmmjax.moments.protocol import MomentForm, SampleDesign
from gmmjax.moments.spec import Examiner, MomentSpec, SimulationNoise
from gmmjax.moments.tracing import Behaviour, MomentPart, Signature, flat_values, trace, unjitted
from gmmjax.moments.trial import Trial

Args = tuple[Tree, ...]
_SIMULATOR = "The simulator"
# Single observations are cheap, so their covariance is measured from this many times as many.
_MORE_SINGLES = 20
_MOST_SAVED = 4
_FOR_DATA_SETS = "Pass aggregate=True"


def _shocks(raw: jax.Array) -> jax.Array:
    # Folded, so that data which the user drew from the same seed share no shock with these.
    return jax.random.fold_in(jax.random.wrap_key_data(raw, impl="threefry2x32"), 2**31 - 1)


@dataclass(frozen=True, eq=False)
class Simulated(MomentForm):
    """Simulated moments: gᵢ(θ) = statistics(obsᵢ) - the mean of the statistics in simulations.

    The shocks stay fixed while θ moves; every replication and bootstrap draw gets new ones.
    For independent rows without weights, S is multiplied by 1 + n/N, for N simulated observations
    (Duffie and Singleton 1993). Otherwise the simulations' own noise is measured and added.

    A simulator may condition on the sample's covariates, in the data's order, once or in several
    copies. Each row is then compared with its own simulations, and S holds their noise already.
    One that ignores its key, because its shocks were drawn beforehand, counts as one simulation.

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
        If the statistics depend on the rows' order, as an autoregression does, S and the
        bootstrap's draws come from whole simulated samples instead.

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
        return replace(_Simulation(self, signature).spec(design), shock_seed=self.seed)

    @property
    def _support(self) -> Support:
        if self.aggregate:
            name = "gj.Simulated(aggregate=True)"
            return Support(name, Form, (Form.OBSERVATIONS,), (RESAMPLED,))
        return Support("gj.Simulated", Form, (Form.OBSERVATIONS, Form.ROW_TERMS))


class _Simulation:
    """A simulator and its statistics, for `rows` actual rows and `length` in a simulation."""

    def __init__(self, form: Simulated, signature: Signature) -> None:
        self.form, self.signature = form, signature
        self.statistics = unjitted(form.statistics)
        self.read = trace(
            self._of_data,
            signature,
            "statistics",
            one_row=not form.aggregate,
            remedy=f"{_FOR_DATA_SETS} for statistics of a whole data set",
        )
        self.rows = signature.schema.count_rows(self.read.columns)
        self.drawn = trace(
            lambda theta, data, args, key: form.simulate(theta, _shocks(key), *args),
            signature,
            _SIMULATOR,
            one_row=False,
        )
        self.outputs = self._outputs()
        self.uses_key = self._restricted([self.outputs[i] for i in self.read.columns]).uses_key
        self.single, self.length = self._size()
        if self.single and not self.uses_key:
            raise InputError(
                "The simulator returns one observation and does not use its key, so all simulated "
                "observations are the same. Draw with jax.random, since NumPy's generators run "
                "only once; or return a whole data set from shocks that were drawn beforehand."
            )
        self.simulations = form.simulations if self.uses_key else 1
        self.block = signature.behaviour.block
        unfit = signature.behaviour.ordered or bool(signature.behaviour.merged)
        self.whole_samples = unfit and self.uses_key

    def _of_data(self, theta: Tree, data: Tree, args: Args, key: jax.Array) -> Tree:
        return self.statistics(data)

    def _outputs(self) -> dict[int, int]:
        """For each leaf of the data that is simulated, its place among the simulator's outputs."""
        schema, names = self.signature.schema, [name or "data" for name, _ in self.drawn.pieces]
        places = {
            leaf: names.index(name) for leaf, name in enumerate(schema.names) if name in names
        }
        lacking = [leaf for leaf in self.read.columns if leaf not in places]
        if lacking and isinstance(schema.structure, tuple):
            raise InputError(
                f"The simulator's output lacks {listing(schema.names[i] for i in lacking)}, which "
                f"statistics reads; it has {listing(names)}. Simulate that too. To condition on "
                "the data's own column, pass it in args and return it as it is."
            )
        # A list may stand for a tuple or an array, and so have other names.
        return places | {leaf: min(leaf, len(names) - 1) for leaf in lacking}

    def _size(self) -> tuple[bool, int]:
        """Whether the simulator returns a single observation, and the rows of a data set."""
        schema = self.signature.schema
        shapes = {leaf: self.drawn.pieces[self.outputs[leaf]][1] for leaf in self.read.columns}
        singles = {len(shape) < len(schema.shapes[leaf]) for leaf, shape in shapes.items()}
        if singles == {True}:
            return True, self.rows
        if len(singles) > 1 or len({shape[0] for shape in shapes.values()}) > 1:
            found = ", ".join(f"{schema.names[leaf]!r} has {s}" for leaf, s in shapes.items())
            raise InputError(
                f"The simulated columns must have one number of rows, but {found}. Tile any "
                "covariates as often as the outcomes."
            )
        return False, next(iter(shapes.values()))[0]

    def _restricted(self, places: list[int]) -> MomentPart:
        """The simulator's trace, with only the work that these outputs need."""
        graph = self.drawn.graph
        outputs = [graph.outputs[place] for place in places]
        graph = replace(graph, ops=needed_ops(graph.ops, outputs), outputs=outputs)
        return replace(self.drawn, graph=graph)

    def _values(self, data: Tree) -> jax.Array:
        values, wanted = flat_values(self.statistics(data)), len(self.read.names("g"))
        if len(values) != wanted:
            raise InputError(
                f"statistics returns {wanted} values for the data, and {len(values)} for the "
                "simulations. Give the simulated columns the data's shapes, with the rows first: "
                "flatten several simulations into one long data set."
            )
        return values

    def _of_rows(self, data: Tree) -> jax.Array:
        return jax.vmap(self._values)(data)

    def _data_set(self, theta: Tree, args: Args, key: jax.Array) -> Tree:
        if not self.single:
            return self.form.simulate(theta, key, *args)
        keys = jax.random.split(key, self.rows)
        return jax.vmap(lambda key: self.form.simulate(theta, key, *args))(keys)

    def _unit(self, theta: Tree, args: Args, key: jax.Array) -> jax.Array:
        """The statistics of one independent simulation."""
        if self.form.aggregate:
            return self._values(self._data_set(theta, args, key))
        drawn = self.form.simulate(theta, key, *args)
        return self._values(drawn) if self.single else self._of_rows(drawn).mean(0)

    @property
    def _units(self) -> int:
        return self.simulations * (self.rows if self.single and not self.form.aggregate else 1)

    def _expected(
        self, theta: Tree, args: Args, raw: jax.Array, order: jax.Array | None = None
    ) -> jax.Array:
        """The mean over simulations: (l,), or (n, l) for paired rows."""
        block, copies = self.block, self.length // self.rows

        def one(key: jax.Array) -> jax.Array:
            if block is None or self.whole_samples:
                return self._unit(theta, args, key)
            drawn = self._data_set(theta, args, key)
            if order is None:
                grouped = self._of_rows(drawn).reshape(self.rows // block, copies, block, -1)
                return grouped.mean(axis=1).reshape(self.rows, -1)
            theirs = copies_of(order, block, copies).ravel()
            return self._values(reordered(drawn, theirs, self.signature))

        return jax.vmap(one)(jax.random.split(_shocks(raw), self._units)).mean(axis=0)

    def _by_rows(self, theta: Tree, data: Tree, args: Args, key: jax.Array) -> jax.Array:
        schema = self.signature.schema
        leaves = (
            list(data.values()) if isinstance(schema.structure, tuple) else jax.tree.leaves(data)
        )
        used = [x if i in self.read.columns else jnp.zeros(self.rows) for i, x in enumerate(leaves)]
        return self._of_rows(schema.rebuild(used)) - self._expected(theta, args, key)

    def spec(self, design: SampleDesign) -> MomentSpec:
        signature, form = self.signature, self.form
        if form.aggregate:
            spec = resampled_spec(
                self._of_data, self.read, signature, "statistics", None, form.seed, self._expected
            )
            if not self.whole_samples:
                remedy = "Draw the shocks with the key, and S comes from simulated samples. Or: "
                spec = replace(spec, cautions=resampling_cautions(signature, "statistics", remedy))
        else:
            spec = MomentSpec(
                {"moments": trace(self._by_rows, signature, _SIMULATOR, one_row=False)},
                names=tuple(self.read.names("g")),
                rows=self.rows,
                per_row=False,
                cautions=of_one_row(self.read, "statistics", _FOR_DATA_SETS, refuse=True),
            )
        spec = replace(
            spec,
            simulated_rows=self.simulations * self.length,
            cautions=spec.cautions + self._covariate_cautions(design),
            examine=self._examiner(spec.examine),
        )
        if self.block is not None and not self.whole_samples:
            return spec
        noise = self._noise(len(spec.names), design)
        if not noise.draws:
            return replace(spec, noise=noise)
        unit = trace(self._measured, signature, _SIMULATOR, one_row=False)
        return replace(spec, parts=spec.parts | {"unit": unit}, noise=noise)

    def _measured(self, theta: Tree, data: Tree, args: Args, raw: jax.Array) -> jax.Array:
        """The part "unit", whose covariance over keys is that of one independent simulation."""
        key = _shocks(raw)
        if self.whole_samples:
            return self._values(data) - self._unit(theta, args, key)
        if self.uses_key:
            return self._unit(theta, args, key)
        rows = self._of_rows(self.form.simulate(theta, key, *args))
        return rows[jax.random.randint(key, (), 0, self.length)]

    def _noise(self, moments: int, design: SampleDesign) -> SimulationNoise:
        draws, by_factor = default_draws(moments), design.independent and not design.weighted
        if self.whole_samples:
            return SimulationNoise(self._units, draws, whole_samples=True)
        if not self.uses_key and (self.form.aggregate or not design.independent):
            return SimulationNoise(1, 0, by_factor=True, drawn_before=True)
        # The more that is simulated, the less of S is noise, and the less closely it must be known.
        fewer = min(max(self.simulations * self.length // self.rows, 1), _MOST_SAVED)
        if not self.uses_key:
            return SimulationNoise(
                self.length, draws * _MORE_SINGLES // fewer, by_factor, drawn_before=True
            )
        cheap = self.single and not self.form.aggregate
        return SimulationNoise(
            self._units, draws * (_MORE_SINGLES if cheap else 1) // fewer, by_factor
        )

    def _examiner(self, of_statistics: Examiner | None) -> Examiner | None:
        """The tests of the statistics, and of the simulator if it could condition on the sample."""
        leaves = [*self.read.columns]
        length = 1 if self.single else self.length
        # Covariates that come back unread say most plainly which row is whose.
        pieces = self.drawn.pieces
        leaves += [
            leaf
            for leaf, place in self.outputs.items()
            if leaf not in leaves and pieces[place][1][:1] == (length,) and not self.single
        ]
        simulator = self._restricted([self.outputs[leaf] for leaf in leaves])
        covariates = CovariateTest(simulator, leaves, self.rows, length, self.uses_key)
        if not covariates.may_condition(len(self.signature.args_types)):
            return of_statistics
        return covariates if of_statistics is None else partial(_both, of_statistics, covariates)

    def _covariate_cautions(self, design: SampleDesign) -> tuple[str, ...]:
        behaviour, names = self.signature.behaviour, self.signature.schema.names
        shared = (
            "The simulator reads a value for each of its rows that every simulation shares. If "
            "those are shocks, S misses part of their noise: draw them with the key. If they are "
            "the sample's covariates,"
        )
        overstated = (
            "S counts the variation of the covariates, which the simulations cancel, so the "
            "standard errors are too large and J is too small."
        )
        if self.whole_samples and behaviour.shared:
            # Simulated samples hold covariates fixed as they should, paired or not.
            regressors = any(np.size(array) >= self.rows for array in self.read.constants)
            return (
                () if behaviour.unpaired or regressors else (f"{shared} put them into the data.",)
            )
        if behaviour.unpaired:
            read = listing(names[leaf] for leaf in behaviour.unpaired)
            return (
                f"The simulator reads the sample's {read}, or covariates that go with it, but its "
                f"rows cannot be paired with the data's. {overstated} Return a data set with the "
                "rows in the data's order: once, tiled or repeated.",
            )
        # One simulation of independent rows has the same noise, however its shocks were drawn.
        alone = self.simulations == 1 and design.independent and self.length % self.rows
        if behaviour.shared and self.block is None and not alone:
            return (
                f"{shared} they cannot be paired, since their number is no multiple of n or the "
                f"inputs are traced. {overstated} Pass them once, and tile them inside the "
                "simulator.",
            )
        return ()


def _both(of_statistics: Examiner, of_simulator: Examiner, trial: Trial) -> Behaviour:
    rows = of_statistics(trial)
    return of_simulator(trial)._replace(
        ordered=rows.ordered, relabelled=rows.relabelled, merged=rows.merged
    )
