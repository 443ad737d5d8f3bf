"""What files and pickles from earlier releases hold: old module paths, and words for keys."""

import importlib
import re
import sys
from collections.abc import Mapping

_MOVED = {
    "model.fit": "results.fit",
    "model.hypothesis": "results.hypothesis",
    "model.conventions": "estimators.conventions",
    "model.delta": "results.delta",
    "model.identification": "postestimation.identification",
    "model.influence": "postestimation.influence",
    "model.tilting": "postestimation.tilting",
    "moments.forms": "",  # the package itself exports them all
    "results.conventions": "estimators.conventions",
    "replication.bootstrap": "resampling.bootstrap",
    "replication.bootstrap_result": "resampling.bootstrap_result",
    "replication.schemes": "",
    "replication.confidence_result": "studies.confidence_result",
    "replication.confidence_set": "studies.confidence_set",
    "replication.multistart": "studies.multistart",
    "replication.nested_result": "studies.nested_result",
    "replication.stacks": "studies.stacks",
    "replication.studies": "studies.monte_carlo",
    "models.panel_design": "models.panel.design",
    "models.panel_instruments": "models.panel.instruments",
    "models.panel_model": "models.panel.model",
}


def keep_old_paths() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"gmmjax.{old}"] = importlib.import_module(f".{new}", "gmmjax")


# Formats 1 and 2 named the covariance and the solver in these words only. They are frozen: they
# must not follow the words of today's summaries.
_SOLVERS = {"Gauss-Newton": "GaussNewton", "optax": "Optax", "derivative-free": "DerivativeFree"}
_COVARIANCES = {
    "Robust": "heteroskedasticity-robust",
    "Cluster": "clustered by (?P<groups>.*)",
    "HAC": (
        r"HAC, (?P<kernel>\S+) kernel, (lags=(?P<lags>\d+) \(.*\)|bandwidth (?P<bandwidth>[^,]+)"
        r"|(?P<rule>\S+) bandwidth)(?P<prewhite>, VAR\(1\) prewhitening)?"
    ),
    "EWC": r"equal-weighted cosine, ((?P<terms>\d+)|0\.4 n\^\(2/3\)) terms",
    "Homoskedastic": "homoskedastic",
    "KnownOmega": "from the known covariance of the residuals, up to scale",
    "Given": "the given covariance of the targets",
}


def keys_from_wording(fields: Mapping[str, object]) -> dict[str, object]:
    """The fields that format 3 added to `Conventions`, from those of an older record or run."""
    words = str(fields["cov"])
    resamples = re.search(r", from ([\d,]+) resamples of [a-z ]+$", words)
    words = words[: resamples.start()] if resamples else words
    return {
        "cov_key": _covariance_key(words),
        "solver_key": _SOLVERS[str(fields["solver"])],
        "resamples": resamples and int(resamples[1].replace(",", "")),
        "chosen_bandwidth": bool(re.match(r"HAC, \S+ kernel, \S+ bandwidth,", words)),
    }


def was_parametric(scheme: str) -> bool:
    """Formats 1 and 2 said in this word only that a bootstrap's draws were simulated."""
    return scheme == "parametric"


def _covariance_key(words: str) -> str:
    rest = words.removesuffix(", centred").removesuffix(", not centred")
    for name, pattern in _COVARIANCES.items():
        if match := re.fullmatch(pattern, rest):
            found = {setting: text for setting, text in match.groupdict().items() if text}
            if found.pop("rule", None) == "Newey-West":
                found["bandwidth"] = "newey-west"
            if (kernel := found.pop("kernel", "Bartlett")) != "Bartlett":
                found["kernel"] = kernel.lower()
            if "prewhite" in found:
                found["prewhite"] = "True"
            if words.endswith(", not centred"):
                found["center"] = "False"
            return f"{name}({', '.join(f'{key}={found[key]}' for key in sorted(found))})"
    return words.removeprefix("the user's ")
