"""Disorder averages with their standard errors."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ensemble.analysis.controls import Controls
from ensemble.analysis.samples import Region, Samples, Tile, Values, as_dataset, is_sampled
from ensemble.engine.moments import Moments
from ensemble.study import stored

NO_ERROR = (
    "an error needs two independent realizations, or else four independent groups of them that are"
    " of about the same size; raise realizations"
)
_ONE = "an error needs at least two realizations"


def read(samples: Samples, reduce_variance: bool) -> Iterator[tuple[Region, Iterator[Tile]]]:
    return Controls(samples).read() if reduce_variance else samples.read()


def averages_of(dataset: xr.Dataset, reduce_variance: bool) -> xr.Dataset:
    """Average the cells, unless the Dataset already holds averages."""
    is_averaged = "count" in dataset and "realization" not in dataset.dims
    return dataset if is_averaged else average(dataset, reduce_variance)


def average(dataset: xr.Dataset, reduce_variance: bool = False) -> xr.Dataset:
    """Average over the disorder, at each point of the sweep.

    The data are read a few megabytes at a time, and unfinished cells are left out. The errors allow
    for the groups in which realizations are simulated.

    Args:
        dataset: The cells, as `run` or `open_store` gives them, or a selection from them.
        reduce_variance: Whether to use each sample's own draws as control variates, which can make
            the errors many times smaller.

    Returns:
        A Dataset with the mean `NAME` and its standard error `NAME_err` for each variable, and the
        `count` of realizations.

    Example:
        >>> ds = ensemble.run("spectrum", "spectrum.zarr")
        >>> mean = ensemble.average(ds).sel(w=0.2)
        >>> print(f"{mean.gap:.2f} ± {mean.gap_err:.2f}")
        0.23 ± 0.01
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
    for region, tiles in read(samples, reduce_variance):
        moments = {name: Moments(samples.grouping) for name in samples.names}
        for tile in tiles:
            count[region] += tile.done.sum(axis=-1)
            for name, values in tile.values.items():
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
    """The error of a mean of 0s and 1s, which is not 0 merely because all N samples agree.

    The other state may still have a chance of 1/(N + 1), where Wilson's interval of one sigma ends.
    The initial state is known, so time 0 keeps its error.
    """
    found = xr.DataArray(samples.labelled(name, error))
    least = 1 / (1 + xr.DataArray(count, dims=samples.swept))
    is_later = samples.coords["time"].variable > 0 if "time" in samples.coords else True
    return found.where(~((found == 0) & is_later), least).transpose(*found.dims).values
