"""Which options are refused together. Every other combination must be accepted, and be right.

The names are those of `tests.options`. To refuse or to allow a pair, change `REFUSALS`, and paste
what `python -m tests.refusals` prints over the table in docs/limits.md.
"""

import re
from typing import NamedTuple

from tests.options import AXES, DEFAULTS, name_of


class Refusal(NamedTuple):
    """Each of `these` is refused with each of `those`."""

    these: list[str]
    those: list[str]
    # Each condition is a list of options, and it holds if one of them is chosen.
    when: tuple[list[str], ...] = ()
    unless: tuple[list[str], ...] = ()
    # The manual's words for a condition on the data, which holds in `tests.options`.
    if_data: str = ""

    def applies(self, case):
        def hold(*conditions):
            return all(set(options) & set(case.values()) for options in conditions)

        return hold(self.these, self.those, *self.when) and not (self.unless and hold(*self.unless))


def all_but(axis, *allowed):
    return [option for option in AXES[axis] if option not in allowed]


def variants(name):
    return [option for axis in AXES.values() for option in axis if name_of(option) == name]


AGGREGATES = ["gj.Aggregate", "gj.Simulated(aggregate=True)"]
FULL_OMEGA, TWO_WAY = "gj.KnownOmega with a full omega", "a two-way gj.Cluster"
STRUCTURED = ["gj.Homoskedastic", "gj.KnownOmega", FULL_OMEGA]
HAC, ROBUST = ["gj.HAC", "gj.HAC (prewhitened)"], ["gj.Robust()", "gj.Robust(center=False)"]
POOLED, WITHIN = "gj.HAC(time=)", "gj.HAC(time=, by=)"
ONE_STEP, TILTED = 'method="one-step"', ['method="el"', 'method="et"']
MISSPECIFIED, WINDMEIJER = 'vcov="misspecified"', 'vcov="windmeijer"'
SLOPE_TESTS = ["the K test", "the CLR test", "The Distance test", "The LM test", "The C test"]
RESAMPLING = ["gj.Rows", "gj.Clusters", "gj.Blocks", "gj.Multiplier"]
STABILITY, INFLUENCE, DROP = "gj.stability_test", "gj.influence", 'missing="drop"'

REFUSALS = [
    # Forms
    Refusal([*STRUCTURED, 'weight="2sls"'], all_but("form", *variants("gj.Instrumented"))),
    Refusal(AGGREGATES, all_but("cov", "gj.Robust()", "gj.HAC", "gj.Cluster")),
    Refusal(AGGREGATES, ["obs_weights", "gj.Multiplier", STABILITY, INFLUENCE]),
    Refusal(["gj.Simulated(aggregate=True)"], [DROP], if_data="its simulator reads covariates"),
    Refusal(["gj.MinimumDistance"], all_but("cov", "gj.Robust()")),
    Refusal(
        ["gj.MinimumDistance"],
        ["obs_weights", DROP, "small_sample", *RESAMPLING, STABILITY, INFLUENCE],
    ),
    Refusal(
        ['weight="diagonal"'],
        all_but("form", "gj.MinimumDistance"),
        if_data="its centred S moves with θ",
    ),
    # Covariances
    Refusal(HAC, ["gj.Clusters"]),
    Refusal([POOLED], ["gj.Rows", "gj.Clusters", "gj.Multiplier", STABILITY]),
    Refusal([WITHIN], ["gj.Rows", "gj.Blocks", STABILITY]),
    Refusal(["gj.EWC"], ["gj.Simulated", WINDMEIJER, "small_sample", *SLOPE_TESTS, STABILITY]),
    Refusal(["gj.EWC"], ["gj.Clusters", "gj.Multiplier"]),
    Refusal(["gj.EWC"], ["criterion_test"], when=([ONE_STEP],)),
    Refusal(["gj.Cluster", TWO_WAY], ["gj.Rows", "gj.Blocks", STABILITY]),
    Refusal([TWO_WAY], ["gj.Multiplier"]),
    Refusal([TWO_WAY], ["gj.Clusters"], if_data="that would split a cluster of either way"),
    Refusal([FULL_OMEGA], ["obs_weights", DROP, *RESAMPLING, STABILITY, INFLUENCE]),
    Refusal(["your own cov"], [DROP]),
    # Methods and variances
    Refusal(TILTED, all_but("cov", *ROBUST)),
    Refusal([*TILTED, MISSPECIFIED], ["gj.Simulated", *AGGREGATES, "gj.MinimumDistance"]),
    Refusal(['vcov="efficient"'], [ONE_STEP]),
    Refusal([WINDMEIJER], all_but("method", 'method="two-step"')),
    Refusal([MISSPECIFIED], all_but("cov", *ROBUST, *HAC, POOLED, WITHIN, "gj.Cluster")),
    Refusal(
        [MISSPECIFIED], [*HAC, POOLED, WITHIN], unless=([ONE_STEP], variants("a fixed weight"))
    ),
    Refusal([MISSPECIFIED], ["a weight function"], when=(['method="two-step"', ONE_STEP],)),
    # Solvers
    Refusal(
        ["gj.DerivativeFree"],
        ['method="cue"', *TILTED, WINDMEIJER, MISSPECIFIED, *SLOPE_TESTS, INFLUENCE],
    ),
]


def is_refused(choice):
    return any(refusal.applies(DEFAULTS | choice) for refusal in REFUSALS)


def _spelled(option):
    if test := re.fullmatch(r"[Tt]he (\w+) test", option):
        return f"`{test[1].lower()}_test`"
    code = r'gj\.\w+(?:\([^)]*\))?|\w+="\S+"|\w+_\w+'
    return re.sub(code, lambda found: f"`{found[0].removeprefix('gj.')}`", option)


def _listed(options, joint=", "):
    """In the manual's words. A variant is left out when its plain option is there too."""
    for axis, noun in {"form": "form", "cov": "covariance", "method": "method"}.items():
        others = all_but(axis, *options)
        if set(options) <= set(AXES[axis]) and len(others) < len(options):
            return f"every {noun} but {_listed(others)}"
    plain = (o for o in options if o == name_of(o) or name_of(o) not in options)
    return joint.join(map(_spelled, plain))


def manual_table():
    rows = ["| Each of these | Is refused with each of these |", "| --- | --- |"]
    for these, those, when, unless, if_data in REFUSALS:
        cell = _listed(those) + (f", if {if_data}" if if_data else "")
        for word, conditions in {"under": when, "except under": unless}.items():
            if conditions:
                cell += f", {word} {' with '.join(_listed(c, ' or ') for c in conditions)}"
        rows.append(f"| {_listed(these)} | {cell} |")
    return "\n".join(rows)


if __name__ == "__main__":
    print(manual_table())
