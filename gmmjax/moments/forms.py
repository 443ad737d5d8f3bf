"""The ways to state moments other than a plain function of one observation."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import InputError, require_count, require_flag, require_function
from gmmjax.base.support import Cov, Form, Need, Support

Keys = Hashable | Sequence[Hashable]

_ROWS = (Form.OBSERVATIONS, Form.ROW_TERMS, Form.EXACT)
_RESAMPLED = Need(
    Cov.RESAMPLING,
    "its S comes from resampling the data, which takes a centred gj.Robust() for rows, a one-way "
    "gj.Cluster for clusters, or gj.HAC with Bartlett's kernel and no prewhitening for blocks.",
)


def _keys(given: Tree, constant: bool) -> tuple[Hashable, ...]:
    keys = tuple(given) if hasattr(given, "__iter__") and not isinstance(given, str) else (given,)
    plain = all(isinstance(key, str | int | tuple) for key in keys)
    if not plain or isinstance(given, Mapping) or not (keys or constant):
        raise InputError(
            "instruments must be a key of the data, a list of keys, a dict from each residual's "
            "name to its keys, or a function of obs. Put an array of instruments into the data and "
            "pass its key."
        )
    return keys


@dataclass(frozen=True, eq=False)
class Instrumented:
    """The moments ``kron(residual(theta, obs), z)``: residual by residual, the constant first.

    Knowing this structure gives the 2SLS first step, the homoskedastic S and a faster kernel.

    Parameters
    ----------
    residual
        ``residual(theta, obs, *args)`` for one observation: a scalar, or m values.
    instruments
        A key of the data, a list of keys, or a function of ``obs``: q values in all, so l = m·q.
        If the residuals are a dict, a dict from their names to keys gives each its own.
    constant
        Whether to put a one before the instruments.

    Examples
    --------
    >>> def pricing_error(theta, obs):
    ...     return theta["beta"] * obs["growth"] ** -theta["gamma"] * obs["ret"] - 1
    >>> euler = gj.Instrumented(pricing_error, ["growth_lag1", "ret_lag1"], constant=True)
    """

    residual: Callable[..., Tree]
    instruments: Keys | Mapping[str, Keys] | Callable[[Tree], Tree]
    constant: bool = False

    def __post_init__(self) -> None:
        require_function("residual", self.residual, "residual(theta, obs)")
        require_flag("constant", self.constant)
        given = self.instruments
        if isinstance(given, Mapping):
            by_name = {str(name): _keys(keys, self.constant) for name, keys in given.items()}
            object.__setattr__(self, "instruments", by_name)
        elif not callable(given):
            object.__setattr__(self, "instruments", _keys(given, self.constant))

    @property
    def _support(self) -> Support:
        return Support("gj.Instrumented", Form, (*_ROWS, Form.RESIDUALS))


@dataclass(frozen=True, eq=False)
class Vectorized:
    """Moments for the whole sample at once: ``f(theta, data, *args)`` returns (n, l).

    ``f`` always sees all the data, in order, so it can take lags. It may return
    fewer rows than it got; its rows are the observations that resampling acts on. A vector (n,)
    is one moment, and a dict of vectors or matrices names the moments. A mean or a first stage
    inside ``f`` is treated as known, and gets a warning: use `Aggregate` for those.

    Examples
    --------
    >>> def autoregression(rho, y):
    ...     error = y[2:] - rho * y[1:-1]
    ...     return jnp.column_stack([error * y[1:-1], error * y[:-2]])
    >>> moments = gj.Vectorized(autoregression)
    """

    f: Callable[..., Tree]

    def __post_init__(self) -> None:
        require_function("The argument of Vectorized", self.f, "f(theta, data)")

    @property
    def _support(self) -> Support:
        return Support("gj.Vectorized", Form, _ROWS)


@dataclass(frozen=True, eq=False)
class Aggregate:
    """The sample moments themselves: ``f(theta, data, *args)`` returns l values.

    ``f`` may do anything with the whole sample: first stages, medians, correlations. S is n times
    the covariance of its values over resampled data: rows under `Robust`, clusters of one size
    under `Cluster`, and circular blocks of the bandwidth's length under `HAC`. Make lags with
    `add_lags` beforehand, since those taken inside ``f`` break where two blocks meet.

    Parameters
    ----------
    draws
        The number of resamples: by default max(500, 20·l). A standard error has a simulation
        error of about 1/√(2·draws) of itself.
    seed
        The seed of the resamples, which stay fixed while θ moves.

    Examples
    --------
    >>> def correlation(rho, data):
    ...     return jnp.corrcoef(data["growth"], data["growth_lag1"])[0, 1] - rho
    >>> print(f"{gj.GMM(gj.Aggregate(correlation)).fit(data, 0.0).params:.3f}")
    0.296
    """

    f: Callable[..., Tree]
    _: KW_ONLY
    draws: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_function("The argument of Aggregate", self.f, "f(theta, data)")
        require_count("seed", self.seed, least=0)
        if self.draws is not None:
            require_count("draws", self.draws, least=2)

    @property
    def _support(self) -> Support:
        return Support("gj.Aggregate", Form, (Form.OBSERVATIONS,), (_RESAMPLED,))


@dataclass(frozen=True, eq=False)
class Simulated:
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

    def __post_init__(self) -> None:
        require_function("statistics", self.statistics, "statistics(obs)")
        require_function("simulate", self.simulate, "simulate(theta, key)")
        require_count("simulations", self.simulations)
        require_count("seed", self.seed, least=0)
        require_flag("aggregate", self.aggregate)

    @property
    def _support(self) -> Support:
        if self.aggregate:
            name = "gj.Simulated(aggregate=True)"
            return Support(name, Form, (Form.OBSERVATIONS,), (_RESAMPLED,))
        return Support("gj.Simulated", Form, (Form.OBSERVATIONS, Form.ROW_TERMS))


@dataclass(frozen=True, eq=False)
class MinimumDistance:
    """Match estimated targets: ḡ(θ) = targets - predict(θ), with S their given covariance.

    The data are ``{"targets": (l,), "covariance": (l, l)}``, the covariance being that of the
    estimated targets themselves, so n counts as 1. The efficient weight is used from the start;
    ``method="one-step"`` takes ``weight="identity"`` (its default), ``"diagonal"`` or a matrix.
    Labelled pandas targets are matched to their covariance, and to named predictions, by name.

    Parameters
    ----------
    predict
        ``predict(theta, *args)``: the model's l values for the targets.

    Examples
    --------
    >>> responses = gj.MinimumDistance(lambda rho: rho ** jnp.arange(1, 4))
    >>> data = {"targets": np.array([0.52, 0.24, 0.13]), "covariance": 0.001 * np.eye(3)}
    >>> print(f"{gj.GMM(responses).fit(data, 0.3).params:.3f}")
    0.505
    """

    predict: Callable[..., Tree]

    def __post_init__(self) -> None:
        require_function("predict", self.predict, "predict(theta)")

    @property
    def _support(self) -> Support:
        why = "it has no observations, and its S is the covariance that comes with the targets."
        return Support("gj.MinimumDistance", Form, (), (Need(Cov.DEFAULT, why),))


Wrapped = Instrumented | Vectorized | Aggregate | Simulated | MinimumDistance
Moments = Callable[..., Tree] | Wrapped


def support_of(moments: Moments) -> Support:
    if isinstance(moments, Wrapped):
        return moments._support
    return Support("a plain moment function", Form, _ROWS)


def is_aggregate(moments: Moments) -> bool:
    return isinstance(moments, Aggregate) or (isinstance(moments, Simulated) and moments.aggregate)
