"""The state of the trajectories in some lanes, and what has been measured on them so far."""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import by_type, pasted, tight, tight_call
from ensemble.physics.monte_carlo.measuring.counting import LANES, count_both

PAUSE, OPEN, CLOSE, MARK, LOOK, TRANSPORT, FOR_BONDS, FOR_FUNCTIONS = range(8)
SAMPLE, ORIGIN, LAG, SNAPSHOT = range(8, 12)
"""What happens at a stop. OPEN and CLOSE are the ends of the window of time averages, and
the marks divide it evenly. FOR_BONDS and FOR_FUNCTIONS keep the state, to be measured outside the
kernel. Those before SAMPLE need the hops of all blocks up to that moment."""

HOPS, PAIRS, KEPT, QUARTERS = range(4)
LOOKED_AT = QUARTERS + 4
"""What a look records for the checks of convergence: the net hops so far, the occupied pairs of
neighbours, the sites occupied at the last look too, and the particles in each quarter."""


class Stops(NamedTuple):
    """The moments of measurement.

    After each `wait` comes an `action`, whose result goes to a `slot`. A wait lies wholly
    inside the window of time averages, or wholly outside.
    """

    wait: Floats
    action: Any
    slot: Any
    is_in_window: Any

    def part(self, start: int, stop: int) -> "Stops":
        """Some of the stops, followed by a pause if they do not end in one."""
        columns = (column[start:stop] for column in self)
        if self.action[stop - 1] == PAUSE:
            return Stops(*columns)
        return Stops(*map(np.append, columns, (0.0, PAUSE, 0, False)))


class Pages(NamedTuple):
    """The chain in pages of `size` sites. No particle has been on any but those that are in use.

    The first `count[0]` of the `listed` pages are in use. Only they are measured, so that a few
    particles cost little on a long chain.
    """

    size: int
    count: Any
    listed: Any
    is_listed: Any

    @classmethod
    def none(cls, sites: int, size: int) -> "Pages":
        pages = -(-sites // size)
        return cls(size, np.zeros(1, np.int64), np.zeros(pages, np.int64), np.zeros(pages, bool))

    def use(self, pages: Any) -> None:
        """Start with these pages, which must all be different."""
        self.count[0], self.listed[: len(pages)], self.is_listed[pages] = len(pages), pages, True


class Tally(NamedTuple):
    """Bit k of a word is lane k. Arrays that are not wanted are empty.

    From `hops` to `kept_hops`, the first axis is the species, before the axes that are named here.
    """

    sites: Any  # the planes of all species, and a word that stays 0
    lanes: Any  # the lanes in use
    is_ring: bool
    pages: Pages
    hops: Any  # by lane: the net displacement to the right since time 0
    marked_hops: Any  # by mark and lane
    samples: Any  # how many samples have been taken
    batches: Floats  # by batch and lane: sums of the particle number
    squares: Floats  # by lane
    recent_profile: Any  # by site and lane: bytes that count the last few samples
    profile: Floats  # by lane in use and site
    pair: Floats  # by distance and lane
    origins: Any  # by slot and site
    overlap: Floats  # by lag for the earlier half of the origins, then for the later, and by lane
    number_t: Floats  # by time and lane
    sites_t: Any  # by time and site
    hops_t: Any  # by time and lane
    looks: Floats  # by look, quantity and lane
    last_look: Any  # by site
    kept: Any  # by frame and site
    kept_hops: Any  # by frame and lane
    # A kernel that integrates over time, in place of taking samples, keeps the rest. Its chains
    # have one species.
    stay: Floats  # by lane in use and site: for how long it was occupied
    stayed: Floats  # how long that has been watched, in the same unit
    integral: Floats  # since the window opened: of each lane's particle number, and last of 1
    marked_integral: Floats  # the same, by mark
    marked_number: Floats  # by mark and lane


class Scratch(NamedTuple):
    buffer: Any
    counts: Any


@tight_call
def copy(target: Any, source: Any) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@tight
def page_of(pages: Pages, number: int, length: int) -> Any:
    """The first site of one of the pages in use, and the site after its last."""
    first = pages.listed[np.uint64(number)] * pages.size
    return first, min(first + pages.size, length)


@tight_call
def _copy_sites(pages: Pages, target: Any, sites: Any) -> None:
    for number in range(pages.count[0]):
        first, stop = page_of(pages, number, len(sites))
        copy(target[first:stop], sites[first:stop])


@tight_call
def _add_count(pages: Pages, s: Scratch, a: Any, b: Any, span: Any, sums: Floats) -> None:
    """Add to `sums` the sites that are occupied in `a` and in `b`, and leave that in `s.counts`.

    The `span` has the first site of `a` that counts, the one after the last, and how far ahead the
    site of `b` is.
    """
    for lane in range(len(sums)):
        s.counts[lane] = 0
    for number in range(pages.count[0]):
        first, stop = page_of(pages, number, span[1])
        first = max(first, span[0])
        if first < stop:
            count_both(a[first:stop], b[first + span[2] :], s.buffer, s.counts)
    for lane in range(len(sums)):
        sums[lane] += np.int32(s.counts[lane])


@tight
def _span(first: int, stop: int, ahead: int) -> Any:
    return np.int64(first), np.int64(stop), np.int64(ahead)


@pasted
def _sample(t: Tally, s: Scratch, species: int, sites: Any, batch: int) -> None:
    length = len(sites)
    _add_count(t.pages, s, sites, sites, _span(0, length, 0), t.batches[species, batch])
    for lane in range(t.squares.shape[1]):
        t.squares[species, lane] += np.float64(np.int32(s.counts[lane])) ** 2
    for distance in range(1, t.pair.shape[1] + 1):
        sums, seam = t.pair[species, distance - 1], length - distance
        _add_count(t.pages, s, sites, sites, _span(0, seam, distance), sums)
        if t.is_ring:
            _add_count(t.pages, s, sites, sites, _span(seam, length, -seam), sums)
    t.samples[species] += 1
    for number in range(t.pages.count[0] if t.profile.shape[1] else 0):
        first, stop = page_of(t.pages, number, length)
        _add_to_profile(sites[first:stop], first, t.recent_profile[species], t.profile[species])


@tight
def _add_words(sites: Any, first: int, recent: Any, profile: Floats) -> None:
    for i in range(len(sites)):
        occupied, at = simd.convert(simd.from_bits(sites[i], LANES), np.uint8), (first + i) * LANES
        simd.store(recent, at, simd.load(recent, at, LANES) + occupied)


@tight
def _add_bytes(sites: Any, first: int, recent: Any, profile: Floats) -> None:
    sums = profile[0, first:]
    for i in range(len(sites)):
        sums[i] += sites[i]


_add_to_profile = by_type(lambda sites: _add_bytes if sites.dtype == types.uint8 else _add_words)


@tight_call
def _empty_into(recent: Any, lanes: Any, profile: Floats) -> None:
    for i in range(len(recent)):
        for k in range(len(profile)):
            profile[k, i] += recent[i, lanes[k]]
        simd.store(recent, i * LANES, simd.splat(np.uint8(0), LANES))


@pasted
def _look(t: Tally, s: Scratch, species: int, sites: Any, sums: Floats) -> None:
    length = len(sites)
    for lane in range(sums.shape[1]):
        sums[HOPS, lane] = t.hops[species, lane]
    _add_count(t.pages, s, sites, sites, _span(0, length - 1, 1), sums[PAIRS])
    _add_count(t.pages, s, sites, t.last_look[species], _span(0, length, 0), sums[KEPT])
    for k in range(4):
        quarter = _span(k * length // 4, (k + 1) * length // 4, 0)
        _add_count(t.pages, s, sites, sites, quarter, sums[QUARTERS + k])
    _copy_sites(t.pages, t.last_look[species], sites)


@pasted
def observe(t: Tally, s: Scratch, planes: Any, action: int, slot: int) -> None:
    """Measure each species in `planes`, which is the state at the time of the stop."""
    length = (len(t.sites) - 1) // len(t.hops)
    whole = _span(0, length, 0)
    for k in range(len(t.hops)):
        sites = planes[k * length : (k + 1) * length]
        if action == SAMPLE:
            _sample(t, s, k, sites, slot)
        elif action == LOOK:
            _look(t, s, k, sites, t.looks[k, slot])
        elif action == MARK:
            copy(t.marked_hops[k, slot], t.hops[k])
        elif action == TRANSPORT:
            copy(t.hops_t[k, slot], t.hops[k])
        elif FOR_BONDS <= action <= FOR_FUNCTIONS:
            _copy_sites(t.pages, t.kept[k, slot], sites)
            copy(t.kept_hops[k, slot], t.hops[k])
        elif action == ORIGIN:
            _copy_sites(t.pages, t.origins[k, slot], sites)
        elif action == LAG:
            lag, origin = divmod(slot, t.origins.shape[1])
            _add_count(t.pages, s, sites, t.origins[k, origin], whole, t.overlap[k, lag])
        elif action == SNAPSHOT:
            _add_count(t.pages, s, sites, sites, whole, t.number_t[k, slot])
            if t.sites_t.shape[1]:
                _copy_sites(t.pages, t.sites_t[k, slot], sites)
        if action == CLOSE or (action == SAMPLE and t.samples[k] % 255 == 0):
            _empty_into(t.recent_profile[k], t.lanes, t.profile[k])
