"""From cells to their observables and checks, by whichever sampler suits each."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from ensemble.physics.chain import Arrays
from ensemble.physics.monte_carlo.cells import Cell
from ensemble.physics.monte_carlo.checkpoint import Checkpoint
from ensemble.physics.monte_carlo.choice import choose
from ensemble.physics.monte_carlo.costs import BATCH_CELLS
from ensemble.physics.monte_carlo.groups import SHARES
from ensemble.physics.monte_carlo.measuring import checks, estimates
from ensemble.physics.monte_carlo.measuring.levels import levels_of
from ensemble.physics.monte_carlo.measuring.schedule import Schedule
from ensemble.physics.monte_carlo.sampler import Sampler, batched

STATES, LEVELS = "last states", "levels"
"""The results of a pilot run from which it can go on, and by which it is compared with another."""


def simulate(cells: Sequence[Cell], checkpoint: Checkpoint | None = None) -> Arrays:
    """The results of cells that have one length, along the first axis of each array.

    The cells may be of any points and realizations, and none depends on which others are given.
    """
    checkpoint, results, done = checkpoint or Checkpoint(), Arrays(), 0
    for number, (sampler, places) in enumerate(_batches(cells)):
        work = functools.partial(_results, sampler, [cells[k] for k in places], checkpoint)
        shares = done / len(cells), (done := done + len(places)) / len(cells)
        found = checkpoint.once(f"batch {number}", work, *shares)
        if places == [*range(len(cells))]:
            return dict(found)
        for name, values in found.items():
            if name not in results:
                results[name] = np.empty((len(cells), *values.shape[1:]), values.dtype)
            results[name][places] = values
    return results


def _batches(cells: Sequence[Cell]) -> Iterator[tuple[Sampler, list[int]]]:
    """The places of cells that have one sampler and one schedule.

    A batch is of bounded size, but keeps each realization whole, since its points may go abreast.
    """
    samplers = [*map(choose, cells)]
    everything = range(len(cells))
    for alike in batched(everything, lambda k: (samplers[k], cells[k].protocol.timing), len(cells)):
        batch: list[int] = []
        for places in batched(alike, lambda k: cells[k].realization, BATCH_CELLS):
            if len(batch) + len(places) > BATCH_CELLS:
                yield samplers[alike[0]], batch
                batch = []
            batch += places
        yield samplers[alike[0]], batch


def _results(sampler: Sampler, cells: list[Cell], checkpoint: Checkpoint) -> Arrays:
    protocol = cells[0].protocol
    protocol.measurement.check_fits(sampler.shape)
    schedule = Schedule(protocol, sampler.cadence)
    sums = sampler.sums(cells, schedule, checkpoint)
    results = estimates.of(sums, schedule, sampler.shape)
    if protocol.measurement.is_steady:
        results |= checks.of(sums, cells, [*map(sampler.pace, cells)])
    if protocol.is_pilot:
        results[STATES], results[LEVELS] = sums["states"].T, levels_of(sums["looks"])
    return results | {SHARES: np.full(len(cells), float(sampler.shares_clocks))}
