"""Linear discount factors, the Hansen-Jagannathan distance, and portfolio choice."""

from collections.abc import Callable

from gmmjax import GMM, Instrumented, Vectorized
from gmmjax.base.arrays import Array, Tree
from gmmjax.base.errors import require_flag
from gmmjax.inputs.expectations import Quantity, expect
from gmmjax.inputs.matrices import InverseSecondMoments
from gmmjax.models.columns import Keys, Named, NamedMoments, as_list, vector


def linear_sdf(returns: Keys, factors: Keys, *, excess: bool = False) -> NamedMoments:
    """E[m·R - 1] = 0 for gross returns R, with m = a + b'f and θ = {"a", "b"}.

    For ``excess`` returns, which leave the scale of m free: E[(1 + b'f)·R] = 0 and θ = {"b"}.
    Returns that seem to be of the other kind, or net, get a warning.

    Examples
    --------
    >>> moments = gj.models.linear_sdf(["small", "large", "bonds"], ["market"])
    """
    require_flag("excess", excess)
    quantity = Quantity.EXCESS_RETURN if excess else Quantity.GROSS_RETURN

    def moments(theta: Named, obs: Named) -> dict[str, Array]:
        discount = (1 if excess else theta["a"]) + vector(theta, "b") @ vector(obs, factors)
        payoffs = {name: expect(quantity, obs[name]) for name in as_list(returns)}
        return {name: discount * payoff - (0 if excess else 1) for name, payoff in payoffs.items()}

    return moments


def hansen_jagannathan(
    moments: Callable[..., Tree] | Instrumented | Vectorized, returns: Keys, **options: Tree
) -> GMM:
    """The one-step model with W = E[RR']⁻¹, for the pricing errors ``moments`` of these returns.

    The distance of Hansen and Jagannathan (1997) is ``sqrt(fit.criterion / fit.nobs)``: the
    largest pricing error of any payoff with second moment one. ``fit.criterion_test()``
    tests that it is zero. Named pricing errors are matched to the returns by name. ``options``,
    such as ``cov`` and ``obs_weights``, go to `GMM`.

    Examples
    --------
    >>> assets = ["small", "large", "bonds"]
    >>> model = gj.models.hansen_jagannathan(gj.models.linear_sdf(assets, ["market"]), assets)
    """

    weight = InverseSecondMoments(tuple(as_list(returns)))
    return GMM(moments, method="one-step", weight=weight, **options)


def portfolio_choice(share: str, excess_return: str) -> NamedMoments:
    """Mean-variance risk aversion λ from a risky share w whose mean is E[r] / (λ·Var r).

    θ = {"mean", "variance", "risk_aversion"}. The return's mean and variance are estimated with λ,
    so that its standard error allows for them. Both columns are fractions, and percent gets a
    warning.

    Examples
    --------
    >>> model = gj.GMM(gj.models.portfolio_choice("share", "excess"))
    >>> held = {"share": np.array([0.4, 0.5, 0.7, 0.4]), "excess": np.array([0.3, -0.1, 0.2, -0.2])}
    >>> fit = model.fit(held, {"mean": 0.1, "variance": 0.1, "risk_aversion": 1.0})
    >>> print(f"{fit.params['risk_aversion']:.3f}")
    2.353
    """

    def moments(theta: Named, obs: Named) -> dict[str, Array]:
        gap = expect(Quantity.EXCESS_FRACTION, obs[excess_return]) - theta["mean"]
        held = expect(Quantity.PORTFOLIO_SHARE, obs[share])
        # Multiplied through by λ·Var r, so that no step can cross a pole.
        demand = held * theta["risk_aversion"] * theta["variance"] - theta["mean"]
        return {"mean": gap, "variance": gap**2 - theta["variance"], "share": demand}

    return moments
