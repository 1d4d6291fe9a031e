"""The variables that a user has added to a store, which must grow with it.

Their new cells must read as missing. Whole numbers and booleans have no value for that, so they
become floats, as they would in xarray.
"""

import json
from typing import Any

import numpy as np

from ensemble.engine.store import chunks, documents
from ensemble.engine.store.documents import ROOT, Document
from ensemble.engine.store.folder import Folder
from ensemble.engine.store.identity import identity_of
from ensemble.errors import InputError

_KEYS: Any = {"name": "v2", "separator": "."}
"""The floats get other keys than the chunks that they replace, so that one write is the switch."""
_EXACT = 2**53


def opened(folder: Folder, name: str, node: Document) -> Any:
    """An array of a store, for reading."""
    import zarr

    from ensemble.engine.store.guard import guarded

    documents.require_safe(node, folder)
    store = guarded(folder, identity_of(folder), {f"{name}/{ROOT}": node})
    return zarr.open_array(store, path=name, mode="r", zarr_format=3)


def can_pad(node: Document) -> bool:
    """Whether new cells would read as NaN, or as empty text."""
    return "NaN" in str(node.get("fill_value")) or node.get("fill_value") == ""


def can_be_floats(node: Document) -> bool:
    is_whole = str(node["data_type"]).startswith(("bool", "int", "uint"))
    is_plain = node["chunk_key_encoding"]["name"] == "default"
    return is_whole and is_plain and "_FillValue" not in node.get("attributes", {})


def as_floats(folder: Folder, name: str, node: Document) -> Document:
    """Write the chunks of an array as floats, and return the document that would use them."""
    old, written = opened(folder, name, node), dict[str, Any]()
    form = {"shape": old.shape, "chunks": old.chunks, "dtype": float, "fill_value": np.nan}
    new = chunks.array_in(written, **form, chunk_key_encoding=_KEYS)
    document = json.loads(written.pop(ROOT).to_bytes())
    for index in np.ndindex(new.cdata_shape):
        part = tuple(slice(k * n, (k + 1) * n) for k, n in zip(index, old.chunks, strict=True))
        if (abs(values := old[part].astype(float)) >= _EXACT).any():
            raise InputError(
                f"{folder} cannot grow, because your variable {name} has whole numbers that are"
                " too large to become floats; move it to another store"
            )
        new[part] = values
        for key in written.keys() - {ROOT}:
            folder.put(f"{name}/{key}", written.pop(key).to_bytes())
    attributes = {n: v for n, v in node.get("attributes", {}).items() if n != "dtype"}
    return document | {"dimension_names": node["dimension_names"], "attributes": attributes}
