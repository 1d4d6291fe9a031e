"""How often each move is attempted in a group.

A group's clocks are set by its first members, whether or not they are asked for. That is why a
realization has the same trajectory in a run of 400 as in a run of 1,000.
"""

import dataclasses
import statistics
from collections.abc import Iterable

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.model.moves import Move, MoveList, Shape, read_only
from ensemble.physics.monte_carlo.families import Family, families_of
from ensemble.physics.monte_carlo.pace import Pace, pace_of
from ensemble.physics.monte_carlo.shared import own_noise
from ensemble.physics.monte_carlo.shared.alias import NEARLY_EVEN
from ensemble.physics.monte_carlo.shared.own_noise import Section

FIRST_MEMBERS = 16
HIGHEST_CHANCE = 63 / 64
"""The highest chance of acceptance.

A lane that accepted every attempt would have no noise of its own.
"""

_LEAST_MARGIN, _MOST_MARGIN = 1.005, 1.25
_CHANCE_IF_ALIKE = 0.8
"""The highest chance where lanes have the same rates and seldom gain or lose particles.

With a higher one, their trajectories would fall into step.
"""
_FEW_LISTED = 0.03
"""Listed attempts cost little while they are no more than this share of those on the row."""
_MOST_LISTED_MARGIN = 3.0


def pure_hop(model: MoveList) -> float:
    """The rate of a hop to the right if that is the same on all bonds, and else 0."""
    rate = model.rate("p")
    return float(rate[0]) if len(rate) == 1 or (rate == rate[0]).all() else 0.0


class Clocks:
    """The `largest` rate of each move in any of some chains, and what follows from it.

    The busiest family makes the `row`, whose attempts are cheapest, and all `others` are listed.
    `tasep` is the hopping rate if all the chains have the bonds of one pure TASEP, and else 0.
    """

    def __init__(self, models: Iterable[MoveList], shape: Shape) -> None:
        self.shape, moves, paces, hops = shape, dict[str, Move](), [], set()
        self._peaks: list[dict[str, float]] = []
        for model in models:
            paces.append(pace_of(model))
            hops.add(pure_hop(model))
            self._peaks.append({move.name: float(move.rate.max()) for move in model})
            moves |= {move.name: _faster(move, moves.get(move.name, move)) for move in model}
            del model
        self.largest = MoveList(shape, moves)
        *figures, _ = zip(*paces, strict=True)
        self.pace = Pace._make([*(sum(column) / len(paces) for column in figures), {}])
        busy = {family: self._per_site(family) for family in families_of(self.largest)}
        in_bulk = [family for family in busy if not family.is_at_end]
        self.row = max(in_bulk, key=busy.__getitem__, default=Family(range(shape.bonds), {}, {}))
        self.others = [family for family in busy if family is not self.row]
        self.mean = sum(busy.values())
        self._on_row = busy.get(self.row, 0.0) * shape.sites / len(self.row.places)
        self.peak = max(self._peaks_of(self.row.names.values()))
        self.is_even = self.peak <= NEARLY_EVEN * self._on_row
        self.tasep = hops.pop() if len(hops) == 1 and self._has_only_hops_on_bonds() else 0.0

    def _per_site(self, family: Family) -> float:
        return float(family.largest(self.largest).mean()) * len(family.places) / self.shape.sites

    def _peaks_of(self, names: Iterable[str]) -> list[float]:
        """For each chain, the largest rate of these moves."""
        return [max((peaks.get(name, 0.0) for name in names), default=0.0) for peaks in self._peaks]

    def _has_only_hops_on_bonds(self) -> bool:
        on_sites = all(family.only_flips and family.span == 1 for family in self.others)
        is_plain = self.shape.species == self.shape.size == 1
        return is_plain and on_sites and [*self.row.names.values()] == ["p"]

    def _bare(self) -> tuple[Floats, list[Section]]:
        """The least clocks of the row, and the least list, that these chains need."""
        places = len(self.row.places)
        on_row = np.full(places, self.peak) if self.is_even else self.row.largest(self.largest)
        sections = []
        for family in self.others:
            # The moves at an end are listed one by one, since one may be slow and another fast.
            for columns in zip(family.rules) if family.is_at_end else [tuple(family.rules)]:
                sections.append(Section(family, columns, family.largest(self.largest, columns)))
        return on_row, sections

    def shared(self) -> tuple[Floats, list[Section]]:
        """The same, with room for later members and for each lane's own noise."""
        clock, sections = self._bare()
        attempts = len(clock) * (self.peak if self.is_even else self._on_row)
        sections = [self._with_room(section, attempts) for section in sections]
        sections = own_noise.of_group(self.largest, self.row, sections, attempts)
        clock *= 2 if self.tasep else self._margin(float(clock.mean()))
        return clock, sections

    def _margin(self, mean_clock: float) -> float:
        if not self.peak:
            return 1.0
        # Later members may outdo the fastest so far by about as much as it outdoes the others.
        typical = statistics.median(self._peaks_of(self.row.names.values()))
        margin = 2 - typical / self.peak if self.is_even else 1
        factor = min(max(margin, _LEAST_MARGIN), _MOST_MARGIN) / HIGHEST_CHANCE
        if self.pace.fastest > 0.99 * self.mean and self.pace.exchange < 0.1 * self.pace.fastest:
            return max(factor, self._on_row / (_CHANCE_IF_ALIKE * mean_clock))
        return factor

    def _with_room(self, section: Section, attempts: float) -> Section:
        """Where listed moves are rare, a wide margin for later members costs little."""
        clock, cheap = section.rate, _FEW_LISTED * attempts / section.count
        peak = clock.max()
        is_even = peak <= NEARLY_EVEN * clock.mean()
        clock = np.maximum(clock, peak if is_even else min(peak, cheap / _MOST_LISTED_MARGIN))
        margin = own_noise.MARGIN
        if len({*self._peaks_of([section.family.names[k] for k in section.columns])}) > 1:
            margin = min(max(cheap / clock.mean(), _MOST_MARGIN), _MOST_LISTED_MARGIN)
        return dataclasses.replace(section, rate=clock, margin=margin)


def _faster(one: Move, other: Move) -> Move:
    if one.rate is other.rate:
        return one
    return one._replace(rate=read_only(np.maximum(one.rate, other.rate)))
