"""What the kernels count singly, if that is wanted: the hops over some bonds, and some moves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import tight, tight_call
from ensemble.physics.model.moves import Shape
from ensemble.physics.model.rules import Rule
from ensemble.physics.monte_carlo.families import COLUMNS, Family
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.schedule import Counted
from ensemble.physics.monte_carlo.programs import anchor

BYTES_PER_BOND = 5 * LANES + 1
"""The size of a `Counter` for 64 lanes, for each species."""

_ANYWHERE = 2**62


class Counter(NamedTuple):
    """Counts the net hops over some `bonds` from the `first` on, and then some moves.

    Family f has the `rows` from edges[f] on, each for one particle that passes one bond. A row has
    the column of the move, the bond counted from the move's anchor, the first row of the species in
    `total`, and the direction. A row that counts a move has `_ANYWHERE` in place of the bond.

    `total` has a column for each lane. The latest counts of 64 lanes wait in `recent`, in bytes,
    which have had `uses` additions. `made` is room for one attempt's moves.
    """

    is_used: bool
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
        """Return the counts over (species and bond or else move, lane), and start again from 0."""
        counts = self.total + (self.recent if len(self.recent) else 0)
        self.total[:] = self.recent[:] = self.uses[:] = 0
        return counts


def _keeps_continuity(rule: Rule) -> bool:
    end = {"left": [0], "right": [rule.span - 1]}.get(rule.side)
    return rule.only_rearranges or rule.changed == end


def need_counting(families: Sequence[Family]) -> bool:
    return not all(_keeps_continuity(rule) for f in families for rule in f.rules.values())


def counter_for(families: Sequence[Family], shape: Shape, wanted: Counted, lanes: int) -> Counter:
    """A counter for the `wanted` moves, and for the bonds if they need one, in one lane or all."""
    bonds = len(wanted.bonds) * need_counting(families)
    size, edges, rows = shape.species * bonds + len(wanted.moves), [0], list[tuple[int, ...]]()
    for family in families if size else ():
        lead = family.places.start - anchor(family)
        for column, rule in family.rules.items():
            for species in range(shape.species if bonds else 0):
                for bond, net in rule.crossings(species + 1).items():
                    rows += [(column, lead + bond, species * bonds, np.sign(net))] * abs(net)
            if (name := family.names[column]) in wanted.moves:
                rows.append(
                    (column, _ANYWHERE, shape.species * bonds + wanted.moves.index(name), 1)
                )
        edges.append(len(rows))
    tables = np.array(edges), np.array(rows, np.int64).reshape(-1, 4)
    counts = np.zeros((size, lanes), np.int32), np.zeros((size * (lanes > 1), LANES), np.int8)
    room = np.zeros(size, np.int8), np.zeros(COLUMNS, np.uint64)
    return Counter(size > 0, wanted.bonds.start, bonds, shape.sites, *tables, *counts, *room)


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
        if offset == _ANYWHERE or 0 <= bond < c.bonds:
            row += bond * (offset != _ANYWHERE)
            word = words[np.uint64(first + column)]
            if len(c.recent):
                _add_lanes(c, row, word, direction)
            else:
                c.total[row, 0] += direction * np.int64(word & np.uint64(1))


@tight_call
def count_made(c: Counter, family: int, site: int) -> None:
    """Count the attempt whose moves are in `c.made`."""
    count_moves(c, family, site, c.made, np.int64(0))
