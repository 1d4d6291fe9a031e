"""The realizations of a Dataset of any size, read in tiles that fit in memory."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ensemble.engine.ahead import ahead, reading_threads
from ensemble.engine.moments import Dependence, Grouping
from ensemble.engine.store.metadata import SEED
from ensemble.errors import InputError
from ensemble.physics.model.observables import TIMED
from ensemble.physics.monte_carlo.groups import SHARES
from ensemble.physics.monte_carlo.measuring.checks import OF_AUTO, UNRELAXED
from ensemble.study.record import recorded
from ensemble.study.record.groups import GROUP, KERNEL, with_shares
from ensemble.study.record.unrelaxed import with_unrelaxed

ESTIMATED = "estimated"
TILE_BYTES = 2**22
_TILES_AHEAD, _READS = 2, 4

Values = NDArray[Any]
Region = tuple[slice, ...]
"""A rectangular part of the sweep."""


@dataclasses.dataclass(frozen=True)
class Tile:
    """The cells of one region of the sweep, for a `span` of realizations along the last axis.

    Unfinished cells are NaN throughout, and so are the steady values of an unrelaxed point.
    """

    values: dict[str, Values]
    done: Values
    span: slice


def as_dataset(given: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The data as a Dataset that has the dimension `realization`, even if only one was selected."""
    if isinstance(given, xr.DataArray):
        given = given.to_dataset(name=given.name or "value", promote_attrs=False)
    if not isinstance(given, xr.Dataset):
        raise InputError(f"expected a Dataset, as open_store returns, not a {type(given).__name__}")
    is_selected = "realization" in given.coords and "realization" not in given.dims
    return with_unrelaxed(with_shares(given.expand_dims("realization") if is_selected else given))


def is_sampled(values: xr.DataArray) -> bool:
    """Whether a variable can be averaged. An older store's kernel numbers are mere labels."""
    return "realization" in values.dims and values.dtype.kind in "biufc" and values.name != KERNEL


def is_steady(values: xr.DataArray, attributes: Any) -> bool:
    """Whether a simulated variable is a result for the steady state, as far as one can tell."""
    declared = recorded.variables_in(attributes).get(str(values.name))
    is_result = values.name not in OF_AUTO and (declared is None or declared.role == "result")
    return is_result and values.name not in TIMED and "time" not in values.dims


def is_as_stored(values: xr.DataArray) -> bool:
    """Arithmetic drops the `encoding` that a variable has from its store. A selection keeps it."""
    return bool(values.encoding)


def marked(results: xr.Dataset, cells: xr.Dataset | None = None) -> xr.Dataset:
    """Mark means and errors as belonging together, in their `encoding`, which arithmetic drops.

    The mean of `cells` that are as they were stored also keeps their mark.
    """
    for name in results:
        is_stored = cells is not None and name in cells and is_as_stored(cells[name])
        results.variables[name].encoding = {
            ESTIMATED: True,
            **({"source": ""} if is_stored else {}),
        }
    return results


def _for_all_runs(name: str, labels: xr.Variable) -> Values:
    """One row of labels for runs that were joined along a new dimension, which tells them apart."""
    if name == GROUP and labels.ndim > 1:
        # If only some of the runs share their clocks, those have the lower labels.
        return labels.min([dim for dim in labels.dims if dim != "realization"]).values
    rows = labels.transpose(..., "realization")
    shape = -1, labels.sizes["realization"]
    longest = rows.values.reshape(shape)[rows.notnull().values.reshape(shape).sum(axis=1).argmax()]
    return longest.astype(object).astype(str) if longest.dtype.kind in "OT" else longest


def _grouping(dataset: xr.Dataset, by: str) -> Grouping:
    """The samples that have the same seed, and the same value of the coordinate `by`."""
    labels = np.zeros(dataset.sizes["realization"], np.int64)
    for name in (by, SEED):
        if name in (*dataset.coords, "realization") and "realization" in dataset[name].dims:
            values = dataset[name].variable.to_base_variable().compute(scheduler="sync")
            kinds, numbers = np.unique(_for_all_runs(name, values), return_inverse=True)
            labels = labels * len(kinds) + numbers
    return Grouping(labels)


def _repeats(dataset: xr.Dataset) -> Grouping | None:
    """Which samples are one and the same realization, or None if all are distinct."""
    if not {GROUP, SEED} & {*dataset.coords}:
        return None
    grouping = _grouping(dataset, "realization")
    if GROUP in dataset.coords:
        groups = _grouping(dataset, GROUP)
        grouping = Grouping(grouping.of * len(groups.ends) + groups.of)
    return grouping if len(grouping.ends) < len(grouping.of) else None


def _any(flags: xr.Variable, kept: list[Any]) -> xr.Variable:
    return flags.any([dim for dim in flags.dims if dim not in kept])


def _loaded(arrays: list[Any], threads: Any) -> Iterable[Values]:
    if all(isinstance(array, np.ndarray | np.generic) for array in arrays):
        return arrays
    import dask

    # The data are read in this process, since a default client's workers may not see the store.
    return dask.compute(*arrays, scheduler=threads)


class Samples:
    """The variables that have a `realization`, with the swept dimensions first.

    The `angles` among them are turned into points on the unit circle. At each point of the sweep,
    a share of the cells may be `unrelaxed`. If any is, `coords` has that too.
    """

    def __init__(self, given: xr.Dataset | xr.DataArray) -> None:
        dataset = as_dataset(given)
        self.names = [str(name) for name, values in dataset.items() if is_sampled(values)]
        if not self.names or not dataset.sizes["realization"]:
            raise InputError("there are no realizations to average over")
        dataset = dataset[self.names]
        self.attrs, self.count = dataset.attrs, dataset.sizes["realization"]
        self.is_simulated = GROUP in dataset.coords
        self.realizations, self.seeds = dataset["realization"].values, dataset.coords.get(SEED)
        own = ["realization", *recorded.dimensions_in(self.attrs)]
        self.swept = [
            dim
            for dim in dataset[self.names[0]].dims
            if dim not in own and all(dim in v.dims for v in dataset.values())
        ]
        of_cells = [GROUP, SHARES, SEED, UNRELAXED]
        labels = dataset.drop_dims("realization").drop_vars(of_cells, errors="ignore")
        self.variables = {
            name: dataset[name].variable.transpose(*self.swept, ..., "realization")
            for name in self.names
        }
        declared = recorded.variables_in(self.attrs)
        angles = (name for name in self.names if name in declared and declared[name].is_angle)
        self.angles = [name for name in angles if is_as_stored(dataset[name])]
        for name in self.angles:
            angle = self.variables[name]
            self.variables[name] = angle.copy(data=np.exp(1j * angle.data))
        self.shape = tuple(dataset.sizes[dim] for dim in self.swept)
        self.unrelaxed = self._unrelaxed(dataset)
        self._steady = [name for name in self.names if is_steady(dataset[name], self.attrs)]
        if self.unrelaxed.any():
            words = {"long_name": "share of the realizations that have not relaxed"}
            labels = labels.assign_coords({UNRELAXED: (self.swept, self.unrelaxed, words)})
        self.coords = labels.coords
        study = recorded.specification_in(self.attrs)
        written = (
            [name for name, v in study.variables.items() if v.role != "check"] if study else []
        )
        # A cell is finished once it has these variables. Its checks, and any variables that the
        # user has added, may be NaN.
        self._needed = [name for name in self.names if name in written] or self.names
        # A selection of sites may lie wholly beyond the end of a chain that is finished.
        ragged = {name for name, dim in study.dimensions.items() if dim.is_ragged} if study else ()
        whole = [n for n in self._needed if {*self.variables[n].dims}.isdisjoint(ragged)]
        self._needed = whole or self._needed
        repeats, shares = _repeats(dataset), False
        clocks = _grouping(dataset, GROUP) if self.is_simulated else None
        if clocks and len(clocks.ends) < (len(repeats.ends) if repeats else self.count):
            shares = self._shares(dataset)
        self.shares = np.broadcast_to(shares, (*self.shape, self.count))
        self.dependence = Dependence(repeats, clocks if self.shares.any() else None)

    def _unrelaxed(self, dataset: xr.Dataset) -> Values:
        if UNRELAXED not in dataset.coords:
            return np.zeros(self.shape)
        marks = dataset.variables[UNRELAXED].to_base_variable()
        others = [dim for dim in marks.dims if dim not in self.swept]
        counts = xr.Variable.concat([marks == 1, marks.notnull()], "kind").sum(others)
        marked, known = counts.compute(scheduler="threads")
        return (
            (marked / np.maximum(known, 1))
            .set_dims(dict(zip(self.swept, self.shape, strict=True)))
            .values
        )

    def where_steady(self, name: str, region: Region, values: Values) -> Values:
        """The values of a variable in a region, with NaN if they would need a steady state."""
        is_lacking = self.unrelaxed[region[: len(self.swept)]] > 0
        if not (name in self._steady and is_lacking.any()):
            return values
        return np.where(
            np.expand_dims(is_lacking, (*range(is_lacking.ndim, values.ndim),)), np.nan, values
        )

    def _shares(self, dataset: xr.Dataset) -> Any:
        """Which finished cells share their group's clocks. Without a record, all may."""
        if SHARES not in dataset.coords:
            return True
        record, dims = dataset.variables[SHARES].to_base_variable(), [*self.swept, "realization"]
        smallest = min((self.variables[name] for name in self._needed), key=lambda v: v.size)
        shares = _any(smallest.notnull(), dims) & _any(record != 0, dims)
        return shares.transpose(*dims).compute(scheduler="threads").values

    def is_occupation(self, name: str) -> bool:
        """Whether each sample of a variable is 0 or 1."""
        declared = recorded.variables_in(self.attrs).get(name)
        return self.is_simulated and declared is not None and declared.error == "occupation"

    def labelled(self, name: str, values: Values) -> xr.Variable:
        """Label values with all the dimensions of a variable except `realization`."""
        is_angle = name in self.angles and np.iscomplexobj(values)
        values = np.angle(values) if is_angle else values
        return xr.Variable(self.variables[name].dims[:-1], values, self.variables[name].attrs)

    def empty(self, name: str, *more: int) -> Values:
        variable = self.variables[name]
        return np.zeros((*variable.shape[:-1], *more), np.result_type(variable.dtype, float))

    def read(self) -> Iterator[tuple[Region, Iterator[Tile]]]:
        """Yield each region of the sweep with its tiles, cut so that each chunk is read once."""
        first = self.variables[self.names[0]]
        whole = tuple(slice(0, size) for size in self.shape)
        regions = list(self._halved(whole, [np.cumsum(c) for c in first.chunks or ()]))
        tiles = self.tiles(regions)
        for region in regions:
            yield region, itertools.islice(tiles, len(self._spans(region)))

    def _bytes(self, region: Region) -> float:
        """The bytes that one realization of a region takes."""
        share = np.prod([(s.stop - s.start) / n for s, n in zip(region, self.shape, strict=True)])
        return share * sum(v.nbytes for v in self.variables.values()) / self.count

    def _halved(self, region: Region, edges: list[Values]) -> Iterator[Region]:
        if edges and self._bytes(region) * self.count > TILE_BYTES:
            for axis, span in enumerate(region):
                inside = edges[axis][(edges[axis] > span.start) & (edges[axis] < span.stop)]
                if inside.size:
                    cut = int(inside[len(inside) // 2])
                    for half in (slice(span.start, cut), slice(cut, span.stop)):
                        yield from self._halved((*region[:axis], half, *region[axis + 1 :]), edges)
                    return
        yield region

    def _spans(self, region: Region) -> list[slice]:
        chunk = (self.variables[self.names[0]].chunks or [[1]])[-1][0]
        length = max(1, int(TILE_BYTES / max(self._bytes(region), 1)) // chunk) * chunk
        return [slice(k, min(k + length, self.count)) for k in range(0, self.count, length)]

    def tiles(self, regions: Iterable[Region]) -> Iterator[Tile]:
        def load(place: tuple[Region, slice]) -> Tile:
            region, span = place
            lazy = [variable.data[(*region, ..., span)] for variable in self.variables.values()]
            tile = self._finished(dict(zip(self.names, _loaded(lazy, threads), strict=True)), span)
            steady = {name: self.where_steady(name, region, v) for name, v in tile.values.items()}
            return dataclasses.replace(tile, values=steady)

        places = ((region, span) for region in regions for span in self._spans(region))
        with reading_threads(_READS) as threads:
            yield from ahead(load, places, _TILES_AHEAD)

    def _finished(self, values: dict[str, Values], span: slice) -> Tile:
        depth = len(self.swept)
        inner = {name: tuple(range(depth, v.ndim - 1)) for name, v in values.items()}
        done = np.all([~np.isnan(values[n]).all(axis=inner[n]) for n in self._needed], axis=0)
        if not done.all():
            for name, axes in inner.items():
                values[name] = np.where(np.expand_dims(done, axes), values[name], np.nan)
        return Tile(values, done, span)
