"""The `GMM` of a dynamic panel, which also reads long tables."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gmmjax import GMM, InputError, Robust
from gmmjax.base.arrays import Array, Tree, is_traced
from gmmjax.base.support import Annotations, Support, Weighting
from gmmjax.inputs.named import NamedVector
from gmmjax.inputs.panels import wide
from gmmjax.models.panel.design import Equations, Specification
from gmmjax.models.panel.selection import all_products, first_weight, transformed_periods


@dataclass(frozen=True, eq=False)
class Linear:
    """A unit's moments Z'y - Z'Xθ."""

    names: list[str]
    moment_names: list[str]

    def __call__(self, theta: Tree, obs: Tree) -> NamedVector:
        errors = obs["zy"] - obs["zx"] @ jnp.array([theta[name] for name in self.names])
        return NamedVector(errors, tuple(self.moment_names))


class Reader(NamedTuple):
    spec: Specification
    kept: np.ndarray
    unit: str
    time: str
    weight: Array  # that of the panel's own sample
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class PanelGMM(GMM):
    """A long table gets the panel's instruments, and a first weight of its own."""

    reader: Reader = field(kw_only=True, repr=False)

    @property
    def _has_own_weight(self) -> bool:
        """False for a variant that was given another."""
        weight, own = self.weight, self.reader.weight
        comparable = isinstance(weight, np.ndarray) and weight.shape == own.shape
        return comparable and np.allclose(np.asarray(weight), own, rtol=1e-5, atol=0)

    def _read(self, data: Tree) -> tuple[Tree, Array | None]:
        if isinstance(data, Mapping) and {"zy", "zx"} <= data.keys():
            return data, None
        spec, kept, unit, time, *_ = self.reader
        grids, cells = wide(data, unit, time, spec.columns)
        if cells.shape[1] != len(spec.labels):
            raise InputError(
                f"This table has {cells.shape[1]} periods, and the panel that the model is from "
                f"has {len(spec.labels)}. Build a DynamicPanel from a table of this shape."
            )
        if not is_traced(grids):
            complete = np.asarray(Equations(spec, grids).complete)
            used = (complete if spec.system else transformed_periods(spec, complete)).any(axis=1)
            grids = {name: grid[used] for name, grid in grids.items()}
        found = all_products(spec, grids).of(kept)
        return {"zy": found.zy, "zx": found.zx}, first_weight(
            found
        ) if self._has_own_weight else None

    def _annotations(self) -> Annotations:
        exact = len(self.reader.kept) == len(self.reader.spec.names)
        weight = (
            Support("DynamicPanel's estimated first weight", Weighting)
            if self._has_own_weight and not exact
            else None
        )
        facts = {}
        if type(self.cov) is Robust and not self.cov.center:
            facts["Covariance S"] = f"clustered by unit ({self.reader.unit}), not centred"
        if self._has_own_weight:
            facts["Weight W"] = "inv(Z'HZ/n), with H that of white noise in levels"
        return Annotations(weight, tuple(facts.items()), self.reader.notes)
