"""Where each cell of a study lies in its store, and how a store grows.

Swept values stand in the order they were added, so growth only ever appends. All variables are
chunked alike. That cuts the sweep into regions, and the realizations of each region into tiles.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ensemble.engine.store.folder import PRIVATE
from ensemble.physics.chain import Arrays
from ensemble.physics.model.variables import Variable
from ensemble.physics.monte_carlo import groups
from ensemble.study.formulas.definitions import FREQUENCIES, GENE, Point
from ensemble.study.record import growth
from ensemble.study.record.groups import KERNEL, Groups
from ensemble.study.record.specification import Specification

Region = tuple[int, ...]
"""A rectangular part of the sweep, named by the number of its chunk along each swept dimension."""

SIGNATURE, NOISE = f"{PRIVATE}/signature", f"{PRIVATE}/noise"
"""The witnesses that a cell keeps if its study has functions, by which a later run checks it.

They are the signature of its rates, and the edition of the thermal noise that its function could
use. They are no part of the Dataset, and a cell is done without them.
"""

_TILE_CELLS = 2**16
_TILE_POINTS = 256
_CHUNK_VALUES = 2**19
_GENE_SITES = 512
"""A chunk has this many sites of each gene. One that lies beyond all its genes is never written."""


def witnesses(study: Specification) -> list[str]:
    return [SIGNATURE] * study.has_rate_functions + [NOISE] * study.measures_by_function


@dataclasses.dataclass(frozen=True)
class Layout:
    """`study` covers all that the store has room for; `chunks` has a length for each dimension.

    `gained` has each variable that was added to an existing store, with the number of realizations
    that the store had room for then. Those realizations may lack the variable.

    `older` and `has_seeds` are as in `format1.Remains`, and `before_4` is as in `Groups`.
    """

    study: Specification
    chunks: dict[str, int]
    gained: dict[str, int] = dataclasses.field(default_factory=dict)
    older: int = 0
    has_seeds: bool = True
    before_4: int = 0

    @classmethod
    def new(cls, study: Specification) -> Self:
        sweep = {name: sorted(values) for name, values in study.swept_numbers.items()}
        unchunked = cls(study.extended(sweep, study.realizations), {})
        return cls(unchunked.study, unchunked._choose_chunks())

    def _choose_chunks(self) -> dict[str, int]:
        """The chunk lengths, which suit any number of realizations and a growing store."""
        sizes = {name: dim.size() for name, dim in self.study.dimensions.items()}
        if self.study.genes:
            sizes |= {dim: _GENE_SITES for dim in ("site", "bond", "mode") if dim in sizes}
        elif "sites" in self.study.sweep:
            room = {"site": 1024, "bond": 1024, "mode": 1024, "iteration": 32, "distance": 10}
            sizes = {dim: max(size, room.get(dim, 1)) for dim, size in sizes.items()}
        chunks: dict[str, int] = {}
        cells = _TILE_CELLS
        for variable in self.variables.values():
            values = 1
            for dim in reversed(variable.dims):
                chunks[dim] = min(sizes[dim], _CHUNK_VALUES // values, chunks.get(dim, sizes[dim]))
                values *= chunks[dim]
            cells = min(cells, _CHUNK_VALUES // values)
        # The members of a group are computed together, and so should be written together.
        least = groups.SIZE if self.study.has_groups else 16
        # A genome may start as a trial of a few genes.
        room = {"omega": 32} | ({GENE: 16} if self.study.genes else {})
        points = max(1, min(_TILE_POINTS, cells // least))
        for dim in sorted(self.study.sweep, key=lambda name: name not in FREQUENCIES):
            size = max(len(self.study.sweep[dim]), room.get(dim, 1))
            chunks[dim] = 1 if dim == "sites" else math.ceil(size / math.ceil(size / points))
            points, cells = points // chunks[dim], cells // chunks[dim]
        return chunks | {"realization": min(2 ** (cells.bit_length() - 1), 2**14)}

    def grown(self, study: Specification, place: str) -> "Layout":
        """A layout with room for `study` as well.

        It refuses one that differs in more than its extent.
        """
        both = growth.covering(self.study, study, place)
        added = {n: self.study.realizations for n in both.variables if n not in self.variables}
        if self.before_4 and KERNEL in both.variables:
            # Only cells of format 3 have this, so those that are added lack it.
            added[KERNEL] = both.realizations
        # A variable that is added may bring a dimension of its own.
        chunks = Layout.new(both).chunks | self.chunks
        return Layout(both, chunks, self.gained | added, self.older, before_4=self.before_4)

    @functools.cached_property
    def variables(self) -> Mapping[str, Variable]:
        """The study's variables, and its witnesses."""
        hidden = {name: Variable(name, role="check") for name in witnesses(self.study)}
        return {**self.study.variables, **hidden}

    @property
    def groups(self) -> Groups | None:
        if not self.study.is_simulation:
            return None
        size = groups.SIZE if self.study.options.get("share_clocks") else 1
        return Groups(size, self.older, self.before_4)

    @functools.cached_property
    def axes(self) -> Arrays:
        return {name: np.array(values) for name, values in self.study.sweep.items()}

    @functools.cached_property
    def gene_sites(self) -> NDArray[np.int64]:
        genes = self.study.genes.listed.values() if self.study.genes else ()
        return np.array([gene.sites for gene in genes], np.int64)

    @functools.cached_property
    def lengths(self) -> NDArray[np.int64]:
        """The length of the chains at each point of the sweep."""
        dim = GENE if self.study.genes else "sites"
        along = self.gene_sites if self.study.genes else np.array(self.study.lengths)
        shape = [-1 if name == dim else 1 for name in self.axes]
        return np.broadcast_to(along.reshape(shape), self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @functools.cached_property
    def region_shape(self) -> tuple[int, ...]:
        return tuple(self.chunks[name] for name in self.axes)

    @property
    def tile_length(self) -> int:
        """The number of realizations in a tile."""
        return self.chunks["realization"]

    @functools.cached_property
    def extents(self) -> dict[int, dict[str, tuple[int, ...]]]:
        """For each length of chain, the shape of a cell of each variable."""
        dims = self.study.dimensions
        return {
            sites: {
                n: tuple(dims[d].size(sites) for d in v.dims) for n, v in self.variables.items()
            }
            for sites in self.study.lengths
        }

    def cell_bytes(self, sites: int) -> int:
        return sum(
            math.prod(shape) * np.dtype(self.variables[name].dtype).itemsize
            for name, shape in self.extents[sites].items()
        )

    @property
    def bytes(self) -> int:
        """The uncompressed size of all the cells in the store, with their padding."""
        cells = math.prod(self.shape) * self.study.realizations
        return cells * self.cell_bytes(max(self.study.lengths))

    def regions(self) -> Iterator[Region]:
        counts = (
            -(-size // chunk) for size, chunk in zip(self.shape, self.region_shape, strict=True)
        )
        return itertools.product(*map(range, counts))

    def window(self, region: Region) -> tuple[Any, ...]:
        return tuple(
            slice(k * n, (k + 1) * n) for k, n in zip(region, self.region_shape, strict=True)
        )

    def in_region(self, values: NDArray[Any], region: Region) -> NDArray[Any]:
        """A region's part of an array over the sweep, flattened and padded with 0."""
        inside, whole = values[self.window(region)], np.zeros(self.region_shape, values.dtype)
        whole[tuple(map(slice, np.shape(inside)))] = inside
        return whole.ravel()

    def values_at(self, region: Region, points: NDArray[np.intp]) -> tuple[Point, Arrays]:
        """For points of a region that have one chain: its point, and their shared frequencies."""
        places = np.unravel_index(points, self.region_shape) if region else ()
        axes = zip(self.axes.items(), self.window(region), places, strict=True)
        values = {name: axis[window][place] for (name, axis), window, place in axes}
        shared = {name: values.pop(name) for name in self.study.shared}
        return self.study.point({name: v[0].item() for name, v in values.items()}), shared

    def sites(self, region: Region) -> int:
        """The length of the longest chain in a region. Only genes differ within one."""
        return int(self.lengths[self.window(region)].max())

    def beyond(self, name: str, region: Region, part: tuple[slice, ...]) -> Any:
        """A mask over (point, realization, ...) of where a part of a cell is beyond its gene."""
        mask: Any = np.False_
        for dim, span in zip(self.variables[name].dims, part, strict=True):
            mask, own = mask[..., None], self.study.dimensions[dim]
            if self.study.genes and own.is_ragged:
                lengths = self.in_region(self.lengths, region).tolist()
                sizes = np.array([own.size(sites or None) for sites in lengths])
                is_beyond = np.arange(span.start, span.stop) >= sizes[:, None]
                depth = self.variables[name].dims.index(dim)
                mask = mask | np.expand_dims(is_beyond, tuple(range(1, depth + 2)))
        return mask

    def chunk_shape(self, name: str) -> tuple[int, ...]:
        """The shape of a variable's chunk, with the points of the region in one dimension."""
        inner = (self.chunks[dim] for dim in self.variables[name].dims)
        return math.prod(self.region_shape), self.tile_length, *inner

    def chunks_of(
        self, name: str, region: Region, tile: int
    ) -> list[tuple[str, tuple[slice, ...]]]:
        """The key of each of a tile's chunks, with the part of a cell that it holds."""
        extent, inner = self.extents[self.sites(region)][name], self.chunk_shape(name)[2:]
        along = [
            [(start // n, slice(start, min(start + n, size))) for start in range(0, size, n)]
            for size, n in zip(extent, inner, strict=True)
        ]
        return [
            (
                "/".join(map(str, (name, "c", *region, tile, *(k for k, _ in choice)))),
                tuple(part for _, part in choice),
            )
            for choice in itertools.product(*along)
        ]

    def asked(self, study: Specification) -> NDArray[np.bool_]:
        """The points of the store's sweep that belong to `study`."""
        mask = np.zeros(self.shape, bool)
        mask[np.ix_(*(np.isin(v, study.sweep[name]) for name, v in self.axes.items()))] = True
        return mask
