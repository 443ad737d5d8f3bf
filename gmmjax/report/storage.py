"""The saved format: a ZIP of NumPy arrays with a JSON header. docs/saved-format.md specifies it."""

import contextlib
import dataclasses
import json
import math
import os
import time
import uuid
import zipfile
import zlib
from collections import OrderedDict
from collections.abc import Hashable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from gmmjax.base.arrays import Tree, is_traced
from gmmjax.base.errors import GMMError, InputError
from gmmjax.base.memory import require_memory
from gmmjax.base.released import keys_from_wording
from gmmjax.inputs.modules import estimated_part
from gmmjax.inputs.parameters import path_name

FORMAT, VERSION = "gmmjax", 3
_WAITS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # seconds
_Json = Any  # a node of the header
PathLike = str | os.PathLike[str]
_Class = TypeVar("_Class", bound=type)

# The only classes that a file can name. Their names and fields are part of the format.
_RECORDS: dict[str, type] = {}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    RuntimeError,
)


def storable(cls: _Class) -> _Class:
    _RECORDS[cls.__name__] = cls
    return cls


def _encode(node: Tree, name: str, arrays: dict[str, np.ndarray]) -> _Json:
    def child(key: Hashable, value: Tree) -> _Json:
        return _encode(value, f"{name}.{key}" if name else str(key), arrays)

    if node is None or (
        isinstance(node, str | bool | int | float) and not isinstance(node, np.generic)
    ):
        return node
    if dataclasses.is_dataclass(node) and type(node) in _RECORDS.values():
        fields = {f.name: child(f.name, getattr(node, f.name)) for f in dataclasses.fields(node)}
        return {"record": type(node).__name__, "fields": fields}
    if type(node) in (dict, OrderedDict):
        items = [[_encode_key(key), child(key, value)] for key, value in node.items()]
        return {"dict" if type(node) is dict else "ordered": items}
    if type(node) in (list, tuple):
        return {type(node).__name__: [child(i, value) for i, value in enumerate(node)]}
    if not jax.tree_util.all_leaves([node]):
        # A user's own class. The order of its leaves is that of vcov, so it must survive.
        node = estimated_part(node)
        children, _ = jax.tree_util.tree_flatten_with_path(node, is_leaf=lambda x: x is not node)
        return _encode(
            OrderedDict((path_name(path), value) for path, value in children), name, arrays
        )
    if is_traced(node):
        raise InputError("A result cannot be saved under jit, vmap or grad. Return it first.")
    name = "".join(c if c.isalnum() or c in "._" else "_" for c in name)
    while name in arrays or name == "header":
        name += "_"
    arrays[name] = np.asarray(node)
    return {"array": name}


def _encode_key(key: Hashable) -> _Json:
    if isinstance(key, tuple):
        return {"tuple": [_encode_key(part) for part in key]}
    key = key.item() if isinstance(key, np.generic) else key
    return key if isinstance(key, str | int | float) else str(key)


def _decode(node: _Json, archive: zipfile.ZipFile) -> Tree:
    if not isinstance(node, dict):
        return node
    if "record" in node:
        fields = {name: _decode(value, archive) for name, value in node["fields"].items()}
        return _RECORDS[node["record"]](**fields)
    ((kind, content),) = node.items()
    if kind == "array":
        return _read_array(archive, content)
    if kind in ("list", "tuple"):
        return {"list": list, "tuple": tuple}[kind](_decode(item, archive) for item in content)
    pairs = ((_decode(key, archive), _decode(value, archive)) for key, value in content)
    return {"dict": dict, "ordered": OrderedDict}[kind](pairs)


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        layout = np.lib.format
        old = layout.read_magic(member) == (1, 0)
        shape, _, dtype = (layout.read_array_header_1_0 if old else layout.read_array_header_2_0)(
            member
        )
        if math.prod(shape) * dtype.itemsize > archive.getinfo(f"{name}.npy").file_size:
            raise ValueError(f"{name!r} declares the shape {shape}, more than the file holds")
        member.seek(0)
        return layout.read_array(member, allow_pickle=False)


def _rename(draft: Path, path: Path) -> None:
    """On Windows a virus scanner or a backup may hold the file for a moment."""
    for wait in _WAITS:
        with contextlib.suppress(PermissionError):
            return os.replace(draft, path)
        time.sleep(wait)
    os.replace(draft, path)


def write(path: PathLike, content: Tree, run: dict[str, object] | None = None) -> None:
    """Replace the file atomically: whatever happens, it is the old one or the new one, whole."""
    arrays: dict[str, Tree] = {}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "content": _encode(content, "", arrays),
        "run": run,
    }
    arrays["header"] = np.array(json.dumps(header))
    path = Path(path)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(draft, "wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        _rename(draft, path)
    except OSError as error:
        raise GMMError(
            f"Could not write {path}: {error.strerror or error}. What was stored before is "
            "unchanged. Check that the folder exists and that the disk has room."
        ) from error
    finally:
        if draft.exists():
            draft.unlink()


def read(path: PathLike) -> tuple[Tree, dict[str, object] | None]:
    """The content, and the description of the run if the file is a checkpoint."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            require_memory(size, f"The contents of {path}", "Open it on a larger machine.")
            header = json.loads(str(_read_array(archive, "header")))
            if header["format"] != FORMAT:
                raise ValueError("another format")
            if header["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {header['version']}, newer than the version "
                    f"{VERSION} that this gmmjax reads. Upgrade gmmjax."
                )
            run = header["run"]
            if run is not None and header["version"] < 3:
                run |= keys_from_wording(run)
            return _decode(header["content"], archive), run
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, truncated or not a gmmjax file ({error}). It was left as it is. "
            "Restore it from a copy, or use another path."
        ) from error
