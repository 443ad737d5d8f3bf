"""The bootstrap schemes, as users name them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import InputError, require_choice, require_count, require_function


@dataclass(frozen=True)
class Rows:
    """Draw n rows with replacement. The default under `Robust` and `Homoskedastic`.

    Examples
    --------
    >>> scheme = gj.Rows()
    """


@dataclass(frozen=True)
class Clusters:
    """Draw G whole clusters with replacement; one drawn twice is two. The default under `Cluster`.

    ``groups`` is a key of the data. Clusters may differ in size.

    Examples
    --------
    >>> scheme = gj.Clusters("firm")
    """

    groups: Hashable

    def __post_init__(self) -> None:
        if not isinstance(self.groups, str | int):
            raise InputError(f"Clusters takes one key of the data; got {self.groups!r}.")


@dataclass(frozen=True)
class Blocks:
    """Draw blocks of consecutive rows until there are n. The default under `HAC`.

    Under `HAC`, a draw builds S from its blocks' sums.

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


@dataclass(frozen=True, eq=False)
class Parametric:
    """Draw new data from ``simulate(key)``, which must simulate the model at the estimate.

    A function that requires two arguments is called as ``simulate(key, fit.params)``.

    Examples
    --------
    >>> scheme = gj.Parametric(lambda key, mean: mean + jax.random.normal(key, (100,)))
    """

    simulate: Callable[..., Tree]

    def __post_init__(self) -> None:
        require_function("simulate", self.simulate, "simulate(key) or simulate(key, theta)")


Scheme = Rows | Clusters | Blocks | Multiplier | Parametric
