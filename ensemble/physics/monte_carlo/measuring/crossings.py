"""The hops over single bonds.

Where particles come and go only at the ends of the chain, these follow from the hops over all bonds
and from the configurations, by the equation of continuity. Otherwise the kernels must count them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Arrays
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import tight, tight_call
from ensemble.physics.model.moves import Shape
from ensemble.physics.model.rules import Rule
from ensemble.physics.monte_carlo.families import COLUMNS, Family
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.schedule import Protocol
from ensemble.physics.monte_carlo.programs import anchor

BYTES_PER_BOND = 5 * LANES + 1
"""The size of a `Counter` for 64 lanes, for each species."""


class Counter(NamedTuple):
    """Counts the net hops over some `bonds` from the `first` on. With none, it is not used.

    Family f has the `rows` from edges[f] on, each for one particle that passes one bond. A row has
    the column of the move, the bond counted from the move's anchor, the first row of the species in
    `total`, and the direction. `total` has a column for each lane. The latest hops of 64 lanes wait
    in `recent`, in bytes, which have had `uses` additions. `made` is room for one attempt's moves.
    """

    first: int
    bonds: int
    sites: int
    edges: Any
    rows: Any
    total: Any
    recent: Any
    uses: Any
    made: Any

    def emptied(self) -> Any:
        """Return the counts over (species and bond, lane), and start again from 0."""
        counts = self.total + (self.recent if len(self.recent) else 0)
        self.total[:] = self.recent[:] = self.uses[:] = 0
        return counts


def _keeps_continuity(rule: Rule) -> bool:
    end = {"left": [0], "right": [rule.span - 1]}.get(rule.side)
    return rule.only_rearranges or rule.changed == end


def need_counting(families: Sequence[Family]) -> bool:
    return not all(_keeps_continuity(rule) for f in families for rule in f.rules.values())


def counter_for(families: Sequence[Family], shape: Shape, wanted: range, lanes: int) -> Counter:
    """A counter for those of the `wanted` bonds that need one, in one lane or in all."""
    bonds, edges, rows = len(wanted) * need_counting(families), [0], list[tuple[int, ...]]()
    for family in families if bonds else ():
        lead = family.places.start - anchor(family)
        for column, rule in family.rules.items():
            for species in range(shape.species):
                for bond, net in rule.crossings(species + 1).items():
                    rows += [(column, lead + bond, species * bonds, np.sign(net))] * abs(net)
        edges.append(len(rows))
    size = shape.species * bonds
    tables = np.array(edges), np.array(rows, np.int64).reshape(-1, 4)
    counts = np.zeros((size, lanes), np.int32), np.zeros((size * (lanes > 1), LANES), np.int8)
    room = np.zeros(size, np.int8), np.zeros(COLUMNS, np.uint64)
    return Counter(wanted.start, bonds, shape.sites, *tables, *counts, *room)


@tight
def _add_lanes(c: Counter, row: int, word: Any, direction: int) -> None:
    hops = simd.convert(simd.from_bits(word, LANES), np.int8)
    recent = simd.load(c.recent, row * LANES, LANES)
    recent = recent + hops if direction > 0 else recent - hops
    c.uses[np.uint64(row)] += 1
    if c.uses[np.uint64(row)] == 127:
        total = simd.load(c.total, row * LANES, LANES) + simd.convert(recent, np.int32)
        simd.store(c.total, row * LANES, total)
        recent, c.uses[np.uint64(row)] = recent ^ recent, 0
    simd.store(c.recent, row * LANES, recent)


@tight
def count_moves(c: Counter, family: Any, site: int, words: Any, first: int) -> None:
    """Count an attempt. The `words` from the `first` on have the lanes that made each move."""
    for k in range(c.edges[family], c.edges[family + 1]):
        column, offset, row, direction = simd.load_like(c.rows, 4 * k, (k, k, k, k))
        bond = np.int64(site) + offset
        bond -= c.first + c.sites * (bond >= c.sites)
        if 0 <= bond < c.bonds:
            word = words[np.uint64(first + column)]
            if len(c.recent):
                _add_lanes(c, row + bond, word, direction)
            else:
                c.total[row + bond, 0] += direction * np.int64(word & np.uint64(1))


@tight_call
def count_made(c: Counter, family: int, site: int) -> None:
    """Count the attempt whose moves are in `c.made`."""
    count_moves(c, family, site, c.made, np.int64(0))


class Bonds:
    """What some lanes have carried over single bonds. Its arrays are over (species, lane, ...).

    It is told of each of the protocol's `bond_moments`, and takes differences between them.
    """

    def __init__(
        self, shape: Shape, protocol: Protocol, lanes: Any, counter: Counter | None
    ) -> None:
        self.shape, self.protocol, self.lanes = shape, protocol, lanes
        self.counter = counter if counter and counter.bonds else None
        self.wanted = protocol.bonds(shape)

        def zeros(count: int) -> Any:
            return np.zeros((shape.species, len(lanes), count), np.int64)

        self.counted = zeros(len(self.wanted) * bool(self.counter))
        self.at_times = zeros((1 + len(protocol.times)) * protocol.wants("crossings_t"))
        self.in_window = zeros(shape.bonds * protocol.wants("bond_current"))

    def arrays(self) -> Arrays:
        return {f"bonds {n}": getattr(self, n) for n in ("counted", "at_times", "in_window")}

    def collect(self) -> None:
        """Take over the kernel's counts, which only have room for one epoch."""
        if self.counter:
            counts = self.counter.emptied()[:, self.lanes]
            self.counted += counts.reshape(self.shape.species, -1, len(self.lanes)).swapaxes(1, 2)

    def note(self, moment: int, planes: Any, hops: Any) -> None:
        """Enter a moment, with the words of its sites and the hops of its lanes, by species."""
        if moment < (times := self.at_times.shape[-1]):
            self.at_times[..., moment] = self._over_one_bond(planes, hops)
        else:
            self.in_window += (1 if moment > times else -1) * self._over_all_bonds(planes, hops)

    def _over_all_bonds(self, planes: Any, hops: Any) -> Any:
        """The hops so far times the number of bonds, but for a constant of each bond."""
        bonds = self.shape.bonds
        if self.counter:
            return bonds * self.counted
        # Bond b has passed what bond 0 has, less the gain of the sites 1 to b.
        held = self._occupied(planes)
        held[..., 0] = 0
        np.cumsum(held, axis=-1, out=held)
        return (hops[:, self.lanes] + held.sum(axis=-1))[..., None] - bonds * held

    def _over_one_bond(self, planes: Any, hops: Any) -> Any:
        bonds, bond = self.shape.bonds, self.protocol.measurement.bond
        if self.counter:
            return bonds * self.counted[..., self.wanted.index(bond)]
        sites = np.arange(bonds)
        return hops[:, self.lanes] + self._occupied(planes) @ (bonds * (sites > bond) - sites)

    def _occupied(self, planes: Any) -> Any:
        words = planes[:, None, : self.shape.bonds].astype(np.uint64).view(np.int64)
        return (words >> self.lanes[:, None]) & 1

    def sums(self) -> Arrays:
        """The hops times the number of bonds, over (species, time or bond, lane)."""
        found = {
            "crossings": self.at_times[..., 1:] - self.at_times[..., :1],
            "bonds": self.in_window,
        }
        return {name: hops.swapaxes(1, 2) for name, hops in found.items()}
