"""The rows of the tables, for which large profiles are averaged only when they are asked for."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis import ragged
from ensemble.analysis.averages import averages_of
from ensemble.analysis.samples import Values, is_sampled
from ensemble.analysis.selection import behind_warnings, has_genes
from ensemble.engine.error_bars import needed_for
from ensemble.engine.store.sequences import CODON
from ensemble.errors import InputError
from ensemble.physics.monte_carlo.measuring.checks import UNRELAXED
from ensemble.study.formulas.definitions import GENE
from ensemble.study.record.recorded import dimensions_in, specification_in, with_role

Columns = dict[str, Values]

_LARGE_BYTES = 2**22
_GENES_AT_A_TIME = 512


def measured(averages: xr.Dataset) -> list[str]:
    """The names of the variables that have errors, leaving out the checks behind the warnings."""
    names = [str(name) for name in averages if f"{name}_err" in averages]
    return [name for name in names if name not in with_role(averages.attrs, "check")] or names


class Tables:
    """The variables of cells or of averages, in one table for each set of dimensions.

    `names` are all variables, and `groups` those of each table. The `averages` give the warnings.
    They lack the large profiles unless it `reads_all`, and `part` averages those piece by piece.
    """

    def __init__(
        self,
        dataset: xr.Dataset,
        reduce_variance: bool = False,
        names: tuple[str, ...] = (),
        reads_all: bool = False,
    ) -> None:
        self.dataset, self._reduce_variance = dataset, reduce_variance
        self._large = [] if reads_all else _large_profiles(dataset)
        self.averages = averages_of(_without(dataset, self._large), reduce_variance)
        checks = with_role(dataset.attrs, "check")
        found = [*measured(self.averages), *self._large]
        if self._large:
            found = [str(name) for name in dataset if name in found and name not in checks]
        self.names = list(names) or found
        for name in self.names:
            if name not in self._large and f"{name}_err" not in self.averages:
                raise InputError(f"variable: {name} is not an average over realizations")
        self.groups: dict[tuple[Any, ...], list[str]] = {}
        for name in sorted(self.names, key=lambda name: len(self._dims(name))):
            self.groups.setdefault(self._dims(name), []).append(name)

    def _dims(self, name: str) -> tuple[Any, ...]:
        source = self.dataset if name in self._large else self.averages
        return tuple(dim for dim in source[name].dims if dim != "realization")

    def is_unread(self, names: list[str]) -> bool:
        return any(name in self._large for name in names)

    def is_complex(self, name: str) -> bool:
        return self.dataset[name].dtype.kind == "c"

    def length(self, dims: tuple[Any, ...]) -> int:
        """The number of rows of a table."""
        ends = _ends(self.dataset, dims)
        others = math.prod(
            self.dataset.sizes[d] for d in dims if not ends or d not in (GENE, *ends)
        )
        sizes = [np.searchsorted(np.sort(places), sizes) for places, sizes in ends.values()]
        return others * int(np.prod(sizes, axis=0).sum())

    def part(self, names: list[str], where: Mapping[Any, slice]) -> xr.Dataset:
        """The averages of some variables, at these places along some of their dimensions."""
        if not self.is_unread(names):
            kept = [*names, *(f"{name}_err" for name in names), "count"]
            return _trimmed(self.averages[kept].isel(where))
        # The first variable is the last to be written, and so tells which cells are finished.
        first = next(name for name, values in self.dataset.items() if is_sampled(values))
        kept = needed_for([first, *names] if first not in self._large else names)
        cells = self.dataset[[name for name in kept if name in self.dataset]]
        return averages_of(_trimmed(cells.isel(where)), self._reduce_variance)

    def blocks(self, dims: tuple[Any, ...]) -> Iterator[Columns]:
        """All rows of a table. The profiles of genes come a few dozen at a time."""
        names = self.groups[dims]
        if not (has_genes(self.dataset) and GENE in dims and {*dims} & {*_own(self.dataset)}):
            yield columns(self.part(names, {}), names)
            return
        for start in range(0, self.dataset.sizes[GENE], _GENES_AT_A_TIME):
            part = self.part(names, {GENE: slice(start, start + _GENES_AT_A_TIME)})
            for genes in ragged.blocks(part[names[0]]):
                yield columns(_trimmed(part.isel({GENE: genes})), names)


def _own(dataset: xr.Dataset) -> list[str]:
    return [dim for dim in dimensions_in(dataset.attrs) if dim in dataset.dims]


def _large_profiles(dataset: xr.Dataset) -> list[str]:
    """The large variables with dimensions of their own, except those that the warnings need.

    The profiles of genes are kept apart at any size, since a gene that ends before the selected
    sites would otherwise count as unfinished, and lose its other results too.
    """
    own, needed = {*_own(dataset)}, behind_warnings(dataset)
    by_site = {*ragged.ragged_dimensions(dataset)}
    return [
        str(name)
        for name, values in dataset.items()
        if is_sampled(values) and own & {*values.dims} and name not in needed
        if values.nbytes > _LARGE_BYTES or by_site & {*values.dims}
    ]


def _without(dataset: xr.Dataset, large: list[str]) -> xr.Dataset:
    """Drop the large variables. If no result is left, keep one value of each cell to count it."""
    rest = dataset.drop_vars(large)
    if not large or {*rest} & {*with_role(dataset.attrs, "result")}:
        return rest
    corner = dataset[large[0]].variable.isel(dict.fromkeys(_own(dataset), 0), missing_dims="ignore")
    return dataset.drop_vars(large[1:]).assign({large[0]: corner})


def _ends(dataset: xr.Dataset, dims: Any) -> dict[str, tuple[Values, Values]]:
    """Where genes differ in length: the place of each label, and how many places each gene has."""
    found, study = {}, specification_in(dataset.attrs)
    if not (study and study.genes and GENE in dims and "sites" in dataset):
        return {}
    for dim, declared in study.dimensions.items():
        if declared.is_ragged and dim in dims:
            places = xr.IndexVariable(dim, declared.labels()).to_index()
            sizes = [declared.size(sites) for sites in dataset["sites"].values.tolist()]
            found[dim] = places.get_indexer(dataset.indexes[dim]), np.array(sizes)
    return found


def _trimmed(dataset: xr.Dataset) -> xr.Dataset:
    """Without what lies beyond the end of the longest gene, but with one place at least."""
    ends = _ends(dataset, dataset.dims).items()
    last = {
        dim: np.flatnonzero(places < sizes.max()).max(initial=0) for dim, (places, sizes) in ends
    }
    return dataset.isel({dim: slice(k + 1) for dim, k in last.items()})


def labels_of(dataset: xr.Dataset, dims: tuple[Any, ...]) -> list[str]:
    """The columns that label a row. A gene comes with its length, and its site with its codon."""
    beside = {GENE: "sites", "site": CODON} if has_genes(dataset) and GENE in dims else {}
    pairs = ((dim, beside[dim]) if beside.get(dim) in dataset.coords else (dim,) for dim in dims)
    return [name for pair in pairs for name in pair]


def columns(averages: xr.Dataset, names: list[str]) -> Columns:
    """The labels, means, errors and counts of a table, without the rows beyond a gene's end."""
    sizes = dict(averages[names[0]].sizes)
    is_row = xr.Variable((), True)
    for dim, (places, ends) in _ends(averages, sizes).items():
        is_row = is_row & (xr.Variable(dim, places) < xr.Variable(GENE, ends))
    keys = [*labels_of(averages, (*sizes,)), *(n + end for n in names for end in ("", "_err"))]
    found = {key: averages[key].variable.to_base_variable() for key in keys}
    if UNRELAXED in averages.coords and {*averages[UNRELAXED].dims} <= {*sizes}:
        found[UNRELAXED] = averages[UNRELAXED].variable
    count = averages["count"].variable
    found["count"] = count.max([dim for dim in count.dims if dim not in sizes])
    rows = is_row.set_dims(sizes).values
    return {
        key: values.compute(scheduler="threads").set_dims(sizes).values[rows]
        for key, values in found.items()
    }
