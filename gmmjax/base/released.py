"""The module paths that pickles from earlier releases name. Their classes have moved."""

import importlib
import sys

_MOVED = {
    "model.fit": "results.fit",
    "model.hypothesis": "results.hypothesis",
    "model.conventions": "estimators.conventions",
    "model.delta": "results.delta",
    "model.identification": "postestimation.identification",
    "model.influence": "postestimation.influence",
    "model.tilting": "postestimation.tilting",
    "results.conventions": "estimators.conventions",
    "replication.bootstrap": "resampling.bootstrap",
    "replication.bootstrap_result": "resampling.bootstrap_result",
    "replication.schemes": "resampling.schemes",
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
        sys.modules[f"gmmjax.{old}"] = importlib.import_module(f"gmmjax.{new}")
