"""The result of one estimation."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree, array_module, is_traced
from gmmjax.base.compilation import as_jax
from gmmjax.base.errors import EstimationError, InputError, listing
from gmmjax.base.jax_settings import full_precision
from gmmjax.base.linalg import (
    eigen,
    gram,
    precise_basis,
    residual_of,
    square_root,
    times,
    transposed,
)
from gmmjax.base.status import MEANING, Status
from gmmjax.estimators.conventions import Conventions
from gmmjax.inputs.parameters import flat
from gmmjax.report import storage
from gmmjax.report.tables import Sheet, Summary, data_frame, number
from gmmjax.results.delta import Delta, delta_method, wald_test
from gmmjax.results.hypothesis import Test
from gmmjax.results.intervals import Estimates

if TYPE_CHECKING:
    import pandas

# A moment whose variance at the estimate is below this share of its own is fitted exactly.
_FITTED = 1e-10
LIKE_PARAMETERS = ("params", "std_errors", "first_step", "last_iterate", "on_bound")

storage.storable(Conventions)


@storage.storable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates):
    """An estimate with its inference: a pytree of arrays that holds no data and no functions.

    Attributes
    ----------
    params, std_errors, tstats, pvalues, first_step, last_iterate, on_bound
        Shaped like ``start``. After a failure the first four are NaN, and ``first_step`` too
        unless that step succeeded; ``last_iterate`` is where the solver stopped.
    names, vcov
        The flat order of the k parameters, and their (k, k) covariance.
    criterion, j_test
        n·ḡ'Wḡ under the W that was minimised, and the test of the overidentifying restrictions.
    moments, jacobian, weight, moment_cov, nobs, moment_names
        ḡ (l,), D (l, k), W (l, l), S (l, l), n, and the names of the l moments. The columns of D
        for fixed parameters are zero.
    sensitivity
        -(D'WD)⁻¹D'W, (k, l): how the estimate moves with each moment (Andrews, Gentzkow and
        Shapiro 2017).
    status, converged, steps
        How the fit ended, as a `Status` and as a boolean, and the solver's steps in all.
    bandwidth, clusters, df
        The bandwidth of S for HAC, the number of clusters, and the degrees of freedom of t with
        ``small_sample`` or `EWC`. Each is None where it does not apply.

    Examples
    --------
    >>> fit = gj.GMM(lambda mean, x: x - mean).fit(np.array([1.0, 2.0, 6.0]), start=0.0)
    >>> fit
    Fit(theta=3 (1.2472), n=3)
    """

    params: Tree
    std_errors: Tree
    first_step: Tree
    last_iterate: Tree
    on_bound: Tree
    vcov: Array
    criterion: Array
    j_test: Test
    moments: Array
    jacobian: Array
    weight: Array
    moment_cov: Array
    sensitivity: Array
    nobs: Array
    status: Array
    steps: Array
    bandwidth: Array | None
    clusters: Array | None
    df: Array | None
    conventions: Conventions = field(metadata={"static": True})

    @property
    def _values(self) -> Tree:
        return self.params

    @property
    def names(self) -> list[str]:
        return list(self.conventions.names)

    @property
    def moment_names(self) -> list[str]:
        return list(self.conventions.moment_names)

    @property
    def converged(self) -> Array:
        return array_module(self.status).asarray(self.status) == int(Status.CONVERGED)

    def wald(self, restriction: Callable[[Tree], Tree]) -> Test:
        """Test a(θ) = 0 by a'(AVA')⁻¹a, with A = ∂a/∂θ'; with ``small_sample`` or `EWC`, by F.

        Examples
        --------
        >>> fit.wald(lambda theta: theta["gamma"] - 1)
        Wald: chi2(1) = 2.13..., p = 0.1440
        """
        require_converged(self, "A Wald test")
        found = delta_method(restriction, self.params, self.vcov, self.df, "restriction")
        return wald_test(found, self.clusters, self.conventions.cosine)

    @full_precision()
    def criterion_test(self) -> Test:
        """Test that the moments hold by n·ḡ'Wḡ itself, whose law is Σ wⱼχ²(1).

        The l - k weights are the eigenvalues of (W - WD(D'WD)⁻¹D'W)·S that are not zero. Under the
        Hansen-Jagannathan weight this is Jagannathan and Wang's (1996) test that the distance is
        zero. After efficient steps the weights are one, and it is J.

        Examples
        --------
        >>> gj.GMM(euler, method="one-step").fit(data, {"beta": 1.0, "gamma": 1.0}).criterion_test()
        Criterion: weighted chi2(1) = ...
        """
        require_converged(self, "The criterion test")
        about, excess = self.conventions, self.j_test.df
        if about.method != "one-step" or not excess:
            return replace(self.j_test, name="Criterion")
        if about.cosine:
            raise InputError(
                "criterion_test after one step cannot be combined with gj.EWC: it has no known law "
                "under that S. Use fit.j_test, or gj.HAC()."
            )
        xp = array_module(self)
        weight, jacobian, cov = map(xp.asarray, (self.weight, self.jacobian, self.moment_cov))
        whitener = square_root(weight)
        # The columns of fixed parameters are zero, and drop out of the basis.
        basis = precise_basis(times(whitener, jacobian))
        weights = eigen(gram(transposed(residual_of(times(whitener, square_root(cov).T), basis))))[
            0
        ]
        rest = residual_of(times(whitener, xp.asarray(self.moments)), basis)
        # Among jumps ḡ at one point is a little above its minimum.
        smoothed = xp.asarray(self.nobs) * (rest**2).sum() + 0 * xp.asarray(self.criterion)
        statistic = smoothed if about.by_values else self.criterion
        return as_jax(Test(statistic, excess, "Criterion", weights=weights[-excess:]))

    def delta(self, function: Callable[[Tree], Tree]) -> Delta:
        """A function f(θ) of any shape, with standard errors from FVF', F = ∂f/∂θ'.

        Examples
        --------
        >>> elasticity = fit.delta(lambda theta: 1 / theta["gamma"])
        >>> print(f"{elasticity.value:.3f} ({elasticity.std_errors:.3f})")
        1.632 (0.705)
        """
        require_converged(self, "The delta method")
        return delta_method(function, self.params, self.vcov, self.df, "function")

    @full_precision()
    def moment_table(self) -> Delta:
        """Each moment's mean at the estimate, with errors from (I - DB)S(I - DB)'/n.

        A large t shows a moment that the model misses. One that is fitted exactly has none. Under
        `DerivativeFree` the means are (I - DB)ḡ, those at the minimum of the linear model.

        Examples
        --------
        >>> fit.moment_table().names
        ('const', 'growth_lag1', 'ret_lag1')
        """
        require_converged(self, "The table of moments")
        about, excess = self.conventions, self.j_test.df
        efficient_cosine = about.cosine and about.method != "one-step"
        if efficient_cosine and excess > 1:
            raise InputError(
                "The table of moments cannot be combined with gj.EWC after efficient steps: a "
                'single moment has no known law there. Use method="one-step", or gj.HAC().'
            )
        xp = array_module(self)
        jacobian, cov = (
            xp.asarray(self.jacobian),
            xp.asarray(self.moment_cov) / xp.asarray(self.nobs),
        )
        rest = xp.eye(len(cov)) + jacobian @ xp.asarray(self.sensitivity)
        vcov = rest @ cov @ rest.T
        errors = xp.sqrt(xp.where(xp.diag(vcov) <= _FITTED * xp.diag(cov), 0, xp.diag(vcov)))
        # Among jumps no point zeroes D'Wḡ. What is left of it is no sampling error, and J omits it.
        means = rest @ xp.asarray(self.moments) if about.by_values else xp.asarray(self.moments)
        means, errors = (
            OrderedDict(zip(self.moment_names, v, strict=True)) for v in (means, errors)
        )
        df = self.df + excess if efficient_cosine and self.df is not None else self.df
        return Delta(means, errors, vcov, df, "Moments at the estimate")

    def summary(self, level: float = 0.95) -> Summary:
        """The table of estimates, with every convention used."""
        require_single(self, "summary()")
        about, status = self.conventions, Status(int(self.status))
        header, rows = self._rows(self.names, level)
        for row in rows:
            row[2:] = ["fixed", "", "", "", ""] if row[0] in about.fixed else row[2:]
        ending = f"{'converged' if self.converged else 'failed'} after {int(self.steps)} steps"
        # A panel describes its own sample, and its literature names J after Hansen.
        own = [fact for fact in about.sample if fact[0] not in dict(about.facts())]
        j_fact = ("Hansen J test" if own else "J test", self._j_fact())
        facts = [*(own or self._sample_facts()), j_fact, *about.facts()]
        if self.bandwidth is not None and about.chosen_bandwidth:
            facts.append(("Bandwidth", f"{number(self.bandwidth)} for S at the estimate"))
        if about.cosine and self.df is not None:
            terms = int(self.df) + (0 if about.method == "one-step" else self.j_test.df)
            facts.append(("Terms", f"B = {terms}; t has {int(self.df)} degrees of freedom"))
        tolerance = f"tolerance {about.tol:g} std. errors"
        facts.append(("Solver", f"{about.solver}, {ending}; {tolerance}; {about.precision}"))
        title = about.title if self.converged else f"{about.title}: NOT CONVERGED ({status.name})"
        return Summary(Sheet(title, header, rows, facts, self._notes(status)))

    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        """A pandas frame with a row for each parameter."""
        require_single(self, "to_frame()")
        return data_frame(self._columns(level), self.names)

    def save(self, path: storage.PathLike) -> None:
        """Write a file that `gmmjax.load` reads."""
        storage.write(path, self)

    def _sample_facts(self) -> list[tuple[str, str]]:
        about = self.conventions
        free = len(about.names) - len(about.fixed)
        counts = f"{len(about.moment_names)}, for {free} parameter{'s' * (free > 1)}"
        if about.rows is None:
            return [("Targets", counts)]
        size = f"{int(self.nobs):,}"
        if self.clusters is not None:
            size += f" in {int(self.clusters):,} clusters"
        if lost := about.rows - int(self.nobs):
            why = "missing values" + (" or zero weight" if about.obs_weights else "")
            size += f" ({lost:,} of {about.rows:,} rows dropped for {why})"
        return [("Observations", size), ("Moments", counts)]

    def _j_fact(self) -> str:
        if not self.converged:
            return "not available: the fit failed"
        if self.j_test.df and np.isnan(self.j_test.statistic):
            return "not available: S is singular"
        any_weight = self.j_test.df and self.conventions.method == "one-step"
        return self.j_test._result() + (
            " (the form that is valid under any W)" if any_weight else ""
        )

    def _notes(self, status: Status) -> list[str]:
        if not self.converged:
            return [
                f"There is no estimate: {MEANING[status]}. Fit with throw=True for the details."
            ]
        notes = list(self.conventions.notes)
        if self.conventions.by_values:
            notes.append(
                "Converged means that a linear model of the moments, fitted within a standard "
                f"error of the estimate, has its minimum within {self.conventions.tol:g} standard "
                "errors of it. Another start may move the estimate by some tenths of one. D is the "
                "slope over 3.5 to 4 standard errors, or as far as the moments are defined and "
                "close to linear. Where they curve, it means that no lower value was found nearby."
            )
        if bound := [name for name, on in zip(self.names, flat(self.on_bound), strict=True) if on]:
            notes.append(
                f"On a bound: {listing(bound)}. The estimate is then not asymptotically normal, "
                "so the standard errors, intervals and J test, computed as if it were interior, "
                "do not hold. To infer given the bound, fix the parameter there; s_test stays "
                "valid."
            )
        if self.conventions.method == "one-step" and self.conventions.vcov == "weight":
            notes.append("These standard errors hold only if W = inv(S).")
        return notes

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.status, "shape", None) != () or np.ndim(self.vcov) != 2:
            return f"Fit(params={self.params!r}, status={self.status!r})"
        if not self.converged:
            return f"Fit(failed: {Status(int(self.status)).name})"
        cells = zip(self.names, flat(self.params), flat(self.std_errors), strict=True)
        shown = [f"{name}={number(value, 7)} ({number(error)})" for name, value, error in cells]
        shown = shown if len(shown) <= 6 else [*shown[:5], "..."]
        test = [f"J={number(self.j_test.statistic)}"] if self.j_test.df else []
        return f"Fit({', '.join([*shown, *test])}, n={int(self.nobs)})"


def require_single(fit: Fit, what: str) -> None:
    if not isinstance(fit, Fit):
        raise InputError(
            f"{what} needs the Fit that model.fit returns; got a {type(fit).__name__}."
        )
    if np.ndim(fit.status):
        raise InputError(
            f"{what} needs one fit, and this is a batch. Take one with "
            "jax.tree.map(lambda x: x[i], fits), or call it inside vmap."
        )


def require_converged(fit: Fit, what: str) -> None:
    require_single(fit, what)
    if not is_traced(fit.status) and not fit.converged:
        status = Status(int(fit.status))
        raise FailedFitError(
            f"{what} needs a converged fit, and this one failed ({status.name}): "
            f"{MEANING[status]}. Fit with throw=True for the details.",
            fit,
        )


class FailedFitError(EstimationError, InputError):
    """A failed fit passed as an argument is both."""
