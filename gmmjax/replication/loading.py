"""Read a saved result."""

from dataclasses import replace

import jax

from gmmjax.base.arrays import Tree
from gmmjax.base.errors import InputError, listing
from gmmjax.inputs.parameters import Layout, as_parameters
from gmmjax.report import storage
from gmmjax.results.fit import LIKE_PARAMETERS


def load(path: storage.PathLike, like: Tree = None) -> Tree:
    """Read what ``.save(path)`` wrote. No code in the file is ever run.

    Your own pytree classes come back as ordered dicts, unless ``like`` shows the parameters'
    structure. A checkpoint comes back as a dict of the arrays finished so far.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder, "euler.npz"))
    ...     gj.load(pathlib.Path(folder, "euler.npz")).names
    ['beta', 'gamma']
    """
    result, _ = storage.read(path)
    if like is None or not hasattr(result, "params"):
        return result
    layout = Layout.of(as_parameters(like, "like"))
    if list(layout.names) != result.names:
        raise InputError(
            f"like has the parameters {listing(layout.names)}; the file has "
            f"{listing(result.names)}."
        )
    return _restructured(result, layout)


def _restructured(result: Tree, layout: Layout) -> Tree:
    def rebuild(tree: Tree) -> Tree:
        return layout.rebuild(jax.tree.leaves(tree))

    fields = vars(result)
    changes = {name: rebuild(fields[name]) for name in LIKE_PARAMETERS if name in fields}
    changes |= {
        name: _restructured(fields[name], layout) for name in ("fit", "best") if name in fields
    }
    if "minima" in fields:
        changes["minima"] = list(map(rebuild, fields["minima"]))
    return replace(result, **changes)
