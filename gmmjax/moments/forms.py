"""The ways to state moments other than a plain function of one observation."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import InputError, require_count, require_flag, require_function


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
    constant
        Whether to put a one before the instruments.

    Examples
    --------
    >>> def pricing_error(theta, obs):
    ...     return theta["beta"] * obs["growth"] ** -theta["gamma"] * obs["ret"] - 1
    >>> euler = gj.Instrumented(pricing_error, ["growth_lag1", "ret_lag1"], constant=True)
    """

    residual: Callable[..., Tree]
    instruments: Hashable | Sequence[Hashable] | Callable[[Tree], Tree]
    constant: bool = False

    def __post_init__(self) -> None:
        require_function("residual", self.residual, "residual(theta, obs)")
        require_flag("constant", self.constant)
        keys: Tree = self.instruments
        if callable(keys):
            return
        keys = tuple(keys) if hasattr(keys, "__iter__") and not isinstance(keys, str) else (keys,)
        if not all(isinstance(key, str | int | tuple) for key in keys) or not (
            keys or self.constant
        ):
            raise InputError(
                "instruments must be a key of the data, a list of keys or a function of obs. "
                "Put an array of instruments into the data and pass its key."
            )
        object.__setattr__(self, "instruments", keys)


@dataclass(frozen=True, eq=False)
class Vectorized:
    """Moments for the whole sample at once: ``f(theta, data, *args)`` returns (n, l).

    ``f`` always sees all the data, in order, so it can look across observations. It may return
    fewer rows than it got; its rows are the observations that resampling acts on. A vector (n,)
    is one moment, and a dict of vectors or matrices names the moments.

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


@dataclass(frozen=True, eq=False)
class Simulated:
    """Simulated moments: gᵢ(θ) = statistics(obsᵢ) - the mean of the statistics in simulations.

    The shocks stay fixed while θ moves; every replication and bootstrap draw gets new ones.
    S is multiplied by 1 + n/N, for N simulated observations (Duffie and Singleton 1993), which
    holds if simulated and actual data have the same dependence.

    Parameters
    ----------
    statistics
        ``statistics(obs)`` for one observation: l values.
    simulate
        ``simulate(theta, key, *args)``, differentiable in ``theta``. It returns a data set with
        the columns that ``statistics`` reads, or one independent observation.
    simulations
        How many data sets to simulate, or how many observations for each actual one.
    seed
        The seed of the shocks in a single fit.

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

    def __post_init__(self) -> None:
        require_function("statistics", self.statistics, "statistics(obs)")
        require_function("simulate", self.simulate, "simulate(theta, key)")
        require_count("simulations", self.simulations)
        require_count("seed", self.seed, least=0)


@dataclass(frozen=True, eq=False)
class MinimumDistance:
    """Match estimated targets: ḡ(θ) = targets - predict(θ), with S their given covariance.

    The data are ``{"targets": (l,), "covariance": (l, l)}``, the covariance being that of the
    estimated targets themselves, so n counts as 1. The default method uses the efficient weight;
    ``method="one-step"`` takes ``weight="identity"``, ``"diagonal"`` or a matrix.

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


Moments = Callable[..., Tree] | Instrumented | Vectorized | Simulated | MinimumDistance
