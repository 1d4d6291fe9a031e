"""The values of a study's rate files, which the store keeps as a zarr group of their own."""

import json
from typing import Any

from ensemble.engine.store import chunks
from ensemble.engine.store.documents import ROOT, Document
from ensemble.study.rate_files.source import RateFile
from ensemble.study.record.specification import Specification

GROUP = "rate-files"
"""The name of the group, which has a hyphen so that no variable can have it too."""

_CHUNK_VALUES = 2**19


def arrays(study: Specification) -> tuple[dict[str, Document], dict[str, bytes]]:
    """The documents of the group and of its arrays by name, and their chunks by key."""
    nodes: dict[str, Document] = {}
    files: dict[str, bytes] = {}
    for name, given in study.model.supplied.items():
        if isinstance(given, RateFile):
            documents, written = in_group(f"{GROUP}/{name}", _array(name, given))
            nodes, files = nodes | documents, files | written
    return nodes, files


def in_group(path: str, written: dict[str, Any]) -> tuple[dict[str, Document], dict[str, bytes]]:
    """The same for one array, whose files have been `written` into a dict."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": {}}
    nodes = {GROUP: group, path: json.loads(written.pop(ROOT).to_bytes())}
    return nodes, {f"{path}/{key}": content.to_bytes() for key, content in written.items()}


def _array(name: str, given: RateFile) -> dict[str, Any]:
    written: dict[str, Any] = {}
    length, depth = min(given.shape[-1], _CHUNK_VALUES), len(given.shape)
    rows = min(_CHUNK_VALUES // length, 1024)
    chunks.array_in(
        written,
        shape=given.shape,
        chunks=(rows, length)[-depth:],
        dtype="float64",
        fill_value=float("nan"),
        dimension_names=(f"{name}_row", f"{name}_index")[-depth:],
        attributes=given.table() | {"file": given.name},
    )[...] = given.values
    return written
