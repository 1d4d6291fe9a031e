"""What zarr reads through: a fixed set of documents, and chunks that are checked as they come.

zarr takes a missing chunk for one that was never written. So a lazy Dataset would turn to NaN
if its store were moved, or into another study if the name were used again.
"""

import asyncio
import json
import re
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

from zarr.storage import MemoryStore

from ensemble.engine.store import chunks, documents
from ensemble.engine.store.folder import Folder
from ensemble.engine.store.identity import identity_of
from ensemble.errors import RunError

_CHUNK = re.compile(r"/c(/[0-9]+)*$")
"""What follows the path of an array in the key of its chunk."""


class DamageError(RunError):
    """A chunk cannot be read. Running the study again repairs it."""


def guarded(folder: Folder, identity: str | None, files: Mapping[str, Any]) -> MemoryStore:
    """A read-only zarr store over `folder`.

    `files` has its documents, and the bytes of any chunks that are to replace those in the folder.
    """
    checked: Any = _CheckedFiles(folder, identity, files)
    return _Concurrent(checked, read_only=True)


class _CheckedFiles(Mapping[str, Any]):
    def __init__(self, folder: Folder, identity: str | None, files: Mapping[str, Any]) -> None:
        self.folder, self.identity = folder, identity
        self.given = {
            key: file if isinstance(file, bytes) else json.dumps(file).encode()
            for key, file in files.items()
        }
        arrays = documents.arrays({k: f for k, f in files.items() if isinstance(f, dict)})
        self.summed = {n for n, array in arrays.items() if "crc32c" in str(array["codecs"][-1])}
        self.summed -= {n for n, array in arrays.items() if "sharding" in str(array["codecs"])}
        # A run writes every chunk of the labels. In a copy, xarray leaves out those of zeros.
        labels = {n for n in self.summed if arrays[n].get("dimension_names") == [n]}
        self.complete = labels if folder.stamp(documents.SPARE) else set()
        # dask names its tasks after this object, and must not reuse results from an earlier
        # opening.
        self.opening = uuid.uuid4().hex

    def __getitem__(self, key: str) -> Any:
        content = self.given.get(key)
        if content is None and key.rpartition("/")[2] not in documents.NAMES:
            content = self._chunk(key)
        if content is None:
            raise KeyError(key)
        return chunks.buffer(content)

    def _chunk(self, key: str) -> bytes | None:
        content, name = self.folder.get(key), _CHUNK.sub("", key)
        # The identity is checked after the read, so that a store replaced meanwhile is noticed.
        if (identity := identity_of(self.folder)) != self.identity:
            fate = (
                "is gone, or cannot be seen from here" if identity is None else "has been replaced"
            )
            raise RunError(
                f"the store {self.folder} {fate}; open it again, or call .load() before moving it."
                ' If dask workers cannot see it, call .compute(scheduler="threads")'
            )
        is_missing = content is None and name in self.complete
        if is_missing or (
            content is not None and name in self.summed and not chunks.has_its_checksum(content)
        ):
            raise DamageError(
                f"chunk {key} of {self.folder} is {'missing' if is_missing else 'damaged'};"
                " run the study again to repair it"
            )
        return content

    def __iter__(self) -> Iterator[str]:
        return iter(self.given)

    def __len__(self) -> int:
        return len(self.given)


class _Concurrent(MemoryStore):
    """Reads on threads, since one that blocked zarr's event loop would hold up all others."""

    def __init__(self, store_dict: Any, *, read_only: bool = True) -> None:
        super().__init__(store_dict, read_only=read_only)
        self.files = store_dict

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        content = await asyncio.to_thread(self.files.get, key)
        if content is None:
            return None
        return await MemoryStore({key: content}).get(key, prototype, byte_range)
