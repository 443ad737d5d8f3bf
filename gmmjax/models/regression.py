"""The textbook regressions as moments.

Their ``theta`` is a vector, the constant first and then the regressors in order, or a dict with
the keys "const" and the regressors' names.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp

from gmmjax import InputError, Instrumented
from gmmjax.base.arrays import Array, Tree
from gmmjax.inputs.expectations import Quantity, expect
from gmmjax.models.columns import Keys, Named, NamedMoments, as_list, vector


def mean_variance(x: str) -> NamedMoments:
    """The moments x - mean and (x - mean)² - variance, for θ = {"mean", "variance"}.

    Examples
    --------
    >>> model = gj.GMM(gj.models.mean_variance("x"))
    >>> model.fit({"x": np.array([1.0, 2.0, 6.0, 7.0])}, {"mean": 0.0, "variance": 1.0})
    Fit(mean=4 (1.2748), variance=6.5 (1.25), n=4)
    """

    def moments(theta: Named, obs: Named) -> dict[str, Array]:
        gap = obs[x] - theta["mean"]
        return {"mean": gap, "variance": gap**2 - theta["variance"]}

    return moments


def _single_index(
    error: Callable[[Array, Array], Array],
    y: str,
    x: Keys,
    instruments: Keys | None,
    constant: bool,
) -> Instrumented:
    names = as_list(x)

    def residual(theta: Tree, obs: Named) -> Array:
        regressors = vector(obs, names)
        if isinstance(theta, Mapping):
            theta = vector(theta, ["const"] * constant + names)
        theta = jnp.ravel(jnp.asarray(theta))
        if len(theta) != constant + len(regressors):
            raise InputError(
                f"start has {len(theta)} values, and the model has {len(regressors)} regressors"
                f"{' and a constant' * constant}. Give one value for each, or set constant=."
            )
        return error(obs[y], regressors @ theta[int(constant) :] + (theta[0] if constant else 0))

    return Instrumented(residual, names if instruments is None else as_list(instruments), constant)


def ols(y: str, x: Keys, *, constant: bool = True) -> Instrumented:
    """E[x·(y - x'θ)] = 0.

    Examples
    --------
    >>> line = {"y": np.array([1.0, 2.0, 5.0, 6.0]), "x": np.arange(4.0)}
    >>> gj.GMM(gj.models.ols("y", ["x"])).fit(line, {"const": 0.0, "x": 0.0})
    Fit(const=0.8 (0.28705), x=1.8 (0.12), n=4)
    """
    return _single_index(jnp.subtract, y, x, None, constant)


def linear_iv(y: str, x: Keys, instruments: Keys, *, constant: bool = True) -> Instrumented:
    """E[z·(y - x'θ)] = 0. List the exogenous regressors among the instruments too.

    Examples
    --------
    >>> moments = gj.models.linear_iv("wage", ["educ", "exper"], ["exper", "near_college"])
    """
    return _single_index(jnp.subtract, y, x, instruments, constant)


def logit(
    y: str, x: Keys, instruments: Keys | None = None, *, constant: bool = True
) -> Instrumented:
    """E[z·(y - 1/(1 + exp(-x'θ)))] = 0. Without instruments z = x, which is maximum likelihood.

    Examples
    --------
    >>> moments = gj.models.logit("works", ["educ", "age"])
    """

    def error(y: Array, index: Array) -> Array:
        return expect(Quantity.PROBABILITY, y) - jax.nn.sigmoid(index)

    return _single_index(error, y, x, instruments, constant)


def poisson(
    y: str,
    x: Keys,
    instruments: Keys | None = None,
    *,
    constant: bool = True,
    multiplicative: bool = False,
) -> Instrumented:
    """E[z·(y - exp(x'θ))] = 0. Without instruments z = x, which is maximum likelihood.

    With ``multiplicative``, E[z·(y·exp(-x'θ) - 1)] = 0, which holds when an omitted variable
    enters the exponent as the regressors do (Mullahy 1997).

    Examples
    --------
    >>> moments = gj.models.poisson("visits", ["insured"], ["income", "employer_size"])
    """

    def error(y: Array, index: Array) -> Array:
        return y * jnp.exp(-index) - 1 if multiplicative else y - jnp.exp(index)

    return _single_index(error, y, x, instruments, constant)
