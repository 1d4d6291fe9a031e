"""Analysing many genes in the memory that their own lengths need, not that of the longest."""

import collections
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.samples import is_sampled
from ensemble.engine import padding
from ensemble.physics.monte_carlo.measuring.checks import UNRELAXED
from ensemble.physics.monte_carlo.measuring.halves import NOISE
from ensemble.study.formulas.definitions import GENE
from ensemble.study.record.recorded import specification_in

_SMALL_BYTES = 2**24
"""An array that is no larger with its padding is an ordinary one."""
_BLOCK_GENES = 32
_MARKER = "finished cells"


def ragged_dimensions(dataset: xr.Dataset | xr.DataArray) -> list[str]:
    """The dimensions, such as `site`, along which the genes of a study differ in length."""
    study = specification_in(dataset.attrs)
    if study is None and "sites" in dataset.coords and dataset["sites"].dims == (GENE,):
        # A single variable comes without the attributes of its Dataset.
        return [name for name in ("site", "bond") if name in dataset.dims]
    own = study.dimensions if study and study.genes else {}
    return [name for name, dim in own.items() if dim.is_ragged and name in dataset.dims]


def blocks(array: xr.DataArray) -> Iterator[slice]:
    """Runs of a few dozen genes, which are made of whole chunks."""
    count, start = array.sizes[GENE], 0
    for edge in np.cumsum(array.chunksizes.get(GENE) or [1] * count).tolist():
        if edge - start >= _BLOCK_GENES or edge == count:
            yield slice(start, edge)
            start = edge


def filled(array: xr.DataArray, dims: list[str]) -> dict[str, slice]:
    """Along each of these dimensions, the part before the padding that all genes have.

    That is told by the values, since a user may have moved them or changed their labels.
    """
    dims = [dim for dim in dims if dim in array.dims]
    others = [dim for dim in array.dims if dim not in dims]
    is_there = array.variable.notnull().any(others).compute(scheduler="threads")
    places = np.nonzero(is_there.values)
    return {str(d): slice(k.max(initial=0) + 1) for d, k in zip(is_there.dims, places, strict=True)}


def in_blocks(function: Callable[[xr.Dataset], xr.Dataset], cells: xr.Dataset) -> xr.Dataset:
    """Apply a function that treats each gene and site on its own, to a few genes at a time.

    Large results come as dask arrays that have no padding until a part of them is asked for.
    """
    dims = ragged_dimensions(cells)
    names = [
        name
        for name, values in cells.items()
        if is_sampled(values) and GENE in values.dims and {*dims} & {*values.dims}
    ]
    if not names or cells[names].nbytes <= _SMALL_BYTES:
        return function(cells)
    # The first variable is the last to be written, and so tells which cells are finished.
    first = next(values.variable for values in cells.values() if is_sampled(values))
    is_done = first.notnull().any([dim for dim in dims if dim in first.dims])
    marker = is_done.astype(float).where(is_done).compute(scheduler="threads")
    plain = cells.drop_vars(names).assign({_MARKER: marker})
    result = function(plain)
    beside = plain[[_MARKER]].drop_dims(dims, errors="ignore").compute(scheduler="threads")
    found = {n: v for n, v in result.items() if not str(n).startswith(_MARKER)}
    for name in (name for name in names if str(name).removeprefix(NOISE) not in {*names} - {name}):
        noise = [cells[other] for other in names if other == f"{NOISE}{name}"]
        found |= _of_variable(function, [cells[name], *noise], beside, dims)
    order = {str(name): k for k, name in enumerate(cells)}
    ranked = sorted(found, key=lambda name: _rank(str(name), order))
    shares = {name: v.variable for name, v in result.coords.items() if name == UNRELAXED}
    coords = (
        cells.drop_dims("realization")
        .drop_vars(UNRELAXED, errors="ignore")
        .assign_coords(shares)
        .coords
    )
    return xr.Dataset({name: found[name] for name in ranked}, coords, result.attrs)


def _rank(name: str, order: dict[str, int]) -> int:
    """The place of the variable that a result such as `profile_err` is named after."""
    while name and name not in order:
        name = name.rpartition("_")[0]
    return order.get(name, len(order))


def _of_variable(
    function: Callable[[xr.Dataset], xr.Dataset],
    arrays: list[xr.DataArray],
    beside: xr.Dataset,
    dims: list[str],
) -> dict[Any, xr.Variable]:
    """The results for a variable, which may be followed by its noise."""
    parts = collections.defaultdict(list)
    like: dict[Any, xr.Variable] = {}
    arrays = [a.drop_vars([n for n, labels in a.coords.items() if labels.ndim > 1]) for a in arrays]
    for genes in blocks(arrays[0]):
        part = {GENE: genes} | filled(arrays[0].isel({GENE: genes}), dims)
        cells = beside.isel({GENE: genes}).assign({a.name: a.isel(part) for a in arrays})
        for name, values in function(cells).items():
            if {*dims} & {*values.dims}:
                parts[name].append(padding.without_nan(values.values, values.get_axis_num(GENE)))
                like[name] = max(like.get(name, values.variable), values.variable, key=_notes)
    found = {}
    for name, one in like.items():
        shape, fill = [arrays[0].sizes[dim] for dim in one.dims], np.array(np.nan, one.dtype)
        data = padding.lazily(parts[name], shape, one.get_axis_num(GENE), fill)
        is_small = data.nbytes <= _SMALL_BYTES
        found[name] = xr.Variable(
            one.dims, data.compute(scheduler="sync") if is_small else data, one.attrs
        )
    return found


def _notes(variable: xr.Variable) -> int:
    """A remark that any block makes on a result, as on errors that are NaN, is kept."""
    return len(variable.attrs)
