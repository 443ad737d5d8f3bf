"""Keep the finished replications of a run on disk, and recognise the run again."""

import dataclasses
import hashlib
import json
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gmmjax.base.arrays import Tree, epsilon
from gmmjax.base.errors import InputError
from gmmjax.replication.engine import Machine
from gmmjax.report import storage

_RECOMPUTED = 8
# The whole file is rewritten, so wait this many times as long as the last write took.
_REST = 10


def _digest(tree: Tree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.ascontiguousarray(jax.random.key_data(leaf) if is_key else leaf)
        digest.update(f"{array.dtype.str}{array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


class Checkpoint:
    def __init__(self, path: storage.PathLike, machine: Machine) -> None:
        self.path, self.machine, self.stored, self.due = Path(path), machine, 0, 0.0
        job, record = machine.job, machine.engine.record
        run = {**(job.options or {}), **dataclasses.asdict(record.conventions)}
        self.run: dict[str, Any] = json.loads(
            json.dumps(run | {"data, start or args": _digest(job.inputs)})
        )
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise InputError(
                f"checkpoint must name a file in a folder that exists; got {self.path}."
            )

    def restore(self, results: list[np.ndarray]) -> int:
        """Fill the results from the file, if there is one, and return how many it had."""
        if not self.path.exists():
            return 0
        content, run = storage.read(self.path)
        if not isinstance(run, dict):
            raise self._foreign("it holds a saved result")
        for name, ours in self.run.items():
            if run.get(name) != ours:
                values = "" if name.startswith("data") else f" ({run.get(name)!r}, now {ours!r})"
                raise self._foreign(f"it has another {name}{values}")
        leaves = jax.tree.leaves(content)
        if [np.shape(leaf)[1:] for leaf in leaves] != [leaf.shape[1:] for leaf in results]:
            raise self._foreign("it keeps another statistic")
        self.stored = len(leaves[0])
        count = min(self.stored, len(results[0]))
        self._recompute(leaves, content, count)
        for result, leaf in zip(results, leaves, strict=True):
            result[:count] = leaf[:count]
        return count

    def _recompute(self, leaves: list[np.ndarray], content: Any, count: int) -> None:
        """Code cannot be hashed reliably, so compare what it computes."""
        succeeded = np.flatnonzero(content["status"][:count] == 0)
        pool = succeeded if len(succeeded) else np.arange(count)
        indices = np.unique(pool[np.linspace(0, len(pool) - 1, _RECOMPUTED).astype(int)])
        fresh = self.machine.run(
            indices, jax.tree.map(lambda stack: stack[indices], self.machine.job.stack)
        )
        slack = 10 * epsilon() ** 0.5
        for old, new in zip(leaves, fresh, strict=True):
            size = np.abs(np.nan_to_num(new.astype(float))).max(axis=0)
            if not np.allclose(
                old[indices], new, rtol=0, atol=slack * size + epsilon(), equal_nan=True
            ):
                raise self._foreign(
                    "its replications differ when recomputed, so the model, simulator or "
                    "statistic changed"
                )

    def _foreign(self, reason: str) -> InputError:
        return InputError(
            f"The checkpoint {self.path} belongs to another run: {reason}. It was left as it is. "
            "Use another path, or delete the file to start again."
        )

    def update(self, results: list[np.ndarray], count: int, *, force: bool = False) -> None:
        began = time.monotonic()
        if count > self.stored and (force or began >= self.due):
            record = self.machine.engine.as_record([leaf[:count] for leaf in results])
            storage.write(self.path, record.arrays, self.run)
            self.stored, self.due = count, time.monotonic() + _REST * (time.monotonic() - began)
