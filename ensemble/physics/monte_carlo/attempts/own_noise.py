"""Families of local moves that are attempted apart from the row of moves, and the choice of them.

Where a few slow moves limit the flow, they carry nearly all of the noise. On a shared clock all
lanes would make them at the same moments, and a group would be worth only a few samples. So such a
move's clock runs `ways` times faster, and each attempt is for one of that many sets of lanes. With
64 ways, each lane has a Poisson clock of its own. The moves are slow, so that adds little work.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from ensemble.physics.chain import Chain, Floats
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.moves import (
    NEVER,
    Rates,
    Shape,
    monomers_by_state,
    rates_by_state,
)

_FILLED_OR_EMPTIED, _HOPS = (0, 3), (1, 2)
_SLOW = 0.5
"""A move is slow if its rate is under this share of a typical bond's."""
_EXTRA_ATTEMPTS, _LEAST_SITES = 0.4, 64
"""The families may add this share to the attempts of a chain, counted as at least this long."""
_FEWEST_WAYS, _WAYS_OF_BONDS = 4, 16
_MARGIN = 1.02


@dataclasses.dataclass(frozen=True)
class Family:
    """The transitions out of some `states`, at some `places` or else all, of one kind of move.

    `clock` has an element for each place, or one for all. If a family takes its moves from the row
    and a lane's rate is beyond that clock, the excess stays in the row.
    """

    on: Literal["bonds", "ends", "sites"]
    states: tuple[int, ...]
    clock: Floats
    places: Any = None
    ways: int = 1

    def count(self, shape: Shape) -> int:
        everywhere = shape.bonds if self.on == "bonds" else shape.sites
        return everywhere if self.places is None else len(self.places)

    def attempts(self, shape: Shape) -> float:
        """The rate of attempts on all its moves."""
        return float(self.clock.mean()) * self.count(shape) * self.ways

    def sites(self, shape: Shape) -> tuple[Any, Any]:
        """The left and the right site of each move."""
        left = np.arange(self.count(shape)) if self.places is None else self.places
        if self.on == "bonds":
            return left, (left + 1) % shape.sites
        left = left * (shape.sites - 1) if self.on == "ends" else left
        return left, left

    def take(self, rate: Floats, count: int) -> tuple[Floats, Floats]:
        """Split a rate, on `count` moves in all, into the family's part and the rest."""
        if self.on == "sites":
            return np.broadcast_to(rate, self.clock.shape), NEVER
        if self.places is None:
            # A rate that is alike on all bonds stays so, which keeps the row's table small.
            cap = self.clock / _MARGIN
            part = np.minimum(rate, cap if len(rate) > 1 else cap.min())
            return np.broadcast_to(part, cap.shape), rate - part
        rest = np.array(np.broadcast_to(rate, count))
        part = np.minimum(rest[self.places], self.clock / _MARGIN)
        rest[self.places] -= part
        return part, rest


def split(chain: Chain, families: list[Family]) -> tuple[Rates, Rates]:
    """A chain's rates that stay in the row of moves, and those in the rows of the families."""
    *on_bonds, ends = rates_by_state(chain)
    if not families:
        return rates_by_state(chain), _as_rates([NEVER] * 4)
    tables = {"bonds": on_bonds, "ends": [*ends.T], "sites": [*monomers_by_state(chain)[:4]]}
    listed: dict[int, list[Floats]] = {state: [] for f in families for state in f.states}
    for family in families:
        table, count = tables[family.on], 2 if family.on == "ends" else chain.bonds
        for state, parts in listed.items():
            part = np.zeros(len(family.clock))
            if state in family.states:
                part, table[state] = family.take(table[state], count)
            parts.append(part)
    columns = [np.concatenate(listed[state]) if state in listed else NEVER for state in range(4)]
    return _as_rates(on_bonds, np.column_stack(tables["ends"])), _as_rates(columns)


def _as_rates(columns: list[Floats], ends: Floats | None = None) -> Rates:
    """Make the columns read-only like a chain's own, so that one compiled kernel takes both."""
    for column in columns:
        column.flags.writeable = False
    e, q, p, f = columns
    return e, q, p, f, np.zeros((0, 4)) if ends is None else ends


def monomers(clock: Floats) -> list[Family]:
    """The family of the monomers, if there are any, with all lanes on the same clocks."""
    return [Family("sites", _FILLED_OR_EMPTIED, clock)] if clock.any() else []


class Exchange:
    """The largest rates at which particles come and go in any of some chains, by kind of move."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.ends = shape, np.zeros((2 * shape.ends, 4))
        self.dimers, self.monomers = np.zeros(1), np.zeros(1)
        self._monomer_totals: set[float] = set()

    def include(self, chain: Chain) -> None:
        deposition, _, _, evaporation, ends = rates_by_state(chain)
        adsorption, _, _, desorption, _ = monomers_by_state(chain)
        self.dimers = np.maximum(self.dimers, np.maximum(deposition, evaporation))
        on_sites = np.maximum(adsorption, desorption)
        self.monomers = np.maximum(self.monomers, on_sites)
        self._monomer_totals.add(float(on_sites.sum()))
        self.ends = np.maximum(self.ends, ends)

    @property
    def monomers_differ(self) -> bool:
        return len(self._monomer_totals) > 1


def of_group(
    exchange: Exchange, largest: Floats, on_sites: Floats, attempts: float
) -> list[Family]:
    """The families of a group, in as many ways as is cheap against its `attempts` on the row.

    `largest` has the largest rate of each move, and `on_sites` the clocks of the monomers.
    """
    shape = exchange.shape
    budget = _EXTRA_ATTEMPTS * attempts * max(_LEAST_SITES / shape.sites, 1)
    dimers = Family("bonds", _FILLED_OR_EMPTIED, _MARGIN * exchange.dimers)
    if _FEWEST_WAYS * dimers.attempts(shape) > budget:
        # Particles come and go everywhere, so no few moves carry the noise.
        return monomers(on_sites)
    slow = [dimers, *monomers(on_sites), *_slow_moves(largest, exchange.ends, budget, shape)]
    families = []
    for family in sorted(slow, key=lambda family: family.attempts(shape)):
        if cost := family.attempts(shape):
            ways = 2 ** int(np.log2(np.clip(budget / cost, 1, LANES)))
            if ways >= _FEWEST_WAYS:
                families.append(dataclasses.replace(family, ways=ways))
                budget -= ways * cost
            elif family.on == "sites":
                families.append(family)
    return families


def _slow_moves(largest: Floats, ends: Floats, budget: float, shape: Shape) -> Iterator[Family]:
    """The slow ways in and out at the ends, and as many of the slowest bonds as are cheap."""
    on_bonds = largest[shape.ends : shape.ends + shape.bonds]
    limit = _SLOW * np.median(on_bonds)
    for side, state in np.argwhere((ends > 0) & (ends < limit)):
        yield Family("ends", (state,), _MARGIN * ends[[side], state], np.array([side]))
    bonds = np.flatnonzero((on_bonds > 0) & (on_bonds < limit))
    bonds = bonds[np.argsort(on_bonds[bonds], kind="stable")]
    bonds = bonds[_WAYS_OF_BONDS * _MARGIN * np.cumsum(on_bonds[bonds]) <= budget]
    if len(bonds):
        yield Family("bonds", _HOPS, _MARGIN * on_bonds[bonds], bonds)
