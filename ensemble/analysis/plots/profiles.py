"""Which profiles of a genome a figure shows. Only those are read, each up to its own end."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ensemble.analysis import ragged
from ensemble.analysis.plots.curves import MOST_CURVES
from ensemble.analysis.plots.request import RELAXATION, Request, has_relaxation
from ensemble.analysis.selection import behind_warnings, variables_of
from ensemble.engine.store.sequences import CODON
from ensemble.errors import InputError
from ensemble.study.formulas.definitions import GENE
from ensemble.study.record.recorded import dimensions_in, with_role

MOST_IN_A_MAP = 40

_UNASKED = 3
"""The profiles of so many genes are drawn if none is selected."""
_FIRST_LOOK = 64


@dataclasses.dataclass(frozen=True)
class Part:
    """The data for some of a figure's panels, what is asked of them, and words for their titles."""

    dataset: xr.Dataset
    request: Request
    words: tuple[str, ...] = ()


def along_genes(dataset: xr.Dataset) -> xr.Dataset:
    """The data with the dimension `gene`, even if a single gene was selected."""
    if GENE in dataset.dims:
        return dataset
    lengths = {n: dataset[n].variable.set_dims(GENE) for n in {"sites"} & {*dataset.coords}}
    return dataset.expand_dims(GENE).assign_coords(lengths)


def parts(dataset: xr.Dataset, request: Request) -> Iterator[Part]:
    """First the numbers of all genes, and then the profiles of a few."""
    own = {dim for dim in dimensions_in(dataset.attrs) if dataset.sizes.get(dim, 0) > 1}
    own -= {"species"}
    along = [name for name in variables_of(dataset) if own & {*dataset[name].dims}]
    if dataset.sizes[GENE] == 1:
        yield Part(_trimmed(dataset, along), request)
        return
    profiles = along + [RELAXATION] * has_relaxation(dataset)
    hidden = [*with_role(dataset.attrs, "check"), *with_role(dataset.attrs, "diagnostic")]
    numbers = [n for n in variables_of(dataset) if n not in (*along, *hidden, request.x)]
    read = {request.x, request.y, *(request.abscissa.coordinates if request.abscissa else ())}
    if request.variables:
        numbers = [name for name in request.variables if name not in profiles]
        profiles = [name for name in request.variables if name in profiles]
    elif read & {*own, *along}:
        numbers = []
    elif numbers and (request.x or request.y or request.histogram):
        profiles = []
    if numbers and request.x in along:
        raise InputError(
            f"{numbers[0]} cannot be drawn against {request.x},"
            " since they vary along different axes"
        )
    if numbers or not profiles:
        rest = dataset.drop_vars([*along, *(f"{name}_err" for name in along)], errors="ignore")
        yield Part(rest.drop_vars(CODON, errors="ignore"), _asking(request, numbers))
    if profiles:
        # The panels of the numbers have given the warnings, so their checks are not read again.
        is_done = {*behind_warnings(dataset)} & {*with_role(dataset.attrs, "check")}
        rest = dataset.drop_vars(is_done if numbers else (), errors="ignore")
        yield from _of_few(rest, _asking(request, profiles), along, own)


def _asking(request: Request, names: list[str]) -> Request:
    if request.variables:
        return dataclasses.replace(request, variables=tuple(names))
    return dataclasses.replace(request, offered=tuple(names))


def _of_few(
    dataset: xr.Dataset, request: Request, along: list[str], own: set[str]
) -> Iterator[Part]:
    """Each gene's profile has its own panel, unless an axis is asked for that they are to share."""
    is_shared = bool(request.x or request.y == GENE) or "site" not in own
    total = dataset.sizes[GENE]
    most = MOST_CURVES if GENE in request.select else _UNASKED
    places = _finished(dataset, along[0], MOST_IN_A_MAP if request.y == GENE else most)
    remark = f"{len(places)} of {total:,} genes (others by --select gene=A,B)"
    remark *= len(places) < total
    few = dataset.isel({GENE: places})
    if is_shared:
        yield Part(_trimmed(few, along), request, (remark,))
        return
    for k, name in enumerate(few[GENE].values):
        one = _trimmed(few.isel({GENE: [k]}), along)
        yield Part(one, request, (str(name), remark * (k == 0)))


def _finished(dataset: xr.Dataset, profile: str, most: int) -> list[int]:
    """The places of the first genes that have results, found by reading as few as will do."""
    dims, found, start, step = ragged.ragged_dimensions(dataset), list[int](), 0, most
    while len(found) < most and start < dataset.sizes[GENE]:
        where = {GENE: slice(start, start + step)} | dict.fromkeys(dims, slice(1))
        values = dataset[profile].variable.isel(where, missing_dims="ignore")
        is_there = values.notnull().any([dim for dim in values.dims if dim != GENE])
        found += (start + np.flatnonzero(is_there.compute(scheduler="threads"))).tolist()
        start, step = start + step, max(2 * step, _FIRST_LOOK)
    # A user's own profile may be NaN at its start.
    return found[:most] or list(range(min(most, dataset.sizes[GENE])))


def _trimmed(dataset: xr.Dataset, along: list[str]) -> xr.Dataset:
    ends: dict[str, int] = {}
    dims = ragged.ragged_dimensions(dataset)
    for name in (name for name in along if {*dims} & {*dataset[name].dims}):
        for dim, kept in ragged.filled(dataset[name], dims).items():
            ends[dim] = max(ends.get(dim, 2), kept.stop)
    dataset = dataset.isel({dim: slice(end) for dim, end in ends.items()})
    if CODON in dataset.coords:
        return dataset.assign_coords({CODON: dataset[CODON].variable.compute(scheduler="sync")})
    return dataset
