"""Residuals times instruments."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from gmmjax.base.arrays import Array, Tree
from gmmjax.base.errors import (
    InputError,
    listing,
    require_flag,
    require_function,
    unknown_name,
)
from gmmjax.base.support import Form, Support
from gmmjax.moments.cautions import of_one_row
from gmmjax.moments.protocol import EXACT_ROWS, MOMENT_FUNCTION, MomentForm, SampleDesign, calling
from gmmjax.moments.spec import MomentSpec, Selection
from gmmjax.moments.tracing import Signature, trace, unjitted

Keys = Hashable | Sequence[Hashable]


@dataclass(frozen=True, eq=False)
class Instrumented(MomentForm):
    """The moments ``kron(residual(theta, obs), z)``: residual by residual, the constant first.

    Knowing this structure gives the 2SLS first step, the homoskedastic S and faster sums.

    Parameters
    ----------
    residual
        ``residual(theta, obs, *args)`` for one observation: a scalar, or m values.
    instruments
        A key of the data, a list of keys, or a function of ``obs``: q values in all, so l = m·q.
        If the residuals are a dict, a dict from their names to keys gives each its own.
    constant
        Whether to put a one before the instruments.

    Examples
    --------
    >>> def pricing_error(theta, obs):
    ...     return theta["beta"] * obs["growth"] ** -theta["gamma"] * obs["ret"] - 1
    >>> euler = gj.Instrumented(pricing_error, ["growth_lag1", "ret_lag1"], constant=True)
    """

    residual: Callable[..., Tree]
    instruments: Keys | Mapping[str, Keys] | Callable[[Tree], Tree]
    constant: bool = False

    def __post_init__(self) -> None:
        require_function("residual", self.residual, "residual(theta, obs)")
        require_flag("constant", self.constant)
        if not callable(self.instruments):
            checked = self._by_residual if isinstance(self.instruments, Mapping) else self._keys
            object.__setattr__(self, "instruments", checked)

    def trace(self, signature: Signature, design: SampleDesign) -> MomentSpec:
        function = self.instruments if callable(self.instruments) else None
        wanted, keys = self._by_residual, self._keys

        def instruments(theta: Tree, obs: Tree, args: tuple[Tree, ...], key: Array) -> Tree:
            columns = [_column(obs, name, signature) for name in keys]
            given = columns if function is None else unjitted(function)(obs)
            return [1.0, given] if self.constant else [given]

        residual = trace(calling(self.residual), signature, "The residual", one_row=True)
        z = trace(instruments, signature, "The instrument function", one_row=True)
        given = [(name[3:].removeprefix("."), shape) for name, shape in z.pieces[self.constant :]]
        if function is None:
            places = (name[1:].partition("]") for name, _ in given)
            given = [
                (f"{keys[int(i)]}{rest}", p[1])
                for (i, _, rest), p in zip(places, given, strict=True)
            ]
        names = ["const"] * self.constant + replace(z, pieces=tuple(given)).names("z")
        residuals = residual.names("u")
        if len(residuals) > 1:
            names = [f"{u}:{name}" for u in residuals for name in names]
        rows = signature.schema.count_rows(sorted({*residual.columns, *z.columns}))
        spec = MomentSpec(
            {"moments": residual, "instruments": z},
            tuple(names),
            rows,
            per_row=True,
            cautions=of_one_row(residual, MOMENT_FUNCTION),
        )
        return spec if wanted is None else _by_equation(spec, wanted, keys, self.constant)

    @property
    def _by_residual(self) -> dict[str, tuple[Hashable, ...]] | None:
        given = self.instruments
        if not isinstance(given, Mapping):
            return None
        return {str(name): _checked_keys(keys, self.constant) for name, keys in given.items()}

    @property
    def _keys(self) -> tuple[Hashable, ...]:
        """Every key of the data that is an instrument, once. A function names none."""
        if (wanted := self._by_residual) is not None:
            return tuple(dict.fromkeys(key for own in wanted.values() for key in own))
        return () if callable(self.instruments) else _checked_keys(self.instruments, self.constant)

    @property
    def _support(self) -> Support:
        return Support("gj.Instrumented", Form, (*EXACT_ROWS, Form.RESIDUALS))


def _checked_keys(given: object, constant: bool) -> tuple[Hashable, ...]:
    keys = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    plain = all(isinstance(key, str | int | tuple) for key in keys)
    if not plain or isinstance(given, Mapping) or not (keys or constant):
        raise InputError(
            "instruments must be a key of the data, a list of keys, a dict from each residual's "
            "name to its keys, or a function of obs. Put an array of instruments into the data and "
            "pass its key."
        )
    return keys


def _column(obs: Tree, key: Hashable, signature: Signature) -> Tree:
    if isinstance(obs, Mapping) and key in obs:
        return obs[key]
    if isinstance(key, int) and not isinstance(obs, Mapping):
        return obs[key]
    if str(key) not in signature.schema.names:
        raise unknown_name("column", key, signature.schema.names)
    return jax.tree.leaves(obs)[signature.schema.index(key)]


def _by_equation(
    spec: MomentSpec,
    wanted: Mapping[str, Sequence[Hashable]],
    keys: tuple[Hashable, ...],
    constant: bool,
) -> MomentSpec:
    """Of the products of every residual with every instrument, those that were asked for."""
    residuals, z = (spec.parts[name].pieces for name in ("moments", "instruments"))
    names = [name for name, _ in residuals]
    if set(wanted) != set(names):
        found = listing(names) if all(name and name[0] != "[" for name in names) else "unnamed"
        raise InputError(
            f"instruments names the residuals {listing(wanted)}, and those returned are {found}. "
            "Return a dict of residuals, and give each of its keys a list of instruments."
        )
    owners = [-1] * constant + [
        int(name[4:].partition("]")[0]) for name, shape in z[constant:] for _ in np.ndindex(*shape)
    ]
    equations = [name for name, shape in residuals for _ in np.ndindex(*shape)]
    places = tuple(
        equation * len(owners) + column
        for equation, name in enumerate(equations)
        for owner in (-1, *map(keys.index, wanted[name]))
        for column in range(len(owners))
        if owners[column] == owner
    )
    if places == tuple(range(len(spec.names))):
        return spec
    chosen = tuple(spec.names[place] for place in places)
    return replace(spec, names=chosen, selection=Selection(len(equations), places))
