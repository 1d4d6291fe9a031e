"""How arrays are encoded. The codecs are named once, here, and zarr applies them."""

import functools
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

_CHUNK = "c/0"


def array_in(files: dict[str, Any], **options: Any) -> Any:
    """A zarr array whose files go into a dict: little-endian values, zstd, then a CRC-32C."""
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec

    return zarr.create_array(
        zarr.storage.MemoryStore(files),
        compressors=[ZstdCodec(level=1), Crc32cCodec()],
        config={"write_empty_chunks": True},
        zarr_format=3,
        **options,
    )


def blank(shape: tuple[int, ...], dtype: str) -> NDArray[Any]:
    return np.full(shape, complex(np.nan, np.nan) if "complex" in dtype else np.nan, dtype)


_own = threading.local()


def _one_chunk(size: int, dtype: str) -> tuple[Any, dict[str, Any]]:
    """An array of one chunk and its files, which only this thread uses."""
    if not hasattr(_own, "arrays"):
        _own.arrays = functools.lru_cache(32)(_new_chunk)
    return _own.arrays(size, dtype)


def _new_chunk(size: int, dtype: str) -> tuple[Any, dict[str, Any]]:
    files: dict[str, Any] = {}
    return array_in(files, shape=(size,), chunks=(size,), dtype=dtype), files


def encode(values: NDArray[Any]) -> bytes:
    array, files = _one_chunk(values.size, values.dtype.name)
    array[:] = values.ravel()
    return files.pop(_CHUNK).to_bytes()


def decode(content: bytes, shape: tuple[int, ...], dtype: str) -> NDArray[Any] | None:
    """The values in a chunk, or None if it is damaged."""
    array, files = _one_chunk(int(np.prod(shape)), dtype)
    files[_CHUNK] = buffer(content)
    try:
        return array[:].reshape(shape)
    except (RuntimeError, ValueError):
        return None
    finally:
        del files[_CHUNK]


def buffer(content: bytes) -> Any:
    from zarr.buffer.cpu import Buffer

    return Buffer.from_bytes(content)


def has_its_checksum(content: bytes) -> bool:
    """Whether a chunk, whose last codec must be the CRC-32C, is intact."""
    from numcodecs.checksum32 import CRC32C

    try:
        return len(content) > 4 and CRC32C(location="end").decode(content) is not None
    except RuntimeError:
        return False
