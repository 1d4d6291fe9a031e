"""Errors of any function of the averages, by leaving out one block of realizations at a time."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis import doubts
from ensemble.analysis.averages import read
from ensemble.analysis.samples import Region, Samples, Tile, Values, marked
from ensemble.engine.moments import Grouping, freedom_of, has_enough_groups, widening, with_sharing
from ensemble.engine.powers import for_rare_samples
from ensemble.errors import InputError, warn
from ensemble.study.record.recorded import specification_in

_BLOCKS, _FEWEST_BLOCKS = 128, 16
_MEMORY = 2**29
_MOST_FOR_GENES = 2**31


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
    return propagated(*summed(Samples(dataset), reduce_variance), function)


def propagated(
    own: "Blocks", shared: "Blocks | None", function: Callable[[xr.Dataset], Any]
) -> xr.Dataset:
    """A function of the means with its errors, from the blocks that `summed` gives."""
    whole = _as_dataset(function(own.means(None)))
    errors, rare = _errors(own, function, whole)
    if shared:
        factor = widening(shared.least_freedom())
        for name, error in _errors(shared, function, whole)[0].items():
            errors[name] = with_sharing(errors[name], error, factor)
    result = {}
    for name, values in whole.items():
        error = np.hypot(errors[name], rare[name])
        result[name], result[f"{name}_err"] = values, values.copy(data=error).drop_attrs(deep=False)
        result[f"{name}_err"].attrs["long_name"] = f"standard error of {name}"
    return marked(xr.Dataset(result))


def summed(samples: Samples, reduce_variance: bool) -> tuple["Blocks", "Blocks | None"]:
    """Sums over blocks that ignore the clocks, and over blocks of the groups that share them."""
    warn(*doubts.of_unrelaxed(samples.coords))
    repeats, clocks = samples.dependence
    each = 2 * sum(v.nbytes for v in samples.variables.values()) // samples.count
    study = specification_in(samples.attrs)
    if each * _FEWEST_BLOCKS > _MOST_FOR_GENES and study and study.genes:
        raise InputError(
            "this would pad every gene to the longest, and so take"
            f" {each * _FEWEST_BLOCKS / 1e9:.2g} GB; select the variables or genes that are needed"
        )
    most = min(_BLOCKS, max(_FEWEST_BLOCKS, _MEMORY // max(each * (2 if clocks else 1), 1)))
    own = Blocks(samples, repeats, most)
    shared = Blocks(samples, clocks, most) if clocks else None
    for region, tiles in read(samples, reduce_variance):
        for tile, blocks in ((t, b) for t in tiles for b in (own, shared) if b):
            blocks.add(tile, region)
    return own, shared


def _errors(
    blocks: "Blocks", function: Callable[[xr.Dataset], Any], whole: xr.Dataset
) -> tuple[dict[Any, Values], dict[Any, Values]]:
    """The errors of the `whole` results, from how they change when each block is left out.

    Also return what is to be added to them where a few blocks make most of that change.
    """
    sizes = blocks.sizes
    total = sizes.sum()
    if not (total > 1 and has_enough_groups(sizes.max(), total)):
        unknown = {name: np.full(values.shape, np.nan) for name, values in whole.items()}
        return unknown, unknown
    changes = {name: _Changes() for name in whole}
    for block in np.flatnonzero(sizes).tolist():
        for name, values in _as_dataset(function(blocks.means(block))).items():
            with np.errstate(invalid="ignore"):
                change = np.where(
                    values.data == whole[name].data, 0, values.data - whole[name].data
                )
            changes[name].add(abs(change) * (1 - sizes[block] / total))
    errors = {n: c.root / np.sqrt(1 - ((sizes / total) ** 2).sum()) for n, c in changes.items()}
    count = np.count_nonzero(sizes)
    rare = {n: for_rare_samples(errors[n], c.concentration, count) for n, c in changes.items()}
    return errors, rare


class _Changes:
    """The `root` of the sum of squares of some magnitudes, and the `concentration` of that sum.

    The second is the sum of the fourth powers over the fourth power of the root. Only ratios are
    raised to powers, since the magnitudes' own powers may under- or overflow.
    """

    root: Any = 0.0
    concentration: Any = 0.0

    def add(self, change: Values) -> None:
        before, self.root = self.root, np.hypot(self.root, change)
        with np.errstate(invalid="ignore"):
            new = self.concentration * (before / self.root) ** 4 + (change / self.root) ** 4
        self.concentration = np.nan_to_num(new)


def _as_dataset(result: Any) -> xr.Dataset:
    if isinstance(result, xr.Dataset):
        return result
    named = result if isinstance(result, Mapping) else {"value": result}
    arrays = {n: v if isinstance(v, xr.DataArray) else xr.DataArray(v) for n, v in named.items()}
    if any(array.dtype.kind not in "iufc" for array in arrays.values()):
        raise InputError("the function must return numbers")
    return xr.Dataset(arrays)


class Blocks:
    """Sums over the blocks of the jackknife, each of which is made of whole groups.

    Groups are dealt to the blocks in turn, so that an unfinished store has data in all of them.
    """

    def __init__(self, samples: Samples, grouping: Grouping | None, most: int) -> None:
        self.samples = samples
        self._block_of = (grouping.of if grouping else np.arange(samples.count)) % most
        self._count = self._block_of.max() + 1
        self.sums = {name: samples.empty(name, self._count) for name in samples.names}
        self.counts = {name: np.zeros(sums.shape) for name, sums in self.sums.items()}
        self._cells = np.zeros((*samples.shape, self._count))
        self._is_used = np.zeros(samples.count, bool)

    def add(self, tile: Tile, region: Region) -> None:
        self._is_used[tile.span] |= tile.done.reshape(-1, tile.done.shape[-1]).any(axis=0)
        blocks = self._block_of[tile.span]
        for block in np.unique(blocks):
            place: Any = (*region, ..., block)
            self._cells[place] += tile.done[..., blocks == block].sum(axis=-1)
            for name, values in tile.values.items():
                some = values[..., blocks == block]
                with np.errstate(invalid="ignore"):
                    self.sums[name][place] += np.nansum(some, axis=-1)
                self.counts[name][place] += (~np.isnan(some)).sum(axis=-1)

    @property
    def sizes(self) -> Values:
        """The number of realizations in each block that are finished at any point."""
        return np.bincount(self._block_of, self._is_used, self._count)

    def least_freedom(self) -> float:
        """The degrees of freedom at the point that has fewest, of those that have errors.

        The points of a run to a target differ in that, and a result may rest on any of them.
        """
        total = self._cells.sum(axis=-1)
        has_error = (total > 1) & has_enough_groups(self._cells.max(axis=-1), total)
        freedom = freedom_of(total, *((self._cells**k).sum(axis=-1) for k in (2, 3)))
        return float(np.min(freedom, where=has_error, initial=self._count - 1))

    def relative_scatter(self, name: str) -> tuple[Values, Values]:
        """How far each block moves a mean, relative to it, and the effective number of blocks.

        The first has the blocks along its last axis. Summed over them, its products are the
        jackknife's covariances of the logarithms of the means. It is NaN where blocks are too few.
        """
        sums, counts = self.sums[name], self.counts[name]
        total = counts.sum(axis=-1, keepdims=True)
        is_sound = (total > 1) & has_enough_groups(counts.max(axis=-1, keepdims=True), total)
        with np.errstate(all="ignore"):
            shares = counts / total
            concentration = (shares**2).sum(axis=-1, keepdims=True)
            moves = (sums / sums.sum(axis=-1, keepdims=True) - shares) / np.sqrt(1 - concentration)
            return np.where(is_sound, moves, np.nan), 1 / concentration[..., 0]

    def means(self, without: int | None) -> xr.Dataset:
        kept = np.arange(len(self.sizes)) != without
        with np.errstate(invalid="ignore", divide="ignore"):
            means = {
                name: sums.sum(axis=-1, where=kept) / self.counts[name].sum(axis=-1, where=kept)
                for name, sums in self.sums.items()
            }
        variables = {name: self.samples.labelled(name, mean) for name, mean in means.items()}
        return xr.Dataset(variables, self.samples.coords, self.samples.attrs)
