"""A pytree of parameters as one flat, named vector."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Array, Tree, array_module, is_traced, where, working_dtype
from gmmjax.base.errors import InputError, listing, unknown_name
from gmmjax.inputs.frames import is_pandas
from gmmjax.inputs.modules import LeftAlone, estimated_part


def path_name(path: Sequence[object]) -> str:
    """A pytree path as ``a.b[0]``."""
    name = ""
    for entry in path:
        if isinstance(entry, jax.tree_util.SequenceKey):
            name += f"[{entry.idx}]"
        else:
            name += ("." if name else "") + jax.tree_util.keystr((entry,), simple=True)
    return name


def element_names(name: str, shape: tuple[int, ...], default: str) -> list[str]:
    name = default + name if not name or name.startswith("[") else name
    return [f"{name}[{','.join(map(str, at))}]" if at else name for at in np.ndindex(*shape)]


def _is_vector(node: object) -> bool:
    if not isinstance(node, list) or not node:
        return False
    return all(
        isinstance(item, numbers.Real) or getattr(item, "shape", None) == () or _is_vector(item)
        for item in node
    )


def as_parameters(tree: Tree, what: str = "start") -> Tree:
    """The tree with float arrays for leaves. A plain list of numbers is one vector."""
    if is_pandas(tree, "Series") and all(isinstance(key, str) for key in tree.index):
        tree = tree.to_dict()

    def convert(leaf: Tree) -> Array:
        try:
            array = array_module(leaf).asarray(leaf)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind not in "biuf":
            raise InputError(f"{what} must hold real numbers; it holds {leaf!r}.")
        return array.astype(working_dtype())

    others = LeftAlone.of(tree)
    if others.leaves:
        return others.restored(jax.tree.map(convert, estimated_part(tree)))
    return jax.tree.map(convert, tree, is_leaf=_is_vector)


def _is_real(leaf: Array) -> bool:
    return bool(leaf.dtype.kind == "f")


@dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree sits in the flat vector, in the order of ``ravel_pytree``."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    others: LeftAlone

    @classmethod
    def of(cls, tree: Tree, *, batch_axes: int = 0, default: str = "theta") -> "Layout":
        paths, structure = jax.tree_util.tree_flatten_with_path(estimated_part(tree))
        shapes = tuple(np.shape(leaf)[batch_axes:] for _, leaf in paths)
        names = [
            name
            for (path, _), shape in zip(paths, shapes, strict=True)
            for name in element_names(path_name(path), shape, default)
        ]
        return cls(structure, shapes, tuple(names), LeftAlone.of(tree))

    @property
    def size(self) -> int:
        return len(self.names)

    def ravel(self, tree: Tree) -> Array:
        """The flat vector; leading batch axes are kept."""
        tree = estimated_part(tree)
        xp, parts = array_module(tree), []
        for leaf, shape in zip(jax.tree.leaves(tree), self.shapes, strict=True):
            batch = np.shape(leaf)[: np.ndim(leaf) - len(shape)]
            parts.append(xp.reshape(xp.asarray(leaf), (*batch, math.prod(shape))))
        return xp.concatenate(parts, axis=-1)

    def unravel(self, flat: Array) -> Tree:
        leaves, first = [], 0
        for shape in self.shapes:
            last = first + math.prod(shape)
            leaves.append(flat[..., first:last].reshape(flat.shape[:-1] + shape))
            first = last
        return self.rebuild(leaves)

    def rebuild(self, leaves: Sequence[Array]) -> Tree:
        tree = jax.tree.unflatten(self.structure, leaves)
        # Among flags, the other fields of a module could not be told from the parameters.
        return self.others.restored(tree) if all(map(_is_real, leaves)) else tree

    def ravel_like(self, tree: Tree, what: str, missing: float | None = None) -> np.ndarray:
        """Flatten values given for these parameters. `missing` fills what is None or left out."""
        template = self.unravel(np.zeros(self.size))
        if missing is None:
            values = as_parameters(tree, what)
        else:
            values = _complete(estimated_part(tree), estimated_part(template), missing, what)
        found = Layout.of(values)
        if (found.structure, found.shapes) != (self.structure, self.shapes):
            raise InputError(
                f"{what} must be shaped like the parameters ({listing(self.names)}); it has "
                f"{listing(found.names)}."
            )
        return np.asarray(self.ravel(values))


def flat(tree: Tree) -> Array:
    """The leaves as one vector, by NumPy unless they are traced."""
    return Layout.of(tree).ravel(tree)


def _children(node: Tree) -> tuple[dict[str, Tree], bool]:
    """The parts of a container by name, a dict's in the order written, and if they have names."""
    if is_pandas(node, "Series") and all(isinstance(key, str) for key in node.index):
        node = node.to_dict()
    if isinstance(node, dict):
        return {str(key): child for key, child in node.items()}, True
    if jax.tree_util.all_leaves([node]):
        return {}, False
    parts, _ = jax.tree_util.tree_flatten_with_path(node, is_leaf=lambda x: x is not node)
    unnamed = jax.tree_util.SequenceKey | jax.tree_util.FlattenedIndexKey
    named = not any(isinstance(path[0], unnamed) for path, _ in parts)
    return {path_name(path): child for path, child in parts}, named


def _complete(given: Tree, template: Tree, missing: float, what: str) -> Tree:
    if given is None or template is None or isinstance(given, numbers.Real):
        return jax.tree.map(lambda leaf: leaf + (missing if given is None else given), template)
    parts, named = _children(given)
    if isinstance(template, np.ndarray):
        if isinstance(given, dict):
            return as_parameters(given, what)
        values = np.array(given, dtype=object)
        values = np.where(np.equal(values, None), missing, values).astype(float)  # type: ignore[call-overload]
        return np.broadcast_to(values, template.shape) if values.ndim == 0 else values
    (children, _), structure = _children(template), _shallow_structure(template)
    if named:
        for key in parts.keys() - children.keys():
            raise unknown_name(f"parameter, in {what},", key, children)
    elif len(parts) != len(children):
        return as_parameters(given, what)
    chosen = [parts.get(name) for name in children] if named else parts.values()
    pairs = zip(chosen, children.values(), strict=True)
    return jax.tree.unflatten(structure, [_complete(a, b, missing, what) for a, b in pairs])


def _shallow_structure(node: Tree) -> PyTreeDef:
    return jax.tree.structure(node, is_leaf=lambda child: child is not node)


def require_unambiguous(given: Tree, start: Tree, what: str) -> None:
    """A list for a dict is matched to its sorted keys, which may not be the order written."""
    (parts, named), (children, _) = _children(given), _children(start)
    if not named and len(parts) != len(children):
        return
    reordered = type(start) is dict and list(start) != sorted(start)
    if not named and (reordered or (is_pandas(start) and list(children) != sorted(children))):
        if len(set(map(repr, parts.values()))) > 1:
            raise InputError(
                f"{what} lists values by position, and the parameters have names "
                f"({listing(children)}), so it is unclear which is whose. Give a dict by name."
            )
        return
    pairs = zip(
        map(parts.get, children) if named else parts.values(), children.values(), strict=True
    )
    for part, child in pairs:
        require_unambiguous(part, child, what)


def flatten_start(start: Tree, *, stacked: bool = False) -> tuple[Layout, Array]:
    """The layout of `start` and its flat values."""
    tree = as_parameters(start)
    layout = Layout.of(tree, batch_axes=stacked)
    if not layout.size:
        raise InputError('start holds no parameters. Pass, for example, {"beta": 1.0}.')
    if stacked:
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(estimated_part(tree))}
        if len(lengths) > 1 or lengths & {(), (0,)}:
            raise InputError(
                "starts must be shaped like start, with one more leading axis of the same length "
                f"on every leaf; got the shapes {jax.tree.map(np.shape, tree)}."
            )
    flat = layout.ravel(tree)
    if not is_traced(flat) and not np.isfinite(flat).all():
        finite = np.asarray(np.isfinite(flat).reshape(-1, layout.size).all(axis=0))
        bad = (name for name, ok in zip(layout.names, finite, strict=True) if not ok)
        raise InputError(f"The value given for {listing(bad)} is not finite. Give a number.")
    return layout, flat


def positions(wanted: Iterable[object], names: Sequence[str], what: str) -> list[int]:
    """The places of the wanted names. The name of an array or a subtree selects all of it."""
    found: list[int] = []
    for name in wanted:
        within = (f"{name}[", f"{name}.")
        matches = [i for i, known in enumerate(names) if known == name or known.startswith(within)]
        if not matches:
            raise unknown_name(what, name, names)
        found += [names.index(name)] if name in names else matches
    return list(dict.fromkeys(found))


def with_values(theta: Array, names: Sequence[str], given: Mapping[str, ArrayLike]) -> Array:
    """θ, (k,) or stacked, with the values of ``fixed``. True and None keep those of the start."""
    values = np.full(len(names), np.nan, theta.dtype)
    for name, value in given.items():
        if value is True or value is None:
            continue
        places, numbers = positions([name], names, "parameter"), np.ravel(value)
        sound = numbers.dtype.kind in "iuf" and np.isfinite(numbers).all()
        if not sound or len(numbers) not in (1, len(places)):
            raise InputError(
                f"fixed gives {name!r} the value {value!r}. Give finite numbers shaped like the "
                "parameter, or list the names to hold them at their start."
            )
        values[places] = numbers
    return where(np.isnan(values), theta, values)
