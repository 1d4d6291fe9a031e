"""Where each cell of a study lies in its store, and how a store grows.

Swept values stand in the order they were added, so growth only ever appends. All variables are
chunked alike along the sweep and `realization`; one such chunk of cells is a tile.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ensemble.errors import InputError
from ensemble.study.groups import Groups
from ensemble.study.kinds.base import Arrays, Variable
from ensemble.study.model import FREQUENCIES
from ensemble.study.study import Study

Patch = tuple[int, ...]
"""A chunk's position along the swept dimensions. With a position along `realization`, a tile."""

_TILE_CELLS = 2**16
_TILE_POINTS = 256
_CHUNK_VALUES = 2**19


@dataclasses.dataclass(frozen=True)
class Layout:
    """`study` covers all that the store has room for; `chunks` has a length for each dimension.

    A store that was begun in format 1 had room for `older` realizations then. Until it next
    grows, it `is_format_1`, and lacks the checks of a simulation.
    """

    study: Study
    chunks: dict[str, int]
    older: int = 0
    is_format_1: bool = False

    @classmethod
    def new(cls, study: Study) -> Self:
        sweep = {name: sorted(values) for name, values in study.sweep.items()}
        unchunked = cls(Study(**study._tables() | {"sweep": sweep}), {})
        return cls(unchunked.study, unchunked._choose_chunks())

    def _choose_chunks(self) -> dict[str, int]:
        """The same for any number of realizations, and fit for a store that grows."""
        sizes = {dim: len(labels) for dim, labels in self.labels().items()}
        if "sites" in self.study.sweep:
            room = {"site": 1024, "mode": 1024, "iteration": 32, "distance": 10}
            sizes = {dim: max(size, room.get(dim, 1)) for dim, size in sizes.items()}
        chunks: dict[str, int] = {}
        cells = _TILE_CELLS
        for variable in self.variables.values():
            values = 1
            for dim in reversed(variable.dims):
                chunks[dim] = min(sizes[dim], _CHUNK_VALUES // values, chunks.get(dim, sizes[dim]))
                values *= chunks[dim]
            cells = min(cells, _CHUNK_VALUES // values)
        # A group's realizations lie far apart, and should still fall into few chunks.
        points = max(1, min(_TILE_POINTS, cells // (512 if self.groups else 16)))
        for dim in sorted(self.study.sweep, key=lambda name: name not in FREQUENCIES):
            size = max(len(self.study.sweep[dim]), 32 if dim == "omega" else 1)
            chunks[dim] = 1 if dim == "sites" else math.ceil(size / math.ceil(size / points))
            points, cells = points // chunks[dim], cells // chunks[dim]
        return chunks | {"realization": min(2 ** (cells.bit_length() - 1), 2**14)}

    def grown(self, study: Study, place: str) -> "Layout":
        """Room for `study` as well. Refuses a study that differs in anything but its extent."""
        old, new = self.study._identity(), study._identity()
        fields = ["kind"] if old["kind"] != new["kind"] else {**old, **new}
        differences = [
            f"\n  {field}: {_shown(old.get(field))} in the store, {_shown(new.get(field))} now"
            + _first_difference(old.get(field), new.get(field))
            for field in fields
            if old.get(field) != new.get(field)
        ]
        if differences:
            raise InputError(
                f"{place} holds a different study; choose another store."
                f" Only realizations and swept values can be added.{''.join(differences)}"
            )
        sweep = {
            name: [*values, *sorted({*study.sweep[name]} - {*values})]
            for name, values in self.study.sweep.items()
        }
        extent = {"sweep": sweep, "realizations": max(study.realizations, self.study.realizations)}
        return Layout(Study(**study._tables() | extent), self.chunks, self.older)

    @functools.cached_property
    def variables(self) -> dict[str, Variable]:
        variables = self.study._kind.variables()
        return {n: v for n, v in variables.items() if not (v.is_check and self.is_format_1)}

    @property
    def groups(self) -> Groups | None:
        return Groups(self.older) if self.study._kind.has_groups else None

    def by_group(self, span: range) -> Iterable[range]:
        return self.groups.split(span) if self.groups else [span]

    @functools.cached_property
    def axes(self) -> Arrays:
        return {name: np.array(values) for name, values in self.study.sweep.items()}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @functools.cached_property
    def patch_shape(self) -> tuple[int, ...]:
        return tuple(self.chunks[name] for name in self.axes)

    @property
    def rows(self) -> int:
        """Realizations in a tile."""
        return self.chunks["realization"]

    def labels(self, sites: int | None = None) -> Arrays:
        """Of the variables' own dimensions, for a chain of this length or for the longest."""
        study = self.study
        return study._kind.coordinates(sites or max(study._lengths), not study._model.ends)

    @functools.cached_property
    def extents(self) -> dict[int, dict[str, tuple[int, ...]]]:
        """For each length of chain, the shape of a cell of each variable."""
        return {
            sites: {n: tuple(len(labels[d]) for d in v.dims) for n, v in self.variables.items()}
            for sites in self.study._lengths
            for labels in [self.labels(sites)]
        }

    def cell_bytes(self, sites: int) -> int:
        return sum(
            math.prod(shape) * np.dtype(self.variables[name].dtype).itemsize
            for name, shape in self.extents[sites].items()
        )

    def patches(self) -> Iterator[Patch]:
        counts = (
            -(-size // chunk) for size, chunk in zip(self.shape, self.patch_shape, strict=True)
        )
        return itertools.product(*map(range, counts))

    def window(self, patch: Patch) -> tuple[Any, ...]:
        return tuple(
            slice(k * n, (k + 1) * n) for k, n in zip(patch, self.patch_shape, strict=True)
        )

    def in_patch(self, values: NDArray[Any], patch: Patch) -> NDArray[Any]:
        """Values over the sweep, as a flat array over a patch's points; 0 past the sweep's edge."""
        inside, whole = values[self.window(patch)], np.zeros(self.patch_shape, values.dtype)
        whole[tuple(map(slice, np.shape(inside)))] = inside
        return whole.ravel()

    def sites(self, patch: Patch) -> int:
        """A patch holds one length of chain."""
        return self.study._lengths[dict(zip(self.axes, patch, strict=True)).get("sites", 0)]

    def chunk_shape(self, name: str) -> tuple[int, ...]:
        """With the patch's points in one dimension."""
        inner = (self.chunks[dim] for dim in self.variables[name].dims)
        return math.prod(self.patch_shape), self.rows, *inner

    def chunks_of(self, name: str, patch: Patch, row: int) -> list[tuple[str, tuple[slice, ...]]]:
        """The key of each of a tile's chunks, with the part of a cell that it holds."""
        extent, inner = self.extents[self.sites(patch)][name], self.chunk_shape(name)[2:]
        along = [
            [(start // n, slice(start, min(start + n, size))) for start in range(0, size, n)]
            for size, n in zip(extent, inner, strict=True)
        ]
        return [
            (
                "/".join(map(str, (name, "c", *patch, row, *(k for k, _ in choice)))),
                tuple(part for _, part in choice),
            )
            for choice in itertools.product(*along)
        ]

    def asked(self, study: Study) -> NDArray[np.bool_]:
        """The points of the store's sweep that belong to `study`."""
        mask = np.zeros(self.shape, bool)
        mask[np.ix_(*(np.isin(v, study.sweep[name]) for name, v in self.axes.items()))] = True
        return mask


def _shown(value: Any) -> str:
    text = "not given" if value is None else str(value)
    return text if len(text) < 70 else text[:66] + " ..."


def _first_difference(old: Any, new: Any) -> str:
    if isinstance(old, list | tuple) and isinstance(new, list | tuple):
        for k, (a, b) in enumerate(zip(old, new, strict=False)):
            if a != b:
                return f" (entry {k} was {a} and is {b})"
    return ""
