"""The `GMM` of a dynamic panel, which also reads long tables."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gmmjax import GMM, InputError, Robust
from gmmjax.base.arrays import Array, Tree, array_module, is_traced
from gmmjax.base.errors import listing
from gmmjax.base.support import Annotations, Reading, Support, Weighting
from gmmjax.inputs.named import NamedVector
from gmmjax.inputs.panels import Cells, wide
from gmmjax.models.panel.design import Specification, all_instruments
from gmmjax.models.panel.equations import Grids, PanelEquations
from gmmjax.models.panel.notes import crowding
from gmmjax.models.panel.products import products_of
from gmmjax.models.panel.selection import (
    independent_instruments,
    periods_with_effects,
    units_with_equations,
)

_REBUILD = "Build a DynamicPanel from a table like this one."


@dataclass(frozen=True, eq=False)
class Linear:
    """A unit's moments Z'y - Z'Xθ, from its ``zy`` of shape (l,) and its ``zx`` of (l, k)."""

    names: list[str]
    moment_names: list[str]

    def __call__(self, theta: Mapping[str, Array], obs: Mapping[str, Array]) -> NamedVector:
        errors = obs["zy"] - obs["zx"] @ jnp.array([theta[name] for name in self.names])
        return NamedVector(errors, tuple(self.moment_names))


class Reader(NamedTuple):
    """What a model keeps of the panel that it was built from, to read other tables alike."""

    spec: Specification
    kept: np.ndarray  # (l,): places among all instruments
    unit: str
    time: str
    weight: Array  # (l, l): the first weight of the panel's own sample
    notes: tuple[str, ...]
    totals: np.ndarray | None = None  # (l,): the sums of its |zy|, by which it is recognised

    def is_own(self, zy: Array) -> bool:
        """Whether these concrete values are the panel's own, in any order of units."""
        if self.totals is None:
            return True
        totals = np.abs(np.asarray(zy, float)).sum(axis=0)
        return totals.shape == self.totals.shape and np.allclose(totals, self.totals, 1e-5, 0)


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

    @property
    def _is_exact(self) -> bool:
        return len(self.reader.kept) == len(self.reader.spec.names)

    def _read(self, data: Tree) -> Reading:
        if isinstance(data, Mapping) and {"zy", "zx"} <= data.keys():
            return Reading(data, cautions=self._of_products(data["zy"], data["zx"]))
        reader, spec = self.reader, self.reader.spec
        grids, cells = wide(data, reader.unit, reader.time, spec.columns)
        known = PanelEquations(spec, _with_stand_ins(grids, cells))
        units = self._units_of(known)
        if not units.all():
            grids = {name: grid[:, units] for name, grid in grids.items()}
        instruments = all_instruments(spec)
        chosen = [instruments[i] for i in reader.kept]
        found, traced = products_of(spec, grids, chosen), is_traced(grids)
        usable = independent_instruments(
            products_of(spec, known.grids, chosen) if traced else found
        )
        cautions = self._of_lacking([z.name for i, z in enumerate(chosen) if i not in usable])
        if tuple(cells.periods.labels) != spec.labels and (spec.dummies or not traced):
            cautions.append(_relabelled(spec, cells))
        if not traced and not reader.is_own(found.zy):
            cautions += crowding(len(chosen), units.sum()) + self._of_unused(grids, len(usable))
        weight = None
        if self._has_own_weight:
            weight = found.of(usable).first_weight
            if len(usable) < len(chosen):
                place = np.eye(len(chosen))[usable]
                weight = array_module(weight).matmul(place.T, weight) @ place
        return Reading({"zy": found.zy, "zx": found.zx}, weight, tuple(cautions))

    def _of_products(self, zy: Array, zx: Array) -> tuple[str, ...]:
        """The caution for the ``data`` of another panel, which do not carry their Z'HZ."""
        shape = len(self.reader.kept), len(self.reader.spec.names)
        if np.shape(zx)[-2:] != shape:
            raise InputError(
                f"These data are of another panel: zx has the shape {np.shape(zx)}, and this model "
                f"has {shape[0]} instruments and {shape[1]} parameters. Use that panel's model."
            )
        weighs = self._has_own_weight and self.method in ("one-step", "two-step")
        if not weighs or self._is_exact or is_traced(zy) or self.reader.is_own(zy):
            return ()
        return (
            "These data are not those of the panel that the model is from, and the first weight "
            "is still that panel's. For a weight of their own, pass the long table.",
        )

    def _units_of(self, equations: PanelEquations) -> np.ndarray:
        """Those of another table that have an equation, if its periods suit the model."""
        spec = equations.spec
        if len(equations.outcome) != len(spec.labels):
            raise InputError(
                f"This table has {len(equations.outcome)} periods, and the panel that the model is "
                f"from has {len(spec.labels)}. {_REBUILD}"
            )
        units = units_with_equations(equations)
        differing = set(spec.dummies) ^ set(periods_with_effects(equations))
        if spec.dummies and differing:
            raise InputError(
                "This table needs other time effects than the panel that the model is from: they "
                f"differ in {listing(spec.labels[t] for t in sorted(differing))}. {_REBUILD}"
            )
        return units

    def _of_lacking(self, names: list[str]) -> list[str]:
        if not names:
            return []
        said = f"In this table the model's instruments {listing(names)} are absent or repeat others"
        if self.method != "one-step":
            raise InputError(f"{said}, so S cannot be inverted. {_REBUILD}")
        return [f"{said}, so there is no J test. {_REBUILD}"]

    def _of_unused(self, grids: Grids, used: int) -> list[str]:
        spec, instruments = self.reader.spec, all_instruments(self.reader.spec)
        if len(instruments) == len(self.reader.kept):
            return []
        offered = len(independent_instruments(products_of(spec, grids, instruments)))
        said = f"This table offers {offered} instruments, and the model uses {used}. {_REBUILD}"
        return [said] if offered > used else []

    def _annotations(self) -> Annotations:
        estimated = self._has_own_weight and not self._is_exact
        facts = {}
        if self.cov == Robust(center=False):
            facts["Covariance S"] = f"clustered by unit ({self.reader.unit}), not centred"
        if self._has_own_weight:
            facts["Weight W"] = "inv(Z'HZ/n), with H that of white noise in levels"
        return Annotations(
            Support("DynamicPanel's estimated first weight", Weighting) if estimated else None,
            tuple(facts.items()),
            self.reader.notes,
            computes_data=True,
            unordered="a DynamicPanel: its rows are units, which have no order in time. To test "
            "for a break, add the regressors times a dummy for later periods, and use fit.wald.",
        )


def _with_stand_ins(grids: Grids, cells: Cells) -> Grids:
    """With arbitrary numbers for a traced column, which show where the table has rows."""
    rng, found = np.random.default_rng(0), dict(grids)
    for name in filter(lambda name: is_traced(grids[name]), grids):
        values = np.full(cells.shape[::-1], np.nan)
        values[cells.periods.places, cells.rows] = rng.normal(size=len(cells.rows))
        found[name] = values
    return found


def _relabelled(spec: Specification, cells: Cells) -> str:
    labels = cells.periods.labels
    return (
        f"This table's periods are {labels[0]} to {labels[-1]}, and the model's {spec.labels[0]} "
        f"to {spec.labels[-1]}. They are matched in order, and the moments and time effects keep "
        "the model's names."
    )
