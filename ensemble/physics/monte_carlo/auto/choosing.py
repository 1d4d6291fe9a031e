"""The times of many cells, by pilots that run side by side.

The run itself starts afresh, with noise of its own, so it is exactly a run with fixed times, and
their choice cannot bias it. A cell with disorder has a pilot of its own, unless its sampler runs
many realizations for the price of one. Without disorder, one pilot serves the whole point.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.physics.chain import Arrays
from ensemble.physics.monte_carlo.attempts.clocks import power_of_two
from ensemble.physics.monte_carlo.auto.pilot import ENOUGH, Pilot, ceiling_for
from ensemble.physics.monte_carlo.auto.time_scales import likely_time
from ensemble.physics.monte_carlo.auto.wish import Wish
from ensemble.physics.monte_carlo.cells import Cell
from ensemble.physics.monte_carlo.checkpoint import Checkpoint
from ensemble.physics.monte_carlo.choice import choose
from ensemble.physics.monte_carlo.measuring import checks
from ensemble.physics.monte_carlo.measuring.schedule import LOOKS, MAX_SWEEPS, Protocol
from ensemble.physics.monte_carlo.pace import pace_of
from ensemble.physics.monte_carlo.sampler import Sampler
from ensemble.physics.monte_carlo.simulation import simulate
from ensemble.physics.streams import key

_LIKELY_LENGTH, _LIKELY_LENGTH_ALONE = 120, 340
"""The pilot and the run itself take about this many correlation times."""


def choose_times(
    cells: Sequence[Cell], wishes: Sequence[Wish], checkpoint: Checkpoint | None = None
) -> Arrays:
    """The variables of `checks.OF_AUTO`, for each cell."""
    pilots, names = dict[Any, Pilot](), []
    for cell, wish in zip(cells, wishes, strict=True):
        sampler = choose(likely := _in_a_long_run(cell))
        names.append(name := (_cohort(likely, sampler), type(sampler)))
        if (cell.point, name) not in pilots and name not in cell.point.piloted:
            pilots[cell.point, name] = Pilot(cell, name[0], sampler, wish)
    places = {cell.point: place for place, cell in enumerate(cells)}
    _run({pilot: places[pilot.point] for pilot in pilots.values()}, checkpoint or Checkpoint())
    for (point, name), pilot in pilots.items():
        point.piloted[name] = pilot.times
    times = [cell.point.piloted[name] for cell, name in zip(cells, names, strict=True)]
    return dict(zip(checks.OF_AUTO, np.array(times, float).T, strict=True))


def _cohort(cell: Cell, sampler: Sampler) -> range:
    cohort = sampler.cohort(cell)
    return cohort if cell.point.is_random else range(max(len(cohort), ENOUGH))


def _run(places: dict[Pilot, int], checkpoint: Checkpoint) -> None:
    """Take pilots to their ends. Their places tell those of different points apart."""
    while going := [pilot for pilot in places if not pilot.times]:
        # The youngest go first, so that those that come to the same stage can go abreast.
        first_due = min((pilot.half, bool(pilot.trials)) for pilot in going)
        stages = {p: p.next_stage() for p in going if (p.half, bool(p.trials)) == first_due}
        together = [cell for stage in stages.values() for cell in stage]
        # After a pause, another process may know other pilots already, and so have other rounds.
        name = key(*(part for p in stages for part in (places[p], p.seed, p.stages)))
        work = functools.partial(simulate, together, checkpoint)
        found, first = checkpoint.once(f"round {name}", work, 0, 0), 0
        for pilot, stage in stages.items():
            own = slice(first, first := first + len(stage))
            pilot.take({name: values[own] for name, values in found.items()})


def _in_a_long_run(cell: Cell) -> Cell:
    """The cell in one run that is about as long as a pilot and the run itself are likely to be."""

    def protocol() -> Protocol:
        first = cell.point.model_of(0)
        longest = MAX_SWEEPS / 100 / (pace_of(first).fastest or 1.0)
        length = min(_LIKELY_LENGTH * likely_time(first), longest) or 1.0
        return dataclasses.replace(cell.protocol, burn_in=0.0, duration=length)

    return dataclasses.replace(cell, protocol=cell.point.once("a long run", protocol))


def ceiling_of(cell: Cell, wish: Wish) -> float:
    return wish.max_time or ceiling_for(choose(_in_a_long_run(cell)), wish)


def likely_protocol(cell: Cell, wish: Wish) -> Protocol:
    """One run that costs about as much as the pilot and the run itself will, for planning."""
    sampler, given = choose(likely := _in_a_long_run(cell)), cell.protocol
    factor = _LIKELY_LENGTH_ALONE / _LIKELY_LENGTH if len(_cohort(likely, sampler)) == 1 else 1
    length = min(factor * likely.protocol.duration, 3 * ceiling_for(sampler, wish))
    length = power_of_two(length) if sampler.goes_abreast else length
    burn_in = length / 2 + (0 if wish.burn_in else given.burn_in)
    duration = length / 2 if wish.duration else given.duration
    return dataclasses.replace(given, burn_in=burn_in, duration=duration)


def with_times(cells: Sequence[Cell], chosen: Arrays) -> list[Cell]:
    """The cells with the times that were chosen for them."""

    def timed(cell: Cell, burn_in: float, duration: float) -> Cell:
        times: Any = {"burn_in": burn_in, "duration": duration, "looks": LOOKS}
        protocol = functools.partial(dataclasses.replace, cell.protocol, **times)
        return dataclasses.replace(cell, protocol=cell.point.once((burn_in, duration), protocol))

    return [*map(timed, cells, chosen["burn_in"].tolist(), chosen["duration"].tolist())]
