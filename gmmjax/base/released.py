"""The module paths that pickles from the first release name. Their classes have moved."""

import importlib
import sys

_MOVED = {
    "model.fit": "results.fit",
    "model.hypothesis": "results.hypothesis",
    "model.conventions": "results.conventions",
    "model.delta": "results.delta",
    "model.identification": "postestimation.identification",
    "model.influence": "postestimation.influence",
    "model.tilting": "postestimation.tilting",
}


def keep_old_paths() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"gmmjax.{old}"] = importlib.import_module(f"gmmjax.{new}")
