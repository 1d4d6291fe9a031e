"""A Dataset of any size, read in pieces that fit in memory."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ensemble.engine.moments import Grouping
from ensemble.errors import InputError
from ensemble.physics.monte_carlo.checks import CHECKS
from ensemble.study.kinds.base import INNER_DIMENSIONS

SLAB_BYTES = 2**22

Values = NDArray[Any]


@dataclasses.dataclass(frozen=True)
class Slab:
    """A span of realizations, along the last axis. Unfinished cells are NaN throughout."""

    values: dict[str, Values]
    done: Values
    span: slice


class Samples:
    """The variables that have a `realization`, with the swept dimensions first."""

    def __init__(self, dataset: xr.Dataset | xr.DataArray) -> None:
        if isinstance(dataset, xr.DataArray):
            dataset = dataset.to_dataset(name=dataset.name or "value", promote_attrs=False)
        if not isinstance(dataset, xr.Dataset):
            kind = type(dataset).__name__
            raise InputError(f"expected a Dataset, as open_store returns, not a {kind}")
        if "realization" in dataset.coords and "realization" not in dataset.dims:
            dataset = dataset.expand_dims("realization")
        self.names = [str(name) for name, values in dataset.items() if "realization" in values.dims]
        if not self.names or not dataset.sizes["realization"]:
            raise InputError("there are no realizations to average over")
        dataset = dataset[self.names]
        self.count = dataset.sizes["realization"]
        self.grouping = None
        if "group" in dataset.coords:
            labels = dataset["group"].compute(scheduler="sync")
            self.grouping = Grouping(np.broadcast_to(labels, self.count))
        shared = [dim for dim in dataset[self.names[0]].dims if dim != "realization"]
        self.swept = [
            dim
            for dim in shared
            if dim not in INNER_DIMENSIONS and all(dim in v.dims for v in dataset.values())
        ]
        self.realizations = dataset["realization"].values
        self.attrs = dataset.attrs
        self.coords = dataset.drop_dims("realization").drop_vars("group", errors="ignore").coords
        self.variables = {
            name: dataset[name].variable.transpose(*self.swept, ..., "realization")
            for name in self.names
        }
        self.shape = tuple(dataset.sizes[dim] for dim in self.swept)

    def labelled(self, name: str, values: Values) -> xr.Variable:
        """Values over a variable's dimensions but `realization`."""
        return xr.Variable(self.variables[name].dims[:-1], values, self.variables[name].attrs)

    def empty(self, name: str, *more: int) -> Values:
        variable = self.variables[name]
        return np.zeros((*variable.shape[:-1], *more), np.result_type(variable.dtype, float))

    def regions(self) -> Iterator[tuple[slice, ...]]:
        """Parts of the sweep, along the store's chunks, so that each chunk is read once."""
        first = self.variables[self.names[0]]
        whole = tuple(slice(0, size) for size in self.shape)
        yield from self._halved(whole, [np.cumsum(c) for c in first.chunks or ()])

    def _bytes(self, region: tuple[slice, ...]) -> float:
        """For one realization."""
        share = np.prod([(s.stop - s.start) / n for s, n in zip(region, self.shape, strict=True)])
        return share * sum(v.nbytes for v in self.variables.values()) / self.count

    def _halved(
        self, region: tuple[slice, ...], edges: list[Values]
    ) -> Iterator[tuple[slice, ...]]:
        if edges and self._bytes(region) * self.count > SLAB_BYTES:
            for axis, span in enumerate(region):
                inside = edges[axis][(edges[axis] > span.start) & (edges[axis] < span.stop)]
                if inside.size:
                    cut = int(inside[len(inside) // 2])
                    for half in (slice(span.start, cut), slice(cut, span.stop)):
                        yield from self._halved((*region[:axis], half, *region[axis + 1 :]), edges)
                    return
        yield region

    def slabs(self, region: tuple[slice, ...]) -> Iterator[Slab]:
        import dask

        chunk = (self.variables[self.names[0]].chunks or [[1]])[-1][0]
        length = max(1, int(SLAB_BYTES / max(self._bytes(region), 1)) // chunk) * chunk
        for start in range(0, self.count, length):
            span = slice(start, min(start + length, self.count))
            lazy = [variable.data[(*region, ..., span)] for variable in self.variables.values()]
            # In this process, since a default client's workers may not see the store.
            loaded = dask.compute(*lazy, scheduler="sync")
            yield self._finished(dict(zip(self.names, loaded, strict=True)), span)

    def _finished(self, values: dict[str, Values], span: slice) -> Slab:
        depth = len(self.swept)
        inner = {name: tuple(range(depth, v.ndim - 1)) for name, v in values.items()}
        # Cells of format 1 have no checks.
        needed = [name for name in values if name not in CHECKS] or list(values)
        done = np.all([~np.isnan(values[name]).all(axis=inner[name]) for name in needed], axis=0)
        if not done.all():
            for name, axes in inner.items():
                values[name] = np.where(np.expand_dims(done, axes), values[name], np.nan)
        return Slab(values, done, span)
