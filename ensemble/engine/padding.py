"""Arrays with rows of unequal length, whose padding is made only for the part that is asked for."""

import functools
import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Block(NamedTuple):
    """So many `rows` of an array. `values` gives them, and may leave out the end of other axes."""

    rows: int
    values: Callable[[], NDArray[Any]]


def lazily(blocks: Sequence[Block], shape: Sequence[int], axis: int, fill: NDArray[Any]) -> Any:
    """A dask array of blocks that follow one another along an axis, each padded with `fill`."""
    import dask.array as da

    def replaced(whole: Sequence[Any], part: Any) -> tuple[Any, ...]:
        return (*whole[:axis], part, *whole[axis + 1 :])

    name = f"padded-{uuid.uuid4().hex}"
    graph = {
        (name, *replaced([0] * len(shape), k)): (
            functools.partial(_padded, block.values, replaced(shape, block.rows), fill),
        )
        for k, block in enumerate(blocks)
    }
    chunks = replaced([(size,) for size in shape], tuple(block.rows for block in blocks))
    return da.Array(graph, name, chunks, meta=np.empty([0] * len(shape), fill.dtype))


def _padded(values: Callable[[], NDArray[Any]], shape: tuple[int, ...], fill: Any) -> NDArray[Any]:
    short, whole = values(), np.full(shape, fill)
    whole[tuple(map(slice, short.shape))] = short
    return whole


def without_nan(values: NDArray[Any], axis: int) -> Block:
    """A block of these values that keeps only one bit for each NaN."""
    is_there = ~np.isnan(values)
    kept = values.shape, np.packbits(is_there), values[is_there]
    return Block(values.shape[axis], functools.partial(_with_nan, *kept))


def _with_nan(shape: tuple[int, ...], bits: NDArray[np.uint8], kept: Any) -> NDArray[Any]:
    values = np.full(shape, np.nan, kept.dtype)
    values[np.unpackbits(bits, count=values.size).view(bool).reshape(shape)] = kept
    return values
