"""Cells that have the same clocks. Those of one realization go abreast, and the rest alone."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

from ensemble.physics.monte_carlo import costs
from ensemble.physics.monte_carlo.attempts import abreast, alone, uniformization
from ensemble.physics.monte_carlo.attempts.clocks import Clocks
from ensemble.physics.monte_carlo.attempts.digits import rates_of
from ensemble.physics.monte_carlo.attempts.footprints import Layout
from ensemble.physics.monte_carlo.cells import Cell
from ensemble.physics.monte_carlo.costs import Company, Effort, Load
from ensemble.physics.monte_carlo.measuring.counter import counter_for
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.schedule import Cadence, Protocol, Schedule
from ensemble.physics.monte_carlo.measuring.trajectory import Trajectory
from ensemble.physics.monte_carlo.pace import Pace
from ensemble.physics.monte_carlo.sampler import Pass, Sampler, batched
from ensemble.physics.streams import key

_SWEEPS_PER_SNAPSHOT = 16
"""A function is applied to each lane, so this lies between the best for one lane and for 64."""
_SLOW_EXCHANGE = 1 / 64
_MOST_SWEEPS_PER_SAMPLE, _SITES_PER_SWEEP = 16, 4


@dataclasses.dataclass(frozen=True)
class Attempts(Sampler):
    clocks: Clocks

    goes_abreast: ClassVar[bool] = True

    @classmethod
    def of(cls, clocks: Clocks, pace: Pace, protocol: Protocol) -> "Attempts":
        sites, attempts = clocks.shape.sites, clocks.attempts
        cadence = Cadence.by_sweeps(attempts, sites).with_snapshots(_SWEEPS_PER_SNAPSHOT, sites)
        at_ends = sum(rates.peak for family, rates in pace.largest.items() if family.is_at_end)
        is_slow = pace.exchange - at_ends / sites <= _SLOW_EXCHANGE * attempts
        if is_slow and not protocol.wants("profile", "pair", "autocorrelation"):
            # The density changes little in a sweep, so fewer samples measure it as well.
            sweeps = min(max(sites // _SITES_PER_SWEEP, 1), _MOST_SWEEPS_PER_SAMPLE)
            cadence = cadence._replace(samples=attempts / sweeps)
        return cls(clocks.shape, cadence, clocks)

    def passes(self, cells: Sequence[Cell], schedule: Schedule) -> Iterator[Pass]:
        width, layout = self._most_abreast(cells[0]), functools.cache(lambda: Layout(self.clocks))
        for some in batched(cells, lambda cell: (cell.seed, cell.realization), width):
            yield Pass(some, functools.partial(self._begin, some, schedule, layout))

    def _begin(
        self, cells: Sequence[Cell], schedule: Schedule, layout: Callable[[], Layout]
    ) -> Trajectory:
        is_alone, families = len(cells) == 1, self.clocks.families
        models, counted = [cell.model for cell in cells], schedule.protocol.counted(self.shape)
        # Moves that no lane has must not make the kernel count what follows from continuity.
        names = {name for model in models for name in model.moves}
        in_use = [family.only(names) for family in families] if any(counted) else []
        counter = counter_for(in_use, self.shape, counted, 1 if is_alone else LANES)
        tables = (alone if is_alone else abreast).tables(
            layout(), counter, rates_of(models, families)
        )
        stream = key(cells[0].seed, cells[0].realization, "attempts")
        runner = uniformization.Runner(tables, is_alone)
        return Trajectory(self.shape, schedule, dict(enumerate(cells)), stream, runner, is_alone)

    def _bytes_abreast(self, protocol: Protocol, load: Load, lanes: int) -> int:
        spots = sum(len(family.places) for family in self.clocks.families)
        rates = 16 * lanes * load.varying * load.sites
        return costs.memory(protocol, load, lanes, False) + abreast.SPOT_BYTES * spots + rates

    def _most_abreast(self, cell: Cell) -> int:
        needed = functools.partial(self._bytes_abreast, cell.protocol, Load.of(cell.model))
        return costs.most_lanes(needed, 1)

    def effort(self, cell: Cell) -> Effort:
        protocol, load, most = cell.protocol, Load.of(cell.model), self._most_abreast(cell)
        attempt = 2.0 if load.only_flips else 3.0 + 2 * load.species
        one, together = (
            costs.of_pass(protocol, load, self.cadence.steps, attempt * factor)
            for factor in (1, 1.7)
        )
        each, memory = costs.of_cell(load), costs.memory(protocol, load, 1, True)
        none, full = (self._bytes_abreast(protocol, load, lanes) for lanes in (0, most))
        extra = max(none - memory, 0), (full - none) // most
        company = Company(hash((self, protocol.timing)), most, together, each, *extra)
        return Effort(one + each, memory, company=company if most > 1 else None)
