"""From the sums of a batch of cells to their observables, with thermal errors."""

from typing import Any

import numpy as np

from ensemble.physics.chain import Arrays, Floats
from ensemble.physics.model.moves import Shape
from ensemble.physics.monte_carlo.measuring import noise
from ensemble.physics.monte_carlo.measuring.halves import NOISE, noise_of_series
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
    """Each observable over the cells, then the species if there are several.

    Those of the steady state come with their noise, as far as the sums have that.
    """
    found = along_species([_of_species(sums, k, schedule, shape) for k in range(shape.species)])
    names = [function.name for function in schedule.protocol.measurement.functions]
    scales: dict[str, tuple[str, float]] = {n: (TOTAL + n, schedule.snapshots) for n in names}
    if schedule.protocol.wants("firings"):
        scales["firings"] = "firings", schedule.protocol.duration
        sums = {"firings": np.zeros((0, sums["states"].shape[-1]))} | sums
    found |= _scaled(sums, scales, ...)
    for name in (name for name in names if found[name].ndim == 1):
        error = noise.error_of_sum(sums[BATCHES + name]) / schedule.snapshots
        found[noise.error_name(name)] = error
    return found


def _scaled(sums: Arrays, scales: dict[str, tuple[str, Any]], species: Any) -> Arrays:
    """The observables that are each a sum over a scale, and their noise."""
    return {
        prefix + name: np.divide(np.moveaxis(sums[prefix + own][species], -1, 0), scale, order="C")
        for name, (own, scale) in scales.items()
        for prefix in ("", NOISE)
        if prefix + own in sums
    }


def _of_species(sums: Arrays, species: int, schedule: Schedule, shape: Shape) -> Arrays:
    protocol, bond_time = schedule.protocol, shape.bonds * schedule.protocol.duration
    pairs = shape.sites - np.arange(1, protocol.measurement.max_distance + 1) * shape.ends
    scales: dict[str, tuple[str, Any]] = {
        "profile": ("profile", 1.0),
        "pair": ("pair", schedule.samples * pairs),
        "autocorrelation": ("overlap", schedule.origins * shape.sites),
        "density_t": ("number_t", shape.sites),
        "profile_t": ("sites_t", 1.0),
        "transport_t": ("hops_t", shape.bonds),
        "bond_current": ("bonds", bond_time),
        "crossings_t": ("crossings", shape.bonds),
    }
    wanted = protocol.measurement.observables
    found = _scaled(sums, {name: scales[name] for name in wanted if name in scales}, species)
    if "density" in wanted and schedule.is_integrated:
        found |= _integrated(sums, protocol.duration, shape.sites)
    elif "density" in wanted:
        found |= _sampled(sums["batches"][species], sums["squares"][species], schedule, shape.sites)
    if "current" in wanted:
        marked = sums["marked_hops"][species]
        hops, found["current"] = 1.0 * np.diff(marked, axis=0), (marked[-1] - marked[0]) / bond_time
        found[noise.error_name("current")] = noise.error_of_sum(hops) / bond_time
        found[NOISE + "current"] = noise_of_series(hops) * len(hops) / bond_time
    return found


def _sampled(batches: Floats, squares: Floats, schedule: Schedule, sites: int) -> Arrays:
    """The density and its diagnostics, from samples."""
    density = batches.sum(axis=0) / (schedule.samples * sites)
    means = np.ascontiguousarray(batches) / (schedule.per_batch * sites)
    variance = squares / (schedule.samples * float(sites) ** 2) - density**2
    found = {"density": density, NOISE + "density": noise_of_series(means)}
    return found | noise.of_samples(means, variance, schedule.step, schedule.samples)


def _integrated(sums: Arrays, duration: float, sites: int) -> Arrays:
    """The density and its diagnostics, from integrals between the marks."""
    integrals, lengths, numbers = sums["integral"], sums["length"], sums["marked_number"][1:].copy()
    # A number of particles that never changes should not gain noise from rounding.
    has_changed = abs(integrals - numbers * lengths) > _ROUNDING * numbers * lengths
    means = np.divide(integrals, lengths, out=numbers.copy(), where=has_changed)
    found = {"density": noise.mean_of(means) / sites}
    found[NOISE + "density"] = noise_of_series(means) / sites
    return found | noise.of_integrals(means, numbers, duration, sites)
