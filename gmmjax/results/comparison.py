"""Several fits side by side."""

from collections.abc import Mapping

from gmmjax.base.errors import InputError
from gmmjax.inputs.parameters import flat
from gmmjax.report.tables import Sheet, Summary, beside_error, fixed, probability
from gmmjax.results.fit import Fit, require_single


def compare(fits: Mapping[str, Fit]) -> Summary:
    """A column for each named fit: estimates over their standard errors, then n and J.

    Examples
    --------
    >>> print(gj.compare({"HAC": fit}).splitlines()[4].split())
    ['beta', '1.00097']
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError('compare takes a dict of fits by name, such as {"two-step": fit}.')
    for fit in fits.values():
        require_single(fit, "gj.compare")
    columns = [_cells(fit) for fit in fits.values()]
    rows = []
    for name in dict.fromkeys(name for column in columns for name in column):
        value, error = zip(*(column.get(name, ("", "")) for column in columns), strict=True)
        rows += [[name, *value], ["", *error]]
    tests = [fit.j_test for fit in fits.values()]
    rows += [
        [
            "Observations",
            *(f"{int(fit.nobs):,}" if fit.conventions.rows else "" for fit in fits.values()),
        ],
        ["J", *(fixed(test.statistic, 3) if test.df else "n/a" for test in tests)],
        ["Degrees of freedom", *(str(test.df) for test in tests)],
        ["p-value of J", *(probability(test.pvalue) for test in tests)],
    ]
    facts = [(str(label), _describe(fit)) for label, fit in fits.items()]
    return Summary(
        Sheet("Estimates, with standard errors below", ["", *map(str, fits)], rows, facts)
    )


def _cells(fit: Fit) -> dict[str, tuple[str, str]]:
    cells = {}
    for name, value, error in zip(fit.names, flat(fit.params), flat(fit.std_errors), strict=True):
        shown, below = beside_error([value, error], error, digits=3)
        cells[name] = shown, f"({'fixed' if name in fit.conventions.fixed else below})"
    return cells


def _describe(fit: Fit) -> str:
    about = fit.conventions
    if not fit.converged:
        return f"{about.title}: NOT CONVERGED"
    bound = "; ON A BOUND, where these errors do not hold" if flat(fit.on_bound).any() else ""
    noted = "; SEE THE NOTES in its summary" if about.notes else ""
    scaled = " with a small-sample factor" if about.small_sample else ""
    return (
        f"{about.title}; S: {dict(about.sample).get('Covariance S', about.cov)}; {about.vcov} "
        f"errors{scaled}{bound}{noted}"
    )
