"""What a panel's summary says of its assumptions, and of what it left out."""

import numpy as np

from gmmjax.base.errors import listing
from gmmjax.inputs.lags import shifted_name
from gmmjax.inputs.periods import Periods
from gmmjax.models.panel.design import Style, all_instruments
from gmmjax.models.panel.equations import PanelEquations
from gmmjax.models.panel.selection import UsablePanel, unchanging_terms


def assumptions(equations: PanelEquations) -> list[str]:
    spec = equations.spec
    if not spec.system:
        return []
    own = [shifted_name(*term) for term in spec.exogenous if spec.exogenous_in != "difference"]
    standard = [
        g.column for g in spec.groups if g.style == "standard" and g.equations != "difference"
    ]
    note = (
        "System GMM assumes that the changes of the GMM-style instruments are uncorrelated with "
        "the unit effect; difference_in_hansen tests that."
    )
    if own or standard:
        note += (
            f" Here {listing([*own, *standard])} must be uncorrelated with the unit effect too, as "
            "instruments in levels. If not, the estimates are biased, and J may not notice."
        )
    unchanging = [spec.names[i] for i in unchanging_terms(equations) if spec.names[i] in own]
    if len(own) > len(unchanging):
        note += ' Pass exogenous_in="difference" to drop that assumption for the regressors.'
    if unchanging:
        note += (
            f" What never changes within a unit ({listing(unchanging)}) needs it, or else another "
            "standard instrument in levels."
        )
    return [note]


def shared_dates(time: str, periods: Periods) -> list[str]:
    if periods.shared is None:
        return []
    fullest = np.bincount(periods.of_values).argmax()
    dates = [str(date)[:10] for date in periods.values[periods.of_values == fullest]]
    return [
        f"Units have their own dates in {time!r}. Those from {dates[0]} to {dates[-1]} count as "
        f"the period {periods.labels[fullest]}, and so on. For other periods, pass their numbers."
    ]


def cautions(found: UsablePanel, equations: PanelEquations) -> list[str]:
    spec, instruments = found.spec, all_instruments(found.spec)
    left_out = {*found.redundant, *found.thin}
    giving = {instruments[i].group for i in found.kept}
    giving |= {z.group for z in instruments if z.name in left_out}
    said = {
        "These periods have too few units for a time effect, and their equations are left out": [
            spec.labels[t] for t in spec.left_out
        ],
        "These give no instrument, since no unit has such a lag, or since differencing removes a "
        "column that never changes within a unit": [
            group.title for group in spec.groups if group.title not in giving
        ],
        "These instruments repeat others and are left out": found.redundant,
        "Too few units have these instruments for S to be inverted, so they are left out": (
            found.thin
        ),
    }
    listed = [f"{text}: {listing(names, most=30)}." for text, names in said.items() if names]
    size = len(found.kept) + len(found.redundant)
    return listed + _lacking_levels(found, equations) + crowding(size, found.units.sum())


def _lacking_levels(found: UsablePanel, equations: PanelEquations) -> list[str]:
    """Only a standard instrument in levels can stand for what never changes within a unit."""
    spec, instruments = found.spec, all_instruments(found.spec)
    in_levels = [
        (z.column, z.lag)
        for z in map(instruments.__getitem__, found.kept)
        if z.style is Style.STANDARD and z.equations != "difference"
    ]
    unchanging = [spec.terms[i] for i in unchanging_terms(equations)]
    lacking = [shifted_name(*term) for term in unchanging if term not in in_levels]
    spare = [term for term in in_levels if term not in (*spec.exogenous, *unchanging)]
    if len(lacking) <= len(spare):
        return []
    return [
        f"{listing(lacking)} never changes within a unit, and has no standard instrument in "
        "levels. The changes that instrument the levels are assumed unrelated to the unit effect, "
        "so they are unlikely to identify its coefficient. Drop it, or give it or another column "
        'that is uncorrelated with the unit effect the instruments {"style": "standard", '
        '"equations": "levels"}.'
    ]


def crowding(instruments: int, units: int) -> list[str]:
    if instruments <= units:
        return []
    return [
        f"The {instruments} instruments outnumber the {units} units, so S is singular and the "
        "estimate overfits. Limit the lags with instruments=, or use collapse=True."
    ]
