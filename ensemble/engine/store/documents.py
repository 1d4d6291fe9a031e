"""zarr's documents in a folder, whoever wrote them, and the check that they are safe to follow."""

import json
from collections.abc import Iterator
from typing import Any

from ensemble.engine.ahead import ahead
from ensemble.engine.store.folder import PRIVATE, Folder
from ensemble.errors import InputError

ROOT, SPARE = "zarr.json", f"{PRIVATE}/zarr.json"
NAMES = (ROOT, ".zmetadata", ".zgroup", ".zarray", ".zattrs")
"""The names of zarr's documents.

Those with a dot belong to its format 2, which xarray may write.
"""

Document = dict[str, Any]

_HARMLESS_CODECS = {"bytes", "transpose", "vlen-utf8", "sharding_indexed", "crc32c"}
_HARMLESS_CODECS |= {"zstd", "gzip", "zlib", "blosc", "lz4"}


def read(folder: Folder, key: str) -> Document | None:
    """A document, or None if it is missing or damaged."""
    try:
        document = json.loads(folder.get(key) or b"")
    except (ValueError, RecursionError):
        return None
    return document if isinstance(document, dict) else None


def read_all(folder: Folder, keys: list[str]) -> dict[str, Document]:
    found = zip(keys, ahead(lambda key: read(folder, key), keys, 8), strict=True)
    return {key: document for key, document in found if document is not None}


def attributes(document: Document | None) -> Document:
    found = (document or {}).get("attributes")
    return found if isinstance(found, dict) else {}


def as_xarray_sees(folder: Folder) -> dict[str, Document]:
    """The documents by key, from any consolidated metadata, or else from each array."""
    if root := read(folder, ROOT):
        keys = (
            [] if root.get("consolidated_metadata") else [f"{e}/{ROOT}" for e in folder.entries()]
        )
        return {ROOT: root} | read_all(folder, keys)
    found = read_all(folder, [".zgroup", ".zattrs", ".zmetadata"])
    if ".zgroup" in found and ".zmetadata" not in found:
        keys = [f"{entry}/{name}" for entry in folder.entries() for name in (".zarray", ".zattrs")]
        found |= read_all(folder, keys)
    return found if ".zgroup" in found else {}


def arrays(documents: dict[str, Document]) -> dict[str, Document]:
    """The documents of the arrays that are in zarr's format 3, by name."""
    consolidated = documents.get(ROOT, {}).get("consolidated_metadata")
    apart = {key.rpartition("/")[0]: document for key, document in documents.items()}
    nodes = consolidated["metadata"] if consolidated else apart
    return {name: node for name, node in nodes.items() if node.get("node_type") == "array"}


def unsafe_codecs(document: Any) -> list[str]:
    """The codecs in a document that are not known to be harmless.

    A codec is code that a store chooses, and some, such as pickle, would run anything.
    """
    return sorted(
        {name.removeprefix("numcodecs.") for name in _codecs(document)} - _HARMLESS_CODECS
    )


def require_safe(document: Any, folder: Folder) -> None:
    if unsafe := unsafe_codecs(document):
        raise InputError(f"{folder} is not opened, because it asks to run the codec '{unsafe[0]}'")


def _codecs(value: Any, is_codec: bool = False) -> Iterator[str]:
    if isinstance(value, list):
        for part in value:
            yield from _codecs(part, is_codec)
    elif isinstance(value, dict):
        if is_codec:
            yield from (str(value[key]) for key in ("name", "id") if key in value)
        is_array = "shape" in value or "chunk_shape" in value
        for key, part in value.items():
            if is_array and key in ("codecs", "index_codecs", "compressor", "filters"):
                yield from _codecs(part, True)
            elif isinstance(part, dict):
                yield from _codecs(part)
    elif is_codec and isinstance(value, str):
        yield value
