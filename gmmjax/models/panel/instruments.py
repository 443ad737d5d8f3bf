"""What a panel's `instruments` asks for, checked."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gmmjax import InputError
from gmmjax.base.errors import listing, require_choice, require_count, require_flag

EQUATIONS = ("both", "difference", "levels")
LagLimits = tuple[int, int | None]
Request = LagLimits | Mapping[str, object]
Requests = Mapping[str, Request | Sequence[Request]]

_FORM = (
    'instruments must be a dict from a column to its (first, last) lags, such as {"w": (2, None)}, '
    'or to a dict of options, such as {"d": {"style": "standard"}}'
)


class Group(NamedTuple):
    """The instruments that one column gives."""

    column: str
    first: int
    last: int | None
    style: str
    equations: str
    collapse: bool

    @property
    def title(self) -> str:
        last = "" if self.last == self.first else f" to {self.last}" if self.last else " on"
        return f"{self.column}, {self.style.replace('gmm', 'GMM-style')}, lag {self.first}{last}"


def groups_of(
    requests: Requests | None,
    y: str,
    *,
    dynamic: bool,
    system: bool,
    collapse: bool,
    deviations: bool,
) -> list[Group]:
    if not isinstance(requests, Mapping | None):
        raise InputError(f"{_FORM}; got {requests!r}.")
    groups = []
    defaults: Requests = {y: (2, None)} if dynamic else {}
    for column, asked in {**defaults, **(requests or {})}.items():
        several = isinstance(asked, list | tuple) and all(
            isinstance(a, Mapping | tuple | list) for a in asked
        )
        for request in asked if several else [asked]:  # type: ignore[attr-defined]
            group = _group(column, request, collapse)
            if group.equations == "levels" and not system:
                raise InputError(
                    f"The instruments from {column!r} are for the levels. Pass system=True."
                )
            if column == y:
                _require_valid_for_outcome(group, system, deviations)
            groups.append(group)
    return groups


def barred_regressors(requests: Requests | None, regressors: Sequence[str]) -> tuple[str, ...]:
    """Those with an empty list, which says that other columns instrument them."""
    given = (requests or {}).items()
    barred = tuple(name for name, asked in given if isinstance(asked, list | tuple) and not asked)
    if others := [name for name in barred if name not in regressors]:
        raise InputError(
            f"instruments has an empty list for {listing(others)}. That keeps a regressor from "
            f"instrumenting itself, but the regressors are {listing(dict.fromkeys(regressors))}."
        )
    return barred


def _group(column: str, request: object, collapse: bool) -> Group:
    options = dict(request) if isinstance(request, Mapping) else {"lags": request}
    style, equations = str(options.pop("style", "gmm")), str(options.pop("equations", "both"))
    require_choice("style", style, ("gmm", "standard"))
    require_choice("equations", equations, EQUATIONS)
    lags = options.pop("lags", (0, 0) if style == "standard" else None)
    collapsed = options.pop("collapse", collapse)
    require_flag("collapse", collapsed)
    if options:
        raise InputError(
            f"The instruments from {column!r} have the unknown options {listing(options)}. They "
            'take "lags", "style", "equations" and "collapse".'
        )
    if not isinstance(lags, tuple | list) or len(lags) != 2:
        raise InputError(f"{_FORM}; for {column!r} the lags are {lags!r}.")
    first, last = lags
    require_count(f"The first lag of {column!r} among the instruments", first, 0)
    if last is not None or style == "standard":
        require_count(f"The last lag of {column!r} among the instruments", last, first)
    return Group(column, first, last, style, equations, bool(collapsed))


def _require_valid_for_outcome(group: Group, system: bool, deviations: bool) -> None:
    what = f"The first lag of {group.column!r} among the instruments"
    require_count(what, group.first, 1 if group.equations == "levels" else 2)
    in_levels = system and group.equations != "difference"
    if group.style == "standard" and (deviations or in_levels):
        raise InputError(
            f"{group.column!r} is the outcome. As a standard instrument its lag holds the unit "
            "effect in levels, and later errors in deviations. Use it GMM-style, or in differences "
            "only."
        )
