"""What was estimated and how: keys for the code, and the words that summaries use for them."""

from dataclasses import dataclass, field, replace

import jax

from gmmjax.base.released import keys_from_wording

_METHODS = {
    "one-step": "One-step GMM",
    "two-step": "Two-step GMM",
    "iterated": "Iterated GMM",
    "cue": "Continuously updated GMM",
    "el": "Empirical likelihood",
    "et": "Exponential tilting",
}
_WEIGHTS = {
    "identity": "identity",
    "2sls": "2SLS, inv(Z'Z/n)",
    "diagonal": "the inverse variances of the targets",
    "efficient": "the inverse covariance of the targets",
    "matrix": "the given matrix",
    "function": "the given function of the data",
}
_FINAL_WEIGHTS = {
    "two-step": "inv(S) at the first step's estimate",
    "iterated": "inv(S) at the fixed point",
    "cue": "inv(S), moving with the parameters",
    "el": "inv(S), with S and D under the implied probabilities",
    "et": "inv(S), with S and D under the implied probabilities",
}
_VARIANCES = {
    "sandwich": "sandwich, with S at the estimate",
    "efficient": "inv(D' inv(S) D)/n, with S at the estimate",
    "weight": "inv(D'WD)/n",
    "windmeijer": "with Windmeijer's correction",
    "misspecified": "robust to misspecification, from each observation's influence",
}
_NOISE = {
    "factor": ", times 1 + n/{:,} for the simulations' noise",
    "measured": ", plus the measured noise of {:,} simulated observations",
    "samples": ", with the noise of {:,} simulated observations",
    "paired": ", of rows paired by their covariates with {:,} simulated ones, whose noise it holds",
}


def device_facts(device: str | None) -> list[tuple[str, str]]:
    """A summary names the device wherever there was a choice."""
    chosen = device is not None and {device, jax.default_backend()} != {"cpu"}
    return [("Device", str(device))] if chosen else []


@dataclass(frozen=True)
class Conventions:
    """The options behind a result, which it carries as static data and is saved with.

    `cov`, `solver`, `sample` and `notes` are sentences, which may be reworded. Code reads the keys.
    """

    names: tuple[str, ...]
    moment_names: tuple[str, ...]
    method: str
    weight: str
    cov: str = field(compare=False)
    vcov: str
    solver: str = field(compare=False)
    tol: float
    precision: str
    fixed: tuple[str, ...]
    small_sample: bool
    obs_weights: str | None
    rows: int | None  # before any were dropped; None for minimum distance
    simulated_rows: int | None
    noise: str = "factor"  # how S allows for simulations: a key of _NOISE
    cosine: bool = False  # whether the laws are those of EWC
    # These may follow from the data, so they do not tell one model's fits from another's.
    sample: tuple[tuple[str, str], ...] = field(default=(), compare=False)  # facts, by label
    notes: tuple[str, ...] = field(default=(), compare=False)
    cov_key: str = ""  # such as "HAC(lags=4)"
    solver_key: str = ""  # the name of its class
    resamples: int | None = None  # behind the S of aggregate moments
    chosen_bandwidth: bool = False  # whether a rule chose it from the data
    # Where it ran, such as "cpu" or "gpu". None under a transformation, and in older files.
    device: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not self.cov_key:
            vars(self).update(keys_from_wording(vars(self)))

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def by_values(self) -> bool:
        """Whether the solver used no derivatives."""
        return self.solver_key == "DerivativeFree"

    @property
    def title(self) -> str:
        if self.rows is None:
            return _METHODS[self.method].replace("GMM", "minimum distance")
        return _METHODS[self.method] + (", simulated moments" if self.simulated_rows else "")

    @property
    def overidentification(self) -> int:
        return len(self.moment_names) - len(self.names) + len(self.fixed)

    def noting(self, *notes: str) -> "Conventions":
        return replace(self, notes=tuple(dict.fromkeys((*self.notes, *notes))))

    def facts(self) -> list[tuple[str, str]]:
        known = dict(self.sample)  # a model's own account of W or S replaces ours
        weight = known.get("Weight W", _WEIGHTS[self.weight])
        if self.weight == "diagonal" and self.rows is not None:
            weight = "the inverse variances of the moments, 1/diag(S)"
        if self.method != "one-step":
            weight = f"{_FINAL_WEIGHTS[self.method]}; first step: {weight}"
        cov = known.get("Covariance S", self.cov)
        if self.simulated_rows:
            cov += _NOISE[self.noise].format(self.simulated_rows)
        scaling = "small-sample factor, t and F" if self.small_sample else "no small-sample factor"
        if self.cosine:
            factor = "" if self.method == "one-step" else "times (B + J)/(B - q) in the variance, "
            scaling = f"{factor}t and F for a fixed number B of terms"
        facts = [("Weight W", weight), ("Covariance S", cov)]
        facts.append(("Std. errors", f"{_VARIANCES[self.vcov]}; {scaling}"))
        if self.obs_weights is not None:
            facts.append(("Obs. weights", f"{self.obs_weights}, scaled to mean 1"))
        if self.fixed:
            facts.append(("Held fixed", ", ".join(self.fixed)))
        return facts + device_facts(self.device)
