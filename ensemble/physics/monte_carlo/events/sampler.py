"""Cells that go by events, one after another. Those with the same chain share its tables."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

from ensemble.physics.model.moves import Shape
from ensemble.physics.monte_carlo import costs
from ensemble.physics.monte_carlo.attempts.clocks import power_of_two, rounded_up
from ensemble.physics.monte_carlo.cells import Cell
from ensemble.physics.monte_carlo.costs import Effort, Load
from ensemble.physics.monte_carlo.events.rejection_free import PAGE, Runner
from ensemble.physics.monte_carlo.measuring.schedule import Cadence, Counted, Schedule
from ensemble.physics.monte_carlo.measuring.trajectory import Trajectory
from ensemble.physics.monte_carlo.sampler import Pass, Sampler
from ensemble.physics.streams import key

EVENT_NANOSECONDS = 30.0

_TABLE_SECONDS = 1e-7
"""Making the tables of a chain takes about this long for each site."""
_MOST_IN_A_STEP = 2**12


@dataclasses.dataclass(frozen=True)
class Events(Sampler):
    @classmethod
    def of(cls, shape: Shape, activity: float, share: float) -> "Events":
        """For a rate of events on each site in use, and the share of the sites that are in use."""
        activity, share = rounded_up(activity), power_of_two(share)
        cadence = Cadence.by_sweeps(activity, share * shape.sites)._replace(steps=share * activity)
        return cls(shape, cadence.with_snapshots(1, shape.sites))

    def passes(self, cells: Sequence[Cell], schedule: Schedule) -> Iterator[Pass]:
        counted = schedule.protocol.counted(self.shape)
        for cell in cells:
            yield Pass([cell], functools.partial(self._begin, cell, schedule, counted))

    def _begin(self, cell: Cell, schedule: Schedule, counted: Counted) -> Trajectory:
        make = functools.partial(Runner, cell.model, counted)
        runner = make() if cell.point.is_random else cell.point.once(("events", counted), make)
        stream = key(cell.seed, cell.realization, "events")
        return Trajectory(self.shape, schedule, {0: cell}, stream, runner, True, PAGE)

    def effort(self, cell: Cell) -> Effort:
        """Without disorder, a step has so many realizations that their tables take little of it."""
        protocol, load = cell.protocol, Load.of(cell.model)
        each = costs.of_pass(protocol, load, self.cadence.steps, EVENT_NANOSECONDS)
        tables, lanes = costs.of_cell(load) + _TABLE_SECONDS * load.sites, 1
        while not cell.point.is_random and lanes < _MOST_IN_A_STEP and lanes * each < 16 * tables:
            if costs.memory(protocol, load, 2 * lanes, True) > costs.BUDGET / 4:
                break
            lanes *= 2
        return Effort(tables + lanes * each, costs.memory(protocol, load, lanes, True), lanes)
