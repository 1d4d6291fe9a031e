"""Disorder averages with their standard errors."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ensemble.analysis.controls import Controls
from ensemble.analysis.slabs import Region, Samples, Slab, Values, as_dataset, is_sampled
from ensemble.engine.moments import Moments
from ensemble.study import stored

NO_ERROR = (
    "an error needs two independent realizations, or else four independent groups of them that are"
    " of about the same size; raise realizations"
)
_ONE = "an error needs at least two realizations"


def read(samples: Samples, reduce_variance: bool) -> Iterator[tuple[Region, Iterator[Slab]]]:
    return Controls(samples).read() if reduce_variance else samples.read()


def averages_of(dataset: xr.Dataset, reduce_variance: bool) -> xr.Dataset:
    """Of cells, or of averages that have been saved."""
    is_averaged = "count" in dataset and "realization" not in dataset.dims
    return dataset if is_averaged else average(dataset, reduce_variance)


def average(dataset: xr.Dataset, reduce_variance: bool = False) -> xr.Dataset:
    """The mean `NAME` and the standard error `NAME_err` of each variable, and the `count`.

    The Dataset is read a few megabytes at a time, and unfinished cells are left out. Errors are
    over independent groups. `reduce_variance` uses each sample's draws as control variates.
    """
    dataset = as_dataset(dataset)
    sampled = [name for name, values in dataset.items() if is_sampled(values)]
    study = stored.specification_in(dataset.attrs)
    swept = {*study.sweep} & {*dataset[sampled[0]].dims} if study and sampled else set()
    # A variable of the user's that lacks a swept dimension cannot be read alongside the others.
    apart = [name for name in sampled if not swept <= {*dataset[name].dims}]
    result = _average(Samples(dataset.drop_vars(apart)), reduce_variance)
    for name in apart:
        result.update(_average(Samples(dataset[[name]]), reduce_variance).drop_vars("count"))
    return result


def _average(samples: Samples, reduce_variance: bool) -> xr.Dataset:
    means = {name: samples.empty(name) for name in samples.names}
    errors = {name: np.zeros(mean.shape) for name, mean in means.items()}
    count = np.zeros(samples.shape, np.int64)
    for region, slabs in read(samples, reduce_variance):
        moments = {name: Moments(samples.grouping) for name in samples.names}
        for slab in slabs:
            count[region] += slab.done.sum(axis=-1)
            for name, values in slab.values.items():
                moments[name].add(values)
        for name, sums in moments.items():
            means[name][region], errors[name][region] = sums.mean, sums.error()

    variables = {}
    for name in samples.names:
        error = _by_its_model(samples, name, errors[name], means, count)
        variables[name] = samples.labelled(name, means[name])
        variables[f"{name}_err"] = samples.labelled(name, error)
        variables[f"{name}_err"].attrs = {"long_name": f"standard error of {name}"}
        if (np.isnan(error) & ~np.isnan(means[name])).any():
            variables[f"{name}_err"].attrs["comment"] = NO_ERROR if samples.grouping else _ONE
    variables["count"] = xr.Variable(samples.swept, count, {"long_name": "realizations averaged"})
    return xr.Dataset(variables, samples.coords, samples.attrs)


def _by_its_model(
    samples: Samples, name: str, error: Values, means: dict[str, Values], count: Values
) -> Values:
    declared = stored.variables_in(samples.attrs).get(name)
    model = declared.error if declared else "scatter"
    if model == "thermal" and "thermal_error" in means:
        return np.where(count == 1, means["thermal_error"], error)
    if model == "occupation" and samples.is_simulated:
        return _of_occupations(samples, name, error, count)
    return error


def _of_occupations(samples: Samples, name: str, error: Values, count: Values) -> Values:
    """Where all N samples of a site agree, the other state may still have a chance of 1/(N + 1).

    That is the end of Wilson's interval of one sigma. Time 0 keeps its error.
    """
    found = xr.DataArray(samples.labelled(name, error))
    least = 1 / (1 + xr.DataArray(count, dims=samples.swept))
    is_later = samples.coords["time"].variable > 0 if "time" in samples.coords else True
    return found.where(~((found == 0) & is_later), least).transpose(*found.dims).values
