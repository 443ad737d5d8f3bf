"""Named values that are held as one vector."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import jax

from gmmjax.base.arrays import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NamedVector(Mapping[str, Array]):
    """It reads like a dict of scalars, but is traced whole, which keeps the graph small."""

    vector: Array  # (len(names),)
    names: tuple[str, ...] = field(metadata={"static": True})

    def __getitem__(self, name: str) -> Array:
        if name not in self.names:
            raise KeyError(name)
        return self.vector[..., self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)
