"""How results are distributed over realizations: variance, skewness, median and typical value."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis import doubts
from ensemble.analysis.ragged import in_blocks
from ensemble.analysis.samples import (
    Region,
    Samples,
    Values,
    as_dataset,
    is_sampled,
    marked,
)
from ensemble.analysis.skewness import skewness
from ensemble.analysis.thermal import Thermal
from ensemble.engine.moments import (
    Dependence,
    Grouping,
    Moments,
    at_each,
    has_enough_groups,
    widening,
)
from ensemble.engine.powers import unit_for
from ensemble.errors import warn
from ensemble.study.record import recorded

_MEMORY = 2**24
"""The most bytes that are read at a time, unless the realizations of one value take more."""
_BLOCKS = 128
_TAIL = 0.006
"""The chance that a Gaussian's variance lies more than three errors above its estimate."""
_PRIOR_SAMPLES = 60
"""A Gaussian's kurtosis counts as much as the kurtosis that is measured on this many samples."""
_LEAST_FREEDOM = 5
"""A variance with fewer degrees of freedom is so skewed that no one error can describe it."""
_SPAN, _WIDEST = 2.5, 0.4
"""The density at the median is taken over so many errors, and at most this share, to each side."""
_WORDS = {"var": "variance", "skewness": "skewness", "median": "median", "typical": "typical value"}


def spread(dataset: xr.Dataset) -> xr.Dataset:
    """Describe how each variable is distributed over the realizations.

    The variance of a steady simulated observable is that between samples. Its thermal noise is
    taken off, so it may come out below 0. If realizations share their clocks, the variances and the
    errors allow for that.

    Args:
        dataset: The cells, as `run` or `open_store` gives them. They need not fit in memory.

    Returns:
        A Dataset with the variance `NAME_var`, the median `NAME_median`, `NAME_typical`, which is
        the exponential of the mean logarithm and NaN if any value is negative, and `NAME_skewness`,
        which is NaN without scatter or for under four samples. Each has its standard error in
        `..._err`. A complex variable has only its variance. A variance that is too small or too
        large for a float is NaN, with an `AccuracyWarning`.

    Example:
        >>> ds = ensemble.run("spectrum", "spectrum.zarr")
        >>> print(f"{ensemble.spread(ds).gap_median.sel(w=0.2):.2f}")
        0.24
    """
    found = marked(in_blocks(_of_all, as_dataset(dataset)))
    warn(*doubts.of_unrelaxed(found))
    return found


def _of_all(dataset: xr.Dataset) -> xr.Dataset:
    checks = recorded.with_role(dataset.attrs, "check")
    names = [name for name, values in dataset.items() if is_sampled(values)]
    parts = []
    for name in [name for name in names if name not in checks] or names or [None]:
        samples = Samples(dataset[[name]] if name else dataset)
        parts.append(_of_variable(samples, str(name), Thermal(dataset, str(name))))
    return xr.merge(parts, compat="override", join="exact").assign_attrs(dataset.attrs)


def _of_variable(samples: Samples, name: str, thermal: Thermal) -> xr.Dataset:
    variable, found = samples.variables[name], dict[str, Values]()
    whole = tuple(slice(0, size) for size in variable.shape[:-1])
    for region in _regions(whole, variable):
        values = variable[region].compute(scheduler="threads").values
        values = samples.where_steady(name, region, values) + 0.0
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            if name in samples.angles:
                own = _of_angles(values, samples.dependence)
            else:
                own = _statistics(values, samples.dependence)
            variance_of = functools.partial(_scaled_variance, dependence=samples.dependence)
            both = thermal.taken_off(own["var"], own["var_err"], variable.dims, region, variance_of)
        for key, part in (own | dict(zip(("var", "var_err"), both, strict=True))).items():
            found.setdefault(key, np.empty(variable.shape[:-1]))[region] = part
    warn(*thermal.doubts())
    if (is_lost := found.pop("is_lost")).any():
        warn(_beyond_floats(samples, name, is_lost))
    labelled = {}
    for key, values in found.items():
        words = f"{_WORDS[key.removesuffix('_err')]} of {name}"
        long_name = f"standard error of the {words}" if key.endswith("_err") else words
        labelled[f"{name}_{key}"] = xr.Variable(
            variable.dims[:-1], values, {"long_name": long_name}
        )
    return xr.Dataset(labelled, samples.coords)


def _beyond_floats(samples: Samples, name: str, is_lost: Values) -> str:
    first = zip(samples.variables[name].dims, np.argwhere(is_lost)[0], strict=False)
    place = ", ".join(
        f"{dim} = {samples.coords[dim].values[k] if dim in samples.coords else k}"
        for dim, k in first
    )
    where = f" in {np.count_nonzero(is_lost)} place(s), the first of them at {place}" * bool(place)
    return (
        f"the variance of {name} is beyond the range of floats, 1e-308 to 1e308, and so is"
        f" NaN{where}; multiply {name} by a constant that brings it nearer to 1"
    )


def _regions(region: Region, variable: xr.Variable) -> Iterator[Region]:
    """Parts that fit in memory with all their realizations, cut along chunks where they can be."""
    sizes = [span.stop - span.start for span in region]
    if np.prod(sizes) * variable.shape[-1] * 8 <= _MEMORY or max(sizes, default=1) == 1:
        yield region
        return
    axis = int(np.argmax(sizes))
    cut = region[axis].start + sizes[axis] // 2
    for k, (span, chunks) in enumerate(zip(region, variable.chunks or (), strict=False)):
        if inside := [edge for edge in np.cumsum(chunks) if span.start < edge < span.stop]:
            axis, cut = k, int(inside[len(inside) // 2])
    for half in (slice(region[axis].start, cut), slice(cut, region[axis].stop)):
        yield from _regions((*region[:axis], half, *region[axis + 1 :]), variable)


def _statistics(values: Values, dependence: Dependence) -> dict[str, Values]:
    """The variance, median, typical value and skewness along the last axis, leaving out NaN."""
    unit = unit_for(np.max(abs(values), axis=-1, where=np.isfinite(values), initial=0))
    found = _in_own_units(*_variance(values / unit[..., None], dependence), unit)
    if np.iscomplexobj(values):
        return found
    found["median"], found["median_err"] = _median(values, dependence)
    logs = Moments(dependence)
    logs.add(np.log(np.abs(values)))
    found["typical"] = np.where((values < 0).any(axis=-1), np.nan, np.exp(logs.mean))
    error = logs.with_rare_samples(logs.error())
    # The exponential stretches the upper side, so two errors are made to reach as far as that.
    found["typical_err"] = found["typical"] * np.expm1(2 * error) / 2
    found["skewness"], found["skewness_err"] = skewness(values / unit[..., None], dependence)
    return found


def _of_angles(points: Values, dependence: Dependence) -> dict[str, Values]:
    """The same for points on the unit circle, by their angles within π of their circular mean."""
    centre = np.angle(np.nanmean(points, axis=-1, keepdims=True))
    found = _statistics(centre + np.angle(points * np.exp(-1j * centre)), dependence)
    return found | {"median": np.angle(np.exp(1j * found["median"]))}


def _scaled_variance(values: Values, dependence: Dependence) -> tuple[Values, Values]:
    unit = unit_for(np.max(abs(values), axis=-1, where=np.isfinite(values), initial=0))
    variance, error = _variance(values / unit[..., None], dependence)
    return variance * unit * unit, error * unit * unit


def _in_own_units(variance: Values, error: Values, unit: Values) -> dict[str, Values]:
    """Convert a variance that was taken in a `unit`. It `is_lost` if no float can hold it then."""
    own = {"var": variance * unit * unit, "var_err": error * unit * unit}
    fits = (own["var"] >= np.finfo(float).tiny) & (own["var"] < np.inf)
    is_lost = (variance > 0) & (variance < np.inf) & ~fits
    return {key: np.where(is_lost, np.nan, v) for key, v in own.items()} | {"is_lost": is_lost}


def _variance(values: Values, dependence: Dependence) -> tuple[Values, Values]:
    """The variance, with an error that allows for its skewed distribution.

    A variance that comes out too low has a jackknife error that is too low as well. So the error is
    widened as for chi-square, both for the samples and for the part that whole groups share.
    """
    sums = Moments(dependence)
    sums.add(values)
    variance, error = _jackknifed_variance(values, dependence.repeats)
    count, measured = sums.distinct, np.where(variance > 0, error / variance, error) ** 2
    # A few samples seldom show their tails, so their kurtosis is drawn towards a Gaussian's.
    relative = (count * measured + _PRIOR_SAMPLES * 2 / (count - 1)) / (count + _PRIOR_SAMPLES)
    error = variance * _relative_error(2 / relative)
    if dependence.clocks:
        variance, of_groups = _jackknifed_variance(values, dependence.clocks)
        of_shared = np.minimum(_shared(sums), variance) * at_each(_relative_error, sums.groups - 1)
        error = np.maximum(np.hypot(error, of_shared), of_groups)
    return variance, np.where(np.isinf(variance), np.inf, error)


def _shared(sums: Moments) -> Values:
    """The part of the variance that the members of a group may have in common.

    It is generous where groups are few, since they may then hide it by agreeing well.
    """
    excess = (sums.error() ** 2 - sums.own_error() ** 2) / widening(sums.groups - 1) ** 2
    is_seen = (excess > 0) & (sums.groups < sums.distinct)
    return np.where(is_seen, excess / (1 / sums.groups - 1 / sums.distinct), 0.0)


def _relative_error(freedom: Values) -> Values:
    """The relative error of a variance, such that three of them reach far into its upper tail."""
    from scipy.special import chdtri

    nu = np.maximum(freedom, _LEAST_FREEDOM)
    reach = (nu / chdtri(nu, 1 - _TAIL) - 1) / np.sqrt(2 / nu)
    return np.sqrt(2 / freedom) * np.fmax(reach / 3, 1)


def _jackknifed_variance(values: Values, grouping: Grouping | None) -> tuple[Values, Values]:
    """Half the mean square difference of two values that are independent of each other.

    Members of one group are more alike than others, so the usual formula would be too low. The
    error is a jackknife over blocks of whole groups.
    """
    blocks = (grouping.of if grouping else np.arange(values.shape[-1])) % _BLOCKS
    order, is_finite = np.argsort(blocks, kind="stable"), np.isfinite(values)
    centre = np.nanmean(np.where(is_finite, values, np.nan), axis=-1, keepdims=True)
    x = np.where(is_finite, values - centre, 0)
    starts = np.flatnonzero(np.diff(blocks[order], prepend=-1))
    n, s, q = (
        np.add.reduceat(part[..., order], starts, axis=-1)
        for part in (1.0 * is_finite, x, abs(x) ** 2)
    )
    within = (n * n, n * q, abs(s) ** 2) if grouping else (n, q, q)

    def variance(total: Callable[[Values], Any]) -> Values:
        pairs, products, squares = map(total, within)
        count = total(n)
        apart = count * total(q) - products - abs(total(s)) ** 2 + squares
        return np.where(count**2 > pairs, np.maximum(apart, 0) / (count**2 - pairs), np.nan)

    whole = variance(lambda sums: sums.sum(axis=-1, keepdims=True))
    left_out = variance(lambda sums: sums.sum(axis=-1, keepdims=True) - sums)
    count = n.sum(axis=-1)
    change = (count[..., None] - n) * (left_out - whole)
    error = np.sqrt((change**2).sum(axis=-1) / (count**2 - (n**2).sum(axis=-1)))
    error = np.where(has_enough_groups(n.max(axis=-1), count), error, np.nan)
    is_infinite = np.isinf(values).any(axis=-1)
    return np.where(is_infinite, np.inf, whole[..., 0]), np.where(is_infinite, np.inf, error)


def _median(values: Values, dependence: Dependence) -> tuple[Values, Values]:
    """The median, with Woodruff's error.

    That takes the error of the share of values below the median, and converts it into a distance
    along the sorted values. Their slope is taken over several errors, which makes it less noisy.
    """
    from scipy.special import ndtri

    ordered, count = np.sort(values, axis=-1), (~np.isnan(values)).sum(axis=-1)

    def quantile(share: Any) -> Values:
        place = np.clip(np.nan_to_num(share) * count - 0.5, 0, np.maximum(count - 1, 0))
        low, high = (
            np.take_along_axis(ordered, rounded(place).astype(int)[..., None], axis=-1)[..., 0]
            for rounded in (np.floor, np.ceil)
        )
        return np.where(low == high, low, (1 - place % 1) * low + place % 1 * high)

    median, below = quantile(0.5), Moments(dependence)
    below.add(np.where(values == median[..., None], 0, np.sign(values - median[..., None])) / 2)
    # The share is known to be a half, so no degree of freedom goes into estimating it.
    share = below.error() * np.sqrt(1 - 1 / below.distinct)
    span = np.minimum(_SPAN * share, _WIDEST)
    lower, upper = quantile(0.5 - span), quantile(0.5 + span)
    # A bell-shaped distribution thins out over the span, which is allowed for as in a Gaussian.
    slope = (upper - lower) / (2 * ndtri(0.5 + span)) * np.sqrt(2 * np.pi)
    # The median of values on a grid, such as counts, moves by a whole step or not at all.
    distance = abs(values - median[..., None])
    step = np.min(distance, axis=-1, where=distance > 0, initial=np.inf)
    # Both it and the true median are rounded to the grid, and each adds a variance of step² / 12.
    error = np.maximum(np.hypot(slope * share, step / 6**0.5), step / 2)
    error = np.where(upper == lower, 0, error)
    return median, np.where(np.isnan(share), np.nan, error)
