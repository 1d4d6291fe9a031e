"""Disorder averages with their standard errors."""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from ensemble.analysis.controls import Controls
from ensemble.analysis.slabs import Samples, Slab, Values
from ensemble.engine.moments import Moments

NO_ERROR = (
    "an error needs two independent realizations, or else four independent groups of them that are"
    " of about the same size; raise realizations"
)
_ONE = "an error needs at least two realizations"


def reader(
    samples: Samples, reduce_variance: bool
) -> Callable[[tuple[slice, ...]], Iterator[Slab]]:
    return Controls(samples).corrected if reduce_variance else samples.slabs


def average(dataset: xr.Dataset, reduce_variance: bool = False) -> xr.Dataset:
    """The mean `NAME` and the standard error `NAME_err` of each variable, and the `count`.

    The Dataset is read a few megabytes at a time, and unfinished cells are left out. Errors are
    over independent groups. `reduce_variance` uses each sample's draws as control variates.
    """
    samples = Samples(dataset)
    read = reader(samples, reduce_variance)
    means = {name: samples.empty(name) for name in samples.names}
    errors = {name: np.zeros(mean.shape) for name, mean in means.items()}
    count = np.zeros(samples.shape, np.int64)
    for region in samples.regions():
        moments = {name: Moments(samples.grouping) for name in samples.names}
        for slab in read(region):
            count[region] += slab.done.sum(axis=-1)
            for name, values in slab.values.items():
                moments[name].add(values)
        for name, sums in moments.items():
            means[name][region], errors[name][region] = sums.mean, sums.error()
    if "density" in means and "thermal_error" in means:
        errors["density"] = np.where(count == 1, means["thermal_error"], errors["density"])
    if samples.grouping and "profile_t" in means:
        errors["profile_t"] = _of_occupations(samples, errors["profile_t"], count)

    variables = {}
    for name in samples.names:
        variables[name] = samples.labelled(name, means[name])
        variables[f"{name}_err"] = samples.labelled(name, errors[name])
        variables[f"{name}_err"].attrs = {"long_name": f"standard error of {name}"}
        if (np.isnan(errors[name]) & ~np.isnan(means[name])).any():
            variables[f"{name}_err"].attrs["comment"] = NO_ERROR if samples.grouping else _ONE
    variables["count"] = xr.Variable(samples.swept, count, {"long_name": "realizations averaged"})
    return xr.Dataset(variables, samples.coords, samples.attrs)


def _of_occupations(samples: Samples, error: Values, count: Values) -> Values:
    """Where all N samples of a site agree, the other state may still have a chance of 1/(N + 1).

    That is the end of Wilson's interval of one sigma. Time 0 keeps its error.
    """
    found = xr.DataArray(samples.labelled("profile_t", error))
    least = 1 / (1 + xr.DataArray(count, dims=samples.swept))
    is_later = samples.coords["time"].variable > 0 if "time" in samples.coords else True
    return found.where(~((found == 0) & is_later), least).transpose(*found.dims).values
