"""All of a store but its results: zarr's documents and the coordinates, made from the layout.

The root document carries the layout and the consolidated metadata, so that replacing that one
file is what makes a store, or makes it larger.
"""

import functools
import importlib.metadata
import json
import platform
import warnings
import zlib
from typing import Any

import numpy as np

from ensemble import __version__
from ensemble.engine.store import chunks
from ensemble.engine.store.folder import PRIVATE, Folder
from ensemble.engine.store.layout import Layout
from ensemble.errors import InputError
from ensemble.study.kinds.base import LONG_NAMES
from ensemble.study.study import from_json

FORMAT_VERSION = 2
ROOT, SPARE = "zarr.json", f"{PRIVATE}/zarr.json"

Attributes = dict[str, Any]

_SWEPT_NAMES = {
    "omega": "frequency ω (real part)",
    "omega_im": "frequency ω (imaginary part)",
    "p": "rate p of hops to the right",
    "q": "rate q of hops to the left",
}


@functools.cache
def _versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "numba", "distributed", "xarray", "zarr")
    found = {name: importlib.metadata.version(name) for name in packages}
    return {"ensemble": __version__, "python": platform.python_version(), **found}


def _checksum(attributes: Attributes) -> int:
    older = attributes["older_realizations"] if attributes["format_version"] > 1 else ""
    return zlib.crc32(f"{attributes['study']}{attributes['chunks']}{older}".encode())


def attributes_for(layout: Layout, before: Attributes) -> Attributes:
    """Attributes that the user added stay, and so do the versions of earlier runs."""
    versions = json.loads(before.get("versions", "{}"))
    for name, version in _versions().items():
        versions[name] = ", ".join(
            dict.fromkeys([*versions.get(name, version).split(", "), version])
        )
    attributes = before | {
        "format_version": FORMAT_VERSION,
        "software": "ensemble",
        "kind": layout.study.kind,
        "study": layout.study._json(),
        "chunks": json.dumps(layout.chunks),
        "older_realizations": layout.older,
        "versions": json.dumps(versions),
    }
    return attributes | {"checksum": _checksum(attributes)}


def _attributes_in(folder: Folder, key: str) -> Attributes | None:
    """None unless they are ours and intact."""
    try:
        attributes = json.loads(folder.get(key) or b"")["attributes"]
        version = attributes["format_version"] if attributes["software"] == "ensemble" else None
        if version is not None and version > FORMAT_VERSION:
            raise InputError(
                f"{folder} has format version {version}, which is newer than the"
                f" {FORMAT_VERSION} that ensemble {__version__} reads; upgrade ensemble"
            )
        return attributes if version and attributes["checksum"] == _checksum(attributes) else None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError):
        return None


def read(folder: Folder) -> tuple[Layout, Attributes] | None:
    """None where a store may be made. Refuses a folder that holds anything else."""
    entries = {*folder.entries()} - {".DS_Store"}
    if not entries:
        return None
    attributes = _attributes_in(folder, ROOT) or _attributes_in(folder, SPARE)
    if attributes:
        study, is_format_1 = from_json(attributes["study"]), attributes["format_version"] == 1
        older = study.realizations if is_format_1 else attributes["older_realizations"]
        return Layout(study, json.loads(attributes["chunks"]), older, is_format_1), attributes
    if entries == {PRIVATE}:
        return None
    if PRIVATE in entries:
        raise InputError(f"both {ROOT} and its copy {SPARE} in {folder} are damaged or missing")
    raise InputError(f"{folder} is not an ensemble store, and is not empty; it was left as it is")


def require(folder: Folder) -> tuple[Layout, Attributes]:
    if found := read(folder):
        return found
    raise InputError(f"there is no store at {folder}")


def files(layout: Layout, attributes: Attributes) -> dict[str, bytes]:
    """By key, in an order that is safe to write and to stop writing at any point."""
    import zarr

    written: dict[str, Any] = {}
    root = zarr.create_group(zarr.storage.MemoryStore(written), attributes=attributes)
    spare = written[ROOT]
    _add_arrays(root, layout)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(root.store)
    ordered = sorted(written, key=lambda key: (key == ROOT, key.endswith(ROOT), key))
    return {SPARE: spare.to_bytes()} | {key: written[key].to_bytes() for key in ordered}


def _add_arrays(root: Any, layout: Layout) -> None:
    study, groups = layout.study, layout.groups
    labels = {**layout.axes, "realization": np.arange(study.realizations), **layout.labels()}
    for dim, values in labels.items():
        _add_coordinate(root, dim, dim, values)
    if groups:
        _add_coordinate(root, "group", "realization", groups.labels(labels["realization"]))
    for name, variable in layout.variables.items():
        dims = (*layout.axes, "realization", *variable.dims)
        _add_array(
            root,
            name,
            dims,
            {"coordinates": "group"} if groups else {},
            shape=tuple(len(labels[dim]) for dim in dims),
            chunks=tuple(layout.chunks[dim] for dim in dims),
            dtype=variable.dtype,
            fill_value=chunks.blank((), variable.dtype)[()],
        )


def _add_coordinate(root: Any, name: str, dim: str, values: Any) -> None:
    dtype = str if values.dtype == object else values.dtype
    size = 2**16 if dim in ("realization", "site") else 2**10
    options = {"shape": values.shape, "chunks": (size,), "config": {"write_empty_chunks": True}}
    _add_array(root, name, (dim,), {}, dtype=dtype, **options)[:] = values


def _add_array(
    root: Any, name: str, dims: tuple[str, ...], more: Attributes, **options: Any
) -> Any:
    from zarr.codecs import Crc32cCodec, ZstdCodec

    return root.create_array(
        name,
        dimension_names=dims,
        attributes={"long_name": (LONG_NAMES | _SWEPT_NAMES).get(name, name)} | more,
        compressors=[ZstdCodec(level=1), Crc32cCodec()],
        **options,
    )
