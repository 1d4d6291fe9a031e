"""The members of one group at one point, on the clocks that they share."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import ClassVar

from ensemble.physics.monte_carlo import costs
from ensemble.physics.monte_carlo.attempts import uniformization
from ensemble.physics.monte_carlo.cells import Cell, Point
from ensemble.physics.monte_carlo.costs import Effort, Load
from ensemble.physics.monte_carlo.families import COLUMNS
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.schedule import Cadence, Protocol, Schedule
from ensemble.physics.monte_carlo.measuring.trajectory import Trajectory
from ensemble.physics.monte_carlo.pace import Pace
from ensemble.physics.monte_carlo.sampler import PILOTS, Pass, Sampler, batched
from ensemble.physics.monte_carlo.shared import sliced
from ensemble.physics.monte_carlo.shared.clocks import (
    FIRST_MEMBERS,
    HIGHEST_CHANCE,
    Clocks,
    pure_hop,
)
from ensemble.physics.monte_carlo.shared.tables import Group
from ensemble.physics.streams import key

_FEWEST_LANES = 8
_LIMIT = 2.2e9
"""If even the fewest lanes could need more bytes than this, no clocks are shared."""
_SWEEPS_PER_SNAPSHOT = 40


@dataclasses.dataclass(frozen=True)
class Shared(Sampler):
    """The first `setting` of the `members` set the `clocks`. Those that exceed them run later."""

    members: range
    setting: int
    clocks: Clocks

    shares_clocks: ClassVar[bool] = True

    @staticmethod
    def fits(cell: Cell) -> bool:
        """The inner loops keep a log of hops only, so they cannot give `firings`."""
        needed = _memory(cell.protocol, Load.of(cell.model), COLUMNS, _FEWEST_LANES)
        return needed <= _LIMIT and not cell.protocol.wants("firings")

    @classmethod
    def of(cls, cell: Cell, members: range) -> "Shared":
        setting, clocks = FIRST_MEMBERS, _clocks(cell.point, members[:FIRST_MEMBERS])
        if not clocks.is_even:
            # Under clocks that differ from bond to bond, later members seldom fit in any case.
            setting, clocks = LANES // 2, _clocks(cell.point, members[: LANES // 2])
        sites = clocks.shape.sites
        cadence = Cadence.by_sweeps(clocks.pace.fastest, sites)
        cadence = cadence.with_snapshots(_SWEEPS_PER_SNAPSHOT, sites)
        return cls(clocks.shape, cadence, members, setting, clocks)

    def cohort(self, cell: Cell) -> range:
        return self.members[
            : cell.point.once("pilots", lambda: min(PILOTS, self.effort(cell).lanes))
        ]

    def pace(self, cell: Cell) -> Pace:
        return self.clocks.pace

    def passes(self, cells: Sequence[Cell], schedule: Schedule) -> Iterator[Pass]:
        for left in batched(cells, lambda cell: cell.seed, LANES):
            for number in range(2):
                later = self.members[self.setting :]
                clocks = _clocks(left[0].point, later) if number else self.clocks
                group, some = Group(clocks, *clocks.shared(), len(left)), list[Cell]()
                for cell in left:
                    fits = group.put(len(some), cell.model) <= HIGHEST_CHANCE
                    if fits and (not clocks.tasep or pure_hop(cell.model) == clocks.tasep):
                        some.append(cell)
                if some:
                    stream = key(some[0].seed, self.members.start, number, "shared clocks")
                    arguments = some, schedule, group, clocks.tasep > 0, stream
                    yield Pass(some, functools.partial(self._begin, *arguments))
                    del arguments
                del group
                if not (left := [cell for cell in left if cell not in some]):
                    break

    def _begin(
        self, cells: list[Cell], schedule: Schedule, group: Group, is_tasep: bool, stream: int
    ) -> Trajectory:
        lanes = {self.members.index(cell.realization): cell for cell in cells}
        tables = sliced.tables(group, [*lanes], is_tasep, schedule.protocol.counted(self.shape))
        runner = uniformization.Runner(tables, False)
        return Trajectory(self.shape, schedule, lanes, stream, runner, False)

    def effort(self, cell: Cell) -> Effort:
        protocol, load = cell.protocol, Load.of(cell.model)
        rates = map(cell.model.rate, self.clocks.row.names.values())
        varying = sum(len(rate) > 1 or not self.clocks.is_even for rate in rates)
        needed = functools.partial(_memory, protocol, load, varying)
        attempt = (6 if load.sites < 10**4 else 12) * (1 if load.only_flips else 1 + load.species)
        lanes = costs.most_lanes(needed, _FEWEST_LANES)
        seconds = costs.of_pass(protocol, load, self.clocks.mean, attempt)
        return Effort(seconds + lanes * costs.of_cell(load), needed(lanes), lanes)


def _clocks(point: Point, members: range) -> Clocks:
    return Clocks((model for _, model in point.valid(members)), point.start.shape)


def _memory(protocol: Protocol, load: Load, varying: int, lanes: int) -> int:
    """Peak bytes, if so many of the row's columns need a table over its places."""
    per_site = sliced.ROW_BYTES * bool(varying) + 6 * varying * lanes
    per_site += (
        sliced.ROW_BYTES + 50 + 6 * (2 if load.only_flips else COLUMNS) * lanes
    ) * load.tabled
    return costs.memory(protocol, load, lanes, False) + load.sites * per_site
