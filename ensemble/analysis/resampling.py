"""Errors of any function of the averages, by leaving out one block of realizations at a time."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.averages import read
from ensemble.analysis.samples import Samples, Values
from ensemble.engine.moments import has_enough_groups
from ensemble.errors import InputError

_BLOCKS = 128
_MEMORY = 2**29


def jackknife(
    dataset: xr.Dataset, function: Callable[[xr.Dataset], Any], reduce_variance: bool = False
) -> xr.Dataset:
    """Compute any function of the disorder averages, with its jackknife error.

    A realization is left out at all points of the sweep together, which keeps the correlations
    between them.

    Args:
        dataset: The cells, as `run` or `open_store` gives them, or a selection from them.
        function: It is given a Dataset of means, and returns a number, an array, a DataArray, a
            Dataset, or a dict of them.
        reduce_variance: Whether to use control variates, as in `average`.

    Returns:
        A Dataset with `NAME` and `NAME_err` for each result. One without a name is called `value`.

    Example:
        >>> ds = ensemble.run("spectrum", "spectrum.zarr")
        >>> found = ensemble.jackknife(ds, lambda mean: {"time": 1 / (2 * mean.gap)})
        >>> list(found)
        ['time', 'time_err']
    """
    blocks = _Blocks(Samples(dataset), reduce_variance)
    whole = _as_dataset(function(blocks.means(None)))
    total = blocks.sizes.sum()
    has_error = total > 1 and has_enough_groups(blocks.sizes.max(), total)
    # The root of a sum of squares is built up by hypot, since the squares may under- or overflow.
    roots = {name: np.full(v.shape, 0.0 if has_error else np.nan) for name, v in whole.items()}
    for block in np.flatnonzero(blocks.sizes).tolist() if has_error else ():
        for name, values in _as_dataset(function(blocks.means(block))).items():
            with np.errstate(invalid="ignore"):
                change = np.where(
                    values.data == whole[name].data, 0, values.data - whole[name].data
                )
            roots[name] = np.hypot(roots[name], abs(change) * (1 - blocks.sizes[block] / total))
    result = {}
    for name, values in whole.items():
        with np.errstate(invalid="ignore"):
            error = roots[name] / np.sqrt(1 - ((blocks.sizes / total) ** 2).sum())
        result[name] = values
        result[f"{name}_err"] = values.copy(data=error).drop_attrs(deep=False)
    return xr.Dataset(result)


def _as_dataset(result: Any) -> xr.Dataset:
    if isinstance(result, xr.Dataset):
        return result
    named = result if isinstance(result, Mapping) else {"value": result}
    arrays = {n: v if isinstance(v, xr.DataArray) else xr.DataArray(v) for n, v in named.items()}
    if any(array.dtype.kind not in "iufc" for array in arrays.values()):
        raise InputError("the function must return numbers")
    return xr.Dataset(arrays)


class _Blocks:
    """Sums over the blocks of the jackknife, each of which is made of whole groups.

    Groups are dealt to the blocks in turn, so that an unfinished store has data in all of them.
    """

    def __init__(self, samples: Samples, reduce_variance: bool) -> None:
        self.samples = samples
        groups = samples.grouping.of if samples.grouping else np.arange(samples.count)
        each = 2 * sum(v.nbytes for v in samples.variables.values()) // samples.count
        count = min(groups.max() + 1, _BLOCKS, max(16, _MEMORY // max(each, 1)))
        block_of = groups % count
        self.sums = {name: samples.empty(name, count) for name in samples.names}
        self.counts = {name: np.zeros(sums.shape) for name, sums in self.sums.items()}
        is_used = np.zeros(len(block_of), bool)
        for region, tiles in read(samples, reduce_variance):
            for tile in tiles:
                is_used[tile.span] |= tile.done.reshape(-1, tile.done.shape[-1]).any(axis=0)
                self._add(tile.values, region, block_of[tile.span])
        self.sizes = np.bincount(block_of, is_used, count)

    def _add(self, values: dict[str, Values], region: tuple[slice, ...], blocks: Values) -> None:
        for name, block in itertools.product(values, np.unique(blocks)):
            some = values[name][..., blocks == block]
            place: Any = (*region, ..., block)
            with np.errstate(invalid="ignore"):
                self.sums[name][place] += np.nansum(some, axis=-1)
            self.counts[name][place] += (~np.isnan(some)).sum(axis=-1)

    def means(self, without: int | None) -> xr.Dataset:
        kept = np.arange(len(self.sizes)) != without
        with np.errstate(invalid="ignore", divide="ignore"):
            means = {
                name: sums.sum(axis=-1, where=kept) / self.counts[name].sum(axis=-1, where=kept)
                for name, sums in self.sums.items()
            }
        variables = {name: self.samples.labelled(name, mean) for name, mean in means.items()}
        return xr.Dataset(variables, self.samples.coords, self.samples.attrs)
