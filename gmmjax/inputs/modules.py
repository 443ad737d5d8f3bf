"""Equinox modules as parameters: their float arrays are estimated, and the rest is left alone."""

import sys
from collections.abc import Hashable
from dataclasses import dataclass, field

import jax
import numpy as np

from gmmjax.base.arrays import Tree, is_key, is_traced


def _is_module(node: object) -> bool:
    equinox = sys.modules.get("equinox")
    return equinox is not None and isinstance(node, equinox.Module)


def _is_float_array(leaf: object) -> bool:
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array | jax.ShapeDtypeStruct)
    return is_array and jax.dtypes.issubdtype(leaf.dtype, np.floating)  # type: ignore[attr-defined]


def _is_none(node: object) -> bool:
    return node is None


def estimated_part(tree: Tree) -> Tree:
    """The tree with None in the other fields. A module of plain numbers is estimated whole."""
    if "equinox" not in sys.modules:
        return tree

    def of_node(node: Tree) -> Tree:
        if not _is_module(node) or not any(map(_is_float_array, jax.tree.leaves(node))):
            return node
        return jax.tree.map(lambda leaf: leaf if _is_float_array(leaf) else None, node)

    return jax.tree.map(of_node, tree, is_leaf=_is_module)


def _identity(leaf: Tree) -> Hashable:
    if is_traced(leaf):
        return object()
    if isinstance(leaf, np.ndarray | jax.Array):
        array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        return array.dtype, array.shape, array.tobytes()
    return (type(leaf), leaf) if isinstance(leaf, Hashable) else id(leaf)


@dataclass(frozen=True)
class LeftAlone:
    """The fields that are not estimated, by their places among the leaves."""

    key: Hashable = ()
    leaves: dict[int, object] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, tree: Tree) -> "LeftAlone":
        if "equinox" not in sys.modules:
            return cls()
        whole, part = (jax.tree.leaves(t, is_leaf=_is_none) for t in (tree, estimated_part(tree)))
        pairs = enumerate(zip(whole, part, strict=True))
        leaves = {i: leaf for i, (leaf, kept) in pairs if kept is None and leaf is not None}
        return cls(tuple((i, _identity(leaf)) for i, leaf in leaves.items()), leaves)

    def restored(self, part: Tree) -> Tree:
        if not self.leaves:
            return part
        leaves, structure = jax.tree.flatten(part, is_leaf=_is_none)
        return jax.tree.unflatten(structure, [self.leaves.get(i, x) for i, x in enumerate(leaves)])
