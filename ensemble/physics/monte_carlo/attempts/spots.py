"""Where attempts can fall. A *spot* is one family at one of its places.

An attempt picks a spot of its part by a whole number below 2^20. Each spot has as many of those
numbers as its clock needs. Spots with equal clocks make a *tier*, and the fastest tier comes first.
The spot is then a convex, piecewise linear function of the number, which is quick to evaluate: it
is the greatest of one straight line for each tier.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling.jit import kernel, tight
from ensemble.physics.monte_carlo.attempts.blocks import edges_of, first_sites
from ensemble.physics.monte_carlo.attempts.clocks import Clocks
from ensemble.physics.monte_carlo.programs import anchor

NUMBERS = 2**20

_NEARLY_ALL = 0.97


class Spots(NamedTuple):
    """Block b has the `sites` from sites[b] on, and part k the spots from edges[k] on.

    Part k is attempted at the `rate` rate[k]. Its row of `lines` starts with the slope and the
    intercept of each of its `tiers`. Each spot has its `family`, the `site` that its moves are
    anchored on, and the inverse of its clock, which is the mean `wait` for an attempt. The last
    spot of a part takes the numbers that are left over. It has the wait 0, and so never moves.

    If nearly all attempts of a part fall on spots on consecutive sites, short of the last of the
    chain, its row of `runs` has the first of them and their number.
    """

    sites: Any
    rate: Floats
    edges: Any
    tiers: Any
    lines: Any
    runs: Any
    family: Any
    site: Any
    wait: Floats


class _Families(NamedTuple):
    """Each family's first place in each part, its anchor, and the level of its clock.

    The level at a place is levels[start + step * place], with a row of `sources` for the two.
    """

    edges: Any
    anchors: Any
    sources: Any
    levels: Any


def spots_of(clocks: Clocks) -> Spots:
    sites = first_sites(clocks.families, clocks.shape)
    edges = np.array([edges_of(family, sites, clocks.shape) for family in clocks.families])
    own = [clock.levels() for clock in clocks.each]
    distinct = np.unique(-np.concatenate([rates for rates, _ in own]))
    levels = np.concatenate(
        [distinct.searchsorted(-rates).astype(np.uint16)[k] for rates, k in own]
    )
    sizes = np.array([len(places) for _, places in own])
    sources = np.column_stack([np.cumsum(sizes) - sizes, sizes > 1])
    families = _Families(edges, np.array([*map(anchor, clocks.families)]), sources, levels)
    counts = np.diff(edges).sum(axis=0)
    first = np.append(0, np.cumsum(counts + (counts > 0)))
    lines = np.zeros((len(counts), 2 * len(distinct)), np.float32)
    runs = np.zeros((len(counts), 2), np.uint64)
    of_parts = np.zeros(len(counts)), first, np.zeros(len(counts), np.int64), lines, runs
    of_spots = (np.zeros(first[-1], dtype) for dtype in (np.uint8, np.uint32, np.float64))
    spots = Spots(sites, *of_parts, *of_spots)
    _fill(spots, families, -distinct, np.empty(len(distinct), np.int64), np.empty(len(distinct)))
    return spots


@tight
def _level(f: _Families, family: int, place: int) -> Any:
    return np.uint64(f.levels[np.uint64(f.sources[family, 0] + f.sources[family, 1] * place)])


@tight
def _share_out(s: Spots, part: int, clocks: Floats, counts: Any, waits: Floats) -> None:
    """Find a part's rate and lines, and each level's wait. Turn its count into its first spot."""
    total, spot, number = 0.0, 0, 0
    for level in range(len(clocks)):
        total += counts[level] * clocks[level]
    # Each spot's share is rounded up, for which one number is set aside.
    unit = total / (NUMBERS - (s.edges[part + 1] - s.edges[part]))
    s.rate[part] = unit * NUMBERS
    for level in range(len(clocks)):
        count, counts[level] = counts[level], s.edges[part] + spot
        if count:
            each, line = int(clocks[level] / unit) + 1, s.lines[part, 2 * s.tiers[part] :]
            # The half keeps each value well away from a whole number, in single precision too.
            line[0], line[1] = 1 / each, spot + (0.5 - number) / each
            waits[level], spot, number = 1 / (each * unit), spot + count, number + count * each
            s.tiers[part] += 1


@tight
def _fill_part(s: Spots, f: _Families, part: int, clocks: Floats, room: Any, waits: Floats) -> None:
    for level in range(len(clocks)):
        room[level] = 0
    for family in range(len(f.edges)):
        for place in range(f.edges[family, part], f.edges[family, part + 1]):
            room[_level(f, family, place)] += 1
    _share_out(s, part, clocks, room, waits)
    for family in range(len(f.edges)):
        for place in range(f.edges[family, part], f.edges[family, part + 1]):
            level = _level(f, family, place)
            spot, room[level] = np.uint64(room[level]), room[level] + 1
            s.family[spot], s.site[spot] = family, place + f.anchors[family]
            s.wait[spot] = waits[level]
    last = s.edges[part + 1] - 1
    s.family[last], s.site[last] = s.family[last - 1], s.site[last - 1]


@tight
def _find_run(s: Spots, part: int) -> None:
    start, stop, clocks = s.edges[part], s.edges[part + 1] - 1, 0.0
    for spot in range(start + 1, stop + 1):
        if spot == stop or s.site[spot] != s.site[spot - 1] + 1 or s.site[spot] == s.sites[-1] - 1:
            if clocks >= _NEARLY_ALL * s.rate[part]:
                s.runs[part, 0], s.runs[part, 1] = start, spot - start
            start, clocks = spot, 0.0
        else:
            clocks += 1 / s.wait[spot]


@kernel
def _fill(spots: Spots, families: _Families, clocks: Floats, room: Any, waits: Floats) -> None:
    for part in range(len(spots.rate)):
        if spots.edges[part] < spots.edges[part + 1]:
            _fill_part(spots, families, part, clocks, room, waits)
            _find_run(spots, part)
