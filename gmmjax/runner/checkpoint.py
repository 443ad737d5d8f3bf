"""Keep the finished replications of a run on disk, and recognise the run again."""

import dataclasses
import hashlib
import json
import time
from pathlib import Path

import jax
import numpy as np

from gmmjax.base.arrays import Tree, is_key
from gmmjax.base.errors import InputError
from gmmjax.report import storage
from gmmjax.runner.job import Arrays, Leaves
from gmmjax.runner.refits import agree_with_refits
from gmmjax.runner.runner import Runner

# The whole file is rewritten, so wait this many times as long as the last write took.
_REST = 10
# These are sentences for people, which may change. Stable keys stand beside them.
_WORDING = ("cov", "scheme", "solver", "notes", "sample")
# What a file that lacks a field meant.
_OLD_MEANING = {"noise": "factor", "cosine": False}
_CORRECTED = (
    "its replications came from a rule that has since been corrected, and cannot be mixed with new "
    "ones: {}. gj.load still opens it"
)
_DATA = "data, start or args"


def _digest(tree: Tree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.ascontiguousarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        digest.update(f"{array.dtype.str}{array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def stable_key(option: object) -> tuple[str, dict[str, object]]:
    """An option's class and its plain settings."""
    fields = dataclasses.fields(option) if dataclasses.is_dataclass(option) else ()
    values = ((field.name, getattr(option, field.name)) for field in fields)
    plain = {name: np.asarray(v).tolist() for name, v in values if np.isscalar(v)}
    return type(option).__name__, plain


class Checkpoint:
    """The file of a run's first replications, with a header that says which run it is."""

    def __init__(self, path: storage.PathLike, runner: Runner) -> None:
        self.path, self.runner, self.stored, self.due = Path(path), runner, 0, 0.0
        job, estimator = runner.job, runner.estimator
        run = {
            **job.options,
            **dataclasses.asdict(estimator.conventions),
            _DATA: _digest(job.inputs),
        }
        self.run: dict[str, object] = json.loads(json.dumps(run))
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise InputError(
                f"checkpoint must name a file in a folder that exists; got {self.path}."
            )

    def restore(self, results: Leaves) -> int:
        """Fill the results from the file, if there is one, and return how many it had."""
        if not self.path.exists():
            return 0
        content, run = storage.read(self.path)
        if not isinstance(run, dict) or not isinstance(content, dict):
            raise self._foreign("it holds a saved result")
        self._require_same(run)
        leaves = jax.tree.leaves(content)
        if [np.shape(leaf)[1:] for leaf in leaves] != [leaf.shape[1:] for leaf in results]:
            raise self._foreign("it keeps another statistic")
        self.stored = len(leaves[0])
        count = min(self.stored, len(results[0]))
        kept: Arrays = self.runner.arrays_of([leaf[:count] for leaf in leaves])
        if not agree_with_refits(self.runner, kept):
            # Only the first release, which predates the corrections, lacks this field.
            if "noise" not in run and (rule := self._corrected_rule()):
                raise self._foreign(_CORRECTED.format(rule))
            raise self._foreign(
                "its replications differ when recomputed, so the model, simulator or statistic "
                "changed"
            )
        for result, leaf in zip(results, leaves, strict=True):
            result[:count] = leaf[:count]
        return count

    def _require_same(self, run: dict[str, object]) -> None:
        run = _OLD_MEANING | run
        if "device" not in run and self.runner.job.model._annotations().computes_data:
            # Earlier releases name no device, and rounded these data otherwise. Refits must vouch.
            run[_DATA] = self.run[_DATA]
        if run.get("weight") == "identity" and self.run["weight"] == "efficient":
            # A distance once took an identity step first, which leaves no trace in its estimate.
            run["weight"] = "efficient"
        for name in ("call", "draws"):
            if run.get(name) != self.run.get(name):
                raise self._foreign(
                    f"it has another {name} ({run.get(name)!r}, now {self.run.get(name)!r})"
                )
        if run["noise"] == "factor" != self.run["noise"] and run.get("simulated_rows"):
            raise self._foreign(
                _CORRECTED.format("S holds the simulations' own noise, not a factor")
            )
        if "rule" in self.run and "rule" not in run and run.get("seed") == self.run.get("seed"):
            raise self._foreign(_CORRECTED.format(self.run["rule"]))
        for name, ours in self.run.items():
            # A file from before the stable keys has its refits to vouch for those options.
            if (
                name in (*_WORDING, "rule", "device")
                or run.get(name, ours if name.endswith(" key") else None) == ours
            ):
                continue
            option = name.removesuffix(" key")
            values = "" if name == _DATA else f" ({run.get(option)!r}, now {self.run[option]!r})"
            raise self._foreign(f"it has another {option.removesuffix('_key')}{values}")

    def _corrected_rule(self) -> object:
        """What has been corrected among the rules that this run uses, if anything."""
        estimator = self.runner.estimator
        _, cov = stable_key(estimator.cov)
        masked = estimator.spec.drop_missing or self.run["obs_weights"] is not None
        rules = {
            "lags=L sums L lags under the truncated kernel": cov.get("kernel") == "truncated"
            and "lags" in cov,
            "prewhitening allows for rows that are left out": cov.get("prewhite") and masked,
            "a weight function sees only the rows that count": estimator.weight == "function"
            and (masked or self.run["call"] == "bootstrap"),
            "a row that a missing value reaches is left out": masked and not estimator.spec.per_row,
            "errors on a bound are as if it were interior": estimator.bounds is not None
            and self.run["vcov"] == "misspecified",
            "sampling weights are rescaled in each draw": masked
            and self.run.get("recenter") is False,
        }
        return next((rule for rule, used in rules.items() if used), None)

    def _foreign(self, reason: str) -> InputError:
        return InputError(
            f"The checkpoint {self.path} belongs to another run: {reason}. It was left as it is. "
            "Use another path for this run."
        )

    def update(self, results: Leaves, count: int, *, force: bool = False) -> None:
        began = time.monotonic()
        if count > self.stored and (force or began >= self.due):
            arrays = self.runner.arrays_of([leaf[:count] for leaf in results])
            storage.write(self.path, arrays, self.run)
            self.stored, self.due = count, time.monotonic() + _REST * (time.monotonic() - began)
