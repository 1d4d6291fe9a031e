"""Disorder averages with their standard errors."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.controls import Controls
from ensemble.analysis.ragged import in_blocks
from ensemble.analysis.samples import Region, Samples, Tile, Values, as_dataset, is_sampled, marked
from ensemble.engine.error_bars import error_of
from ensemble.engine.moments import Dependence, Moments
from ensemble.errors import warn
from ensemble.physics.model.variables import Variable
from ensemble.study.record import recorded


def _why_no_error(dependence: Dependence) -> str:
    if dependence.clocks:
        return (
            "realizations share their clocks in groups, and an error needs four groups of about the"
            " same size"
        )
    if dependence.repeats:
        return "some realizations are there twice, and an error then needs four different ones"
    return "an error needs at least two realizations"


def read(samples: Samples, reduce_variance: bool) -> Iterator[tuple[Region, Iterator[Tile]]]:
    return Controls(samples).read() if reduce_variance else samples.read()


def averages_of(
    dataset: xr.Dataset, reduce_variance: bool = False, is_one_sample: bool = False
) -> xr.Dataset:
    """Average the cells without any warning, unless the Dataset already holds averages.

    If it `is_one_sample` that is of interest, and not the mean over the disorder, its thermal
    errors are given.
    """
    if "count" in getattr(dataset, "data_vars", ()) and "realization" not in dataset.dims:
        return dataset
    dataset = as_dataset(dataset)
    study = recorded.specification_in(dataset.attrs)
    is_one_sample = is_one_sample or (study is not None and not study.model.is_random)
    of_all = functools.partial(_of_all, reduce_variance, is_one_sample)
    return marked(in_blocks(of_all, dataset), dataset)


def average(dataset: xr.Dataset, reduce_variance: bool = False) -> xr.Dataset:
    """Average over the disorder, at each point of the sweep.

    The data are read a few megabytes at a time, and unfinished cells are left out. If simulated
    realizations share their clocks, the errors allow for that. A point that has not relaxed gives
    NaN. That, and any other doubt about the times of a simulation, is an `AccuracyWarning`.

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
    from ensemble.analysis import doubts

    averages = averages_of(as_dataset(dataset).drop_vars("count", errors="ignore"), reduce_variance)
    warn(*doubts.of_times(averages))
    return averages


def _of_all(reduce_variance: bool, is_one_sample: bool, dataset: xr.Dataset) -> xr.Dataset:
    sampled = [name for name, values in dataset.items() if is_sampled(values)]
    study = recorded.specification_in(dataset.attrs)
    swept = {*study.sweep} & {*dataset[sampled[0]].dims} if study and sampled else set()
    # A variable of the user's that lacks a swept dimension cannot be read alongside the others.
    apart = [name for name in sampled if not swept <= {*dataset[name].dims}]
    result = _average(Samples(dataset.drop_vars(apart)), reduce_variance, is_one_sample)
    for name in apart:
        alone = Samples(dataset[[name]])
        result.update(_average(alone, reduce_variance, is_one_sample).drop_vars("count"))
    return result


def _average(samples: Samples, reduce_variance: bool, is_one_sample: bool) -> xr.Dataset:
    means = {name: samples.empty(name) for name in samples.names}
    errors = {name: np.zeros(mean.shape) for name, mean in means.items()}
    count = np.zeros(samples.shape, np.int64)
    for region, tiles in read(samples, reduce_variance):
        moments = {name: Moments(samples.dependence) for name in samples.names}
        for tile in tiles:
            count[region] += tile.done.sum(axis=-1)
            for name, values in tile.values.items():
                moments[name].add(values, samples.shares[(*region, tile.span)])
        for name, sums in moments.items():
            means[name][region] = sums.mean
            errors[name][region] = _error(samples, name, moments, region, is_one_sample)
    return _labelled(samples, means, errors, count)


def _error(
    samples: Samples, name: str, moments: dict[str, Moments], region: Region, is_one_sample: bool
) -> Values:
    declared = recorded.variables_in(samples.attrs).get(name, Variable(name))
    is_random: Any = samples.is_occupation(name)
    if is_random and "time" in samples.coords:
        is_later, like = samples.coords["time"].variable > 0, samples.variables[name][..., 0]
        if {*is_later.dims} <= {*like.dims}:
            is_random = is_later.set_dims(like.sizes).values[region]
    return error_of(name, declared, moments, len(samples.swept), is_random, is_one_sample)


def _labelled(
    samples: Samples, means: dict[str, Values], errors: dict[str, Values], count: Values
) -> xr.Dataset:
    variables = {}
    for name, error in errors.items():
        variables[name] = samples.labelled(name, means[name])
        variables[f"{name}_err"] = samples.labelled(name, error)
        variables[f"{name}_err"].attrs = {"long_name": f"standard error of {name}"}
        if (np.isnan(error) & ~np.isnan(means[name])).any():
            variables[f"{name}_err"].attrs["comment"] = _why_no_error(samples.dependence)
    variables["count"] = xr.Variable(samples.swept, count, {"long_name": "realizations averaged"})
    return xr.Dataset(variables, samples.coords, samples.attrs)
