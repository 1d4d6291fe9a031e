"""From the sums of a batch of cells to their observables, with thermal errors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ensemble.physics.chain import Arrays, Floats
from ensemble.physics.model.moves import Shape
from ensemble.physics.monte_carlo.measuring import noise
from ensemble.physics.monte_carlo.measuring.schedule import Schedule
from ensemble.physics.monte_carlo.measuring.snapshots import BATCHES, TOTAL

_ROUNDING = 1e-9
"""A mean number of particles within this share of a whole number seen is taken to be that."""


def along_species(found: list[Arrays]) -> Arrays:
    """The results of each species joined along the second axis, or those of the only one."""
    if len(found) == 1:
        return found[0]
    return {name: np.stack([results[name] for results in found], axis=1) for name in found[0]}


def of(sums: Arrays, schedule: Schedule, shape: Shape) -> Arrays:
    """Each observable over the cells, then the species if there are several."""
    found = along_species([_of_species(sums, k, schedule, shape) for k in range(shape.species)])
    names = [function.name for function in schedule.protocol.measurement.functions]
    found |= {name: np.moveaxis(sums[TOTAL + name], -1, 0) / schedule.snapshots for name in names}
    for name in (name for name in names if found[name].ndim == 1):
        error = noise.error_of_sum(sums[BATCHES + name]) / schedule.snapshots
        found[noise.error_name(name)] = error
    return found


def _of_species(sums: Arrays, species: int, schedule: Schedule, shape: Shape) -> Arrays:
    measurement, bond_time = schedule.protocol.measurement, shape.bonds * schedule.protocol.duration

    def by_cell(name: str) -> Any:
        return np.moveaxis(sums[name][species], -1, 0)

    def pairs() -> Any:
        return shape.sites - np.arange(1, measurement.max_distance + 1) * shape.ends

    everything: dict[str, Callable[[], Any]] = {
        "density": lambda: None,
        "current": lambda: (
            (by_cell("marked_hops")[:, -1] - by_cell("marked_hops")[:, 0]) / bond_time
        ),
        "profile": lambda: by_cell("profile"),
        "pair": lambda: by_cell("pair") / (schedule.samples * pairs()),
        "autocorrelation": lambda: by_cell("overlap") / (schedule.origins * shape.sites),
        "density_t": lambda: by_cell("number_t") / shape.sites,
        "profile_t": lambda: by_cell("sites_t").astype(np.float64, order="C"),
        "transport_t": lambda: by_cell("hops_t") / shape.bonds,
        "bond_current": lambda: by_cell("bonds") / bond_time,
        "crossings_t": lambda: by_cell("crossings") / shape.bonds,
    }
    found = {name: everything[name]() for name in measurement.observables}
    if "density" in found and schedule.is_integrated:
        found |= _integrated(sums, schedule.protocol.duration, shape.sites)
    elif "density" in found:
        found |= _sampled(sums["batches"][species], sums["squares"][species], schedule, shape.sites)
    if "current" in found:
        hops = np.diff(sums["marked_hops"][species], axis=0)
        found[noise.error_name("current")] = noise.error_of_sum(1.0 * hops) / bond_time
    return found


def _sampled(batches: Floats, squares: Floats, schedule: Schedule, sites: int) -> Arrays:
    """The density and its diagnostics, from samples."""
    density = batches.sum(axis=0) / (schedule.samples * sites)
    means = np.ascontiguousarray(batches) / (schedule.per_batch * sites)
    variance = squares / (schedule.samples * float(sites) ** 2) - density**2
    return {"density": density} | noise.of_samples(means, variance, schedule.step, schedule.samples)


def _integrated(sums: Arrays, duration: float, sites: int) -> Arrays:
    """The density and its diagnostics, from integrals between the marks."""
    integrals, lengths, numbers = sums["integral"], sums["length"], sums["marked_number"][1:].copy()
    # A number of particles that never changes should not gain noise from rounding.
    has_changed = abs(integrals - numbers * lengths) > _ROUNDING * numbers * lengths
    means = np.divide(integrals, lengths, out=numbers.copy(), where=has_changed)
    density = noise.mean_of(means) / sites
    return {"density": density} | noise.of_integrals(means, numbers, duration, sites)
