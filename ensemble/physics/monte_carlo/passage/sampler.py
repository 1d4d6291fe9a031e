"""Cells that hop the same way. Any 64 of them run together, and share no random numbers."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence

from ensemble.physics.model.moves import MoveList, directions
from ensemble.physics.monte_carlo import costs
from ensemble.physics.monte_carlo.cells import Cell
from ensemble.physics.monte_carlo.costs import Effort, Load
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.schedule import Schedule
from ensemble.physics.monte_carlo.measuring.trajectory import Trajectory
from ensemble.physics.monte_carlo.passage import plan
from ensemble.physics.monte_carlo.passage.runner import Runner
from ensemble.physics.monte_carlo.sampler import PILOTS, Pass, Sampler, batched
from ensemble.physics.monte_carlo.waits import WIDTH
from ensemble.physics.streams import key

_STEP_SECONDS = 0.1
_SHORT_NANOSECONDS = 9e7


@dataclasses.dataclass(frozen=True)
class Passage(Sampler):
    """`nanoseconds` is a guess at the cost of each cell."""

    direction: int
    nanoseconds: float

    @classmethod
    def of(cls, first: Cell, others: Iterable[MoveList]) -> "Passage":
        """The sampler that suits a cell whose chain hops one way, and some `others` too."""
        model, protocol, pace = first.model, first.protocol, first.pace
        shape, direction = model.shape, max(directions(model))
        chains = itertools.chain([model], others)
        current = max(plan.likely_current(chain, direction) for chain in chains)
        cadence = plan.cadence_for(shape.sites, current, pace.fastest, protocol)
        reach, particles = plan.likely_use(model, direction, first.point.start, protocol.end)
        nanoseconds = plan.nanoseconds(shape.sites, reach, particles, protocol, cadence)
        return cls(shape, cadence, direction, nanoseconds)

    def passes(self, cells: Sequence[Cell], schedule: Schedule) -> Iterator[Pass]:
        for some in batched(cells, lambda cell: cell.seed, LANES):
            yield Pass(some, functools.partial(self._begin, some, schedule))

    def _begin(self, cells: Sequence[Cell], schedule: Schedule) -> Trajectory:
        streams = [key(cell.seed, cell.realization, "waits") for cell in cells]
        chains, unit = (cell.model for cell in cells), schedule.protocol.end or 1.0
        starts = {cell.point.start if cell.states is None else None for cell in cells}
        front = max(start.front(self.direction) if start else self.shape.sites for start in starts)
        runner = Runner(self.shape, chains, streams, self.direction, unit, front)
        lanes, stream = dict(enumerate(cells)), key(cells[0].seed, "passage")
        return Trajectory(self.shape, schedule, lanes, stream, runner, False, runner.reach)

    def cohort(self, cell: Cell) -> range:
        """A short pilot costs more to set up than to run, so then one serves more realizations."""
        size = LANES if LANES * self.nanoseconds < _SHORT_NANOSECONDS else PILOTS
        first = cell.realization // size * size
        return range(first, first + PILOTS)

    def effort(self, cell: Cell) -> Effort:
        """Long runs take one bundle at a time, so that few realizations can use several cores."""
        sites = self.shape.sites

        def needed(lanes: int) -> int:
            tables = sites * (400 + 8 * lanes) + 32 * plan.RECORD_WORDS
            return costs.memory(cell.protocol, Load(sites), lanes, False) + tables

        each, most = 1e-4 + 1e-9 * self.nanoseconds, costs.most_lanes(needed, WIDTH)
        lanes = most
        while lanes > WIDTH and lanes * each > _STEP_SECONDS:
            lanes //= 2
        return Effort(2e-3 + lanes * each, needed(LANES if most == LANES else lanes), lanes)
