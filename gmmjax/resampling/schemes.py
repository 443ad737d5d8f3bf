"""The bootstrap schemes, as users name them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import ClassVar

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import InputError, require_choice, require_count, require_function
from gmmjax.base.support import Cov, Form, Need, Support

_OBSERVATIONS = Need(
    Form.OBSERVATIONS,
    "it has no observations to resample. Leave scheme out, for normal draws of the targets, or use "
    "gj.Parametric(simulate).",
)
_OTHERWISE = (
    "no draw would keep the dependence that this S allows for. Use the default scheme, if it has "
    "one, or gj.Parametric(simulate), which can also be a wild bootstrap."
)


def _resampling(name: str, draws: Cov, *needs: Need) -> Support:
    return Support(name, needs=(_OBSERVATIONS, Need(draws, _OTHERWISE), *needs))


@dataclass(frozen=True)
class Rows:
    """Draw n rows with replacement. The default under `Robust` and `Homoskedastic`.

    Examples
    --------
    >>> scheme = gj.Rows()
    """

    _support: ClassVar[Support] = _resampling("gj.Rows", Cov.ROW_DRAWS)


@dataclass(frozen=True)
class Clusters:
    """Draw G whole clusters with replacement; one drawn twice is two. The default under `Cluster`.

    ``groups`` is a key of the data. Clusters may differ in size. Those of the model's `Cluster`
    must lie within them.

    Examples
    --------
    >>> scheme = gj.Clusters("firm")
    """

    groups: Hashable
    _support: ClassVar[Support] = _resampling("gj.Clusters", Cov.CLUSTER_DRAWS)

    def __post_init__(self) -> None:
        if not isinstance(self.groups, str | int):
            raise InputError(f"Clusters takes one key of the data; got {self.groups!r}.")


@dataclass(frozen=True)
class Blocks:
    """Draw blocks of consecutive rows until there are n. The default under `HAC` and `EWC`.

    A draw has the model's own S, on the rows drawn (Gonçalves and Vogelsang 2011).

    Parameters
    ----------
    length
        The length of a block, or its mean for ``"stationary"``. By default it is the longest that
        Politis and White's (2004) rule gives for any moment; ``.block_length`` reports it.
    kind
        ``"circular"`` blocks wrap around the end of the sample, ``"moving"`` ones do not, and
        ``"stationary"`` ones wrap and have geometric lengths.

    Examples
    --------
    >>> scheme = gj.Blocks(length=8, kind="stationary")
    """

    length: int | None = None
    kind: str = "circular"
    _support: ClassVar[Support] = _resampling("gj.Blocks", Cov.ROW_DRAWS)

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, ("circular", "moving", "stationary"))
        if self.length is not None:
            require_count("length", self.length)


@dataclass(frozen=True)
class Multiplier:
    """Give each row an exponential count, of mean and variance 1; under `Cluster`, each cluster.

    No row is ever left out, which helps with rare dummies.

    Examples
    --------
    >>> scheme = gj.Multiplier()
    """

    _support: ClassVar[Support] = _resampling(
        "gj.Multiplier",
        Cov.MULTIPLIERS,
        Need(Form.ROW_TERMS, "there are no rows' moments to weight. Use the default scheme."),
    )


@dataclass(frozen=True, eq=False)
class Parametric:
    """Draw new data from ``simulate(key)``, which must simulate the model at the estimate.

    A function that requires two arguments is called as ``simulate(key, fit.params)``.

    Examples
    --------
    >>> scheme = gj.Parametric(lambda key, mean: mean + jax.random.normal(key, (100,)))
    """

    simulate: Callable[..., Tree]
    _support: ClassVar[Support] = Support("gj.Parametric")

    def __post_init__(self) -> None:
        require_function("simulate", self.simulate, "simulate(key) or simulate(key, theta)")


Scheme = Rows | Clusters | Blocks | Multiplier | Parametric
