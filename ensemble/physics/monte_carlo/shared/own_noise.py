"""The sections of the list of moves, and the choice of those that get noise of their own.

Where a few slow moves limit the flow, they carry nearly all of the noise. On a shared clock all
lanes would make them at the same moments, and a group would be worth only a few samples. So such a
move's clock runs `ways` times faster, and each attempt is for one of that many sets of lanes. With
64 ways, each lane has a Poisson clock of its own. The moves are slow, so that adds little work.
"""

import dataclasses
from typing import Any

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.model.moves import NEVER, MoveList, read_only
from ensemble.physics.monte_carlo.families import COLUMNS, Family, Rates
from ensemble.physics.monte_carlo.measuring.counting import LANES

_SLOW = 0.5
"""A move is slow if its rate is under this share of a typical one on the row."""
_EXTRA_ATTEMPTS, _LEAST_SITES = 0.4, 64
"""Own noise may add this share to the attempts of a chain, counted as at least this long."""
_FEWEST_WAYS, _WAYS_OF_BONDS = 4, 16
MARGIN, _SHARED_MARGIN = 1.02, 1.25
"""The least factor of a clock over its rate: with own noise, and where all lanes share it."""


@dataclasses.dataclass(frozen=True)
class Section:
    """The moves in some `columns` of a family, at some of its `places` or else at all.

    `rate` is the most that it takes, with an element for each place or one for all. If a section
    takes its moves from the row and a lane's rate is beyond that, the excess stays in the row.
    """

    family: Family
    columns: tuple[int, ...]
    rate: Floats
    places: Any = None
    margin: float = 1.0
    ways: int = 1

    @property
    def clock(self) -> Floats:
        return self.margin * self.rate

    @property
    def count(self) -> int:
        return len(self.family.places if self.places is None else self.places)

    @property
    def attempts(self) -> float:
        """The rate of attempts on all its moves."""
        return float(self.rate.mean()) * self.margin * self.count * self.ways

    def take(self, rate: Floats) -> tuple[Floats, Floats]:
        """Split one of the row's rates into the section's part and the rest."""
        if self.places is None:
            # A rate that is alike at all places stays so, which keeps the row's table small.
            part = np.minimum(rate, self.rate if len(rate) > 1 else self.rate.min())
            return part, read_only(rate - part)
        rest = np.array(np.broadcast_to(rate, len(self.family.places)))
        part = np.minimum(rest[self.places], self.rate)
        rest[self.places] -= part
        return part, read_only(rest)


def split(model: MoveList, row: Family, sections: list[Section]) -> tuple[Rates, Rates]:
    """A chain's rates that stay in the row, and those in the rows of all the sections."""
    on_row, rows = [*row.rates(model)], sum(len(section.rate) for section in sections)
    listed = {column: np.zeros(rows) for section in sections for column in section.columns}
    first = 0
    for section in sections:
        own = slice(first, first := first + len(section.rate))
        for column in section.columns:
            if section.family is row:
                listed[column][own], on_row[column] = section.take(on_row[column])
            else:
                listed[column][own] = model.rate(section.family.names[column])
    return tuple(on_row), tuple(read_only(listed.get(k, NEVER)) for k in range(COLUMNS))


def of_group(
    largest: MoveList, row: Family, listed: list[Section], attempts: float
) -> list[Section]:
    """The sections of a group, in as many ways as is cheap against its `attempts` on the row.

    Those that are `listed` in any case are joined by the slow moves of the row.
    """
    budget = _EXTRA_ATTEMPTS * attempts * max(_LEAST_SITES / largest.shape.sites, 1)
    exchange = Section(row, row.exchanging, row.largest(largest, row.exchanging), margin=MARGIN)
    if _FEWEST_WAYS * exchange.attempts > budget:
        # Particles come and go everywhere, so no few moves carry the noise.
        return [*map(_shared, listed)]
    on_row = row.largest(largest)
    limit, sections = _SLOW * np.median(on_row), []
    slow = [exchange, *_slow_places(row, on_row, limit, budget), *listed]
    for section in sorted(slow, key=lambda section: section.attempts):
        cost, is_fast_end = section.attempts, section.family.is_at_end and section.rate[0] >= limit
        ways = 2 ** int(np.log2(np.clip(budget / cost, 1, LANES))) if cost else 1
        if ways >= _FEWEST_WAYS and not is_fast_end:
            sections.append(dataclasses.replace(section, ways=ways))
            budget -= ways * cost
        elif section.family is not row:
            sections.append(_shared(section))
    return sections


def _shared(section: Section) -> Section:
    return dataclasses.replace(section, margin=max(section.margin, _SHARED_MARGIN))


def _slow_places(row: Family, on_row: Floats, limit: float, budget: float) -> list[Section]:
    """The hops at as many of the row's slowest places as are cheap."""
    hops = tuple(column for column in row.rules if column not in row.exchanging)
    places = np.flatnonzero((on_row > 0) & (on_row < limit))
    places = places[np.argsort(on_row[places], kind="stable")]
    places = places[_WAYS_OF_BONDS * MARGIN * np.cumsum(on_row[places]) <= budget]
    return [Section(row, hops, on_row[places], places, MARGIN)] if hops and len(places) else []
