"""Attempts for one cell, with a byte for each site and species, and one for each row of digits."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight, tight_call
from ensemble.physics.model.rules import ANY as ANY_STATE
from ensemble.physics.monte_carlo.attempts import stream
from ensemble.physics.monte_carlo.attempts.digits import DIGITS, Rates, digits_of, source, tabled
from ensemble.physics.monte_carlo.attempts.footprints import ANY, FEW, FIELD, Footprints, Layout
from ensemble.physics.monte_carlo.attempts.spots import Spots
from ensemble.physics.monte_carlo.attempts.stream import BATCH, Batch
from ensemble.physics.monte_carlo.families import COLUMNS, Family
from ensemble.physics.monte_carlo.measuring.counter import Counter, count_moves
from ensemble.physics.monte_carlo.measuring.tally import Tally
from ensemble.physics.monte_carlo.programs import Programs, add_hops, apply

PAIRS = 1
"""The inner loop for one species whose patterns have at most two sites, which it reads at once."""
_MOST_FAMILIES = 8


class Alone(NamedTuple):
    """Each of the `digits` has a bit for each column. The last rows are spare.

    For `PAIRS`, it has the family's number above those bits. Two sites, read as one 16-bit number,
    plus twice such a byte then pick one of the `effects`. That has the two sites afterwards in its
    lowest bits, and the hops to the right in its high half.
    """

    blocks: Spots
    footprints: Footprints
    programs: Programs
    counter: Counter
    rates: Rates
    loop: int
    batch: Batch
    digits: Any
    effects: Any


def tables(layout: Layout, counter: Counter, rates: Rates) -> Alone:
    spots, families = layout.spots, layout.families
    loop = ANY if counter.is_used else PAIRS if _has_pairs(layout) else layout.width
    digits = np.empty(DIGITS * len(spots.site) + BATCH, np.uint8)
    room = np.empty((COLUMNS, np.diff(spots.edges).max()), np.uint16)
    _fill(spots, rates, 2**COLUMNS * (loop == PAIRS), room, digits)
    footprints, effects = (
        layout.footprints(FEW * (loop == FEW)),
        _effects(families * (loop == PAIRS)),
    )
    rest = counter, rates, loop, Batch.empty(), digits, effects
    return Alone(spots, footprints, layout.programs, *rest)


def _has_pairs(layout: Layout) -> bool:
    is_short = all(family.span <= 2 for family in layout.families)
    return is_short and layout.shape.species == 1 and len(layout.families) <= _MOST_FAMILIES


@functools.lru_cache(16)
def _effects(families: tuple[Family, ...]) -> Any:
    effects = np.zeros((2, _MOST_FAMILIES, 2**COLUMNS, 2), np.int64)
    effects[..., 1] += 1
    effects[1] += 256
    for (number, family), sites in itertools.product(enumerate(families), ("00", "01", "10", "11")):
        for column, rule in family.rules.items():
            if all(need in (ANY_STATE, has) for need, has in zip(rule.before, sites, strict=False)):
                effect = sum(1 << 8 * k for k in rule.changed) + (rule.displacement(1) << 32)
                is_accepted = np.arange(2**COLUMNS) >> column & 1 == 1
                effects[int(sites[1]), number, is_accepted, int(sites[0])] ^= effect
    return effects.ravel()


@tight
def _fill_part(spots: Spots, rates: Rates, part: int, step: int, room: Any, digits: Any) -> None:
    first, size = spots.edges[part], spots.edges[part + 1] - spots.edges[part]
    for k in range(np.uint64(size)):
        spot = np.uint64(first) + k
        for column in range(COLUMNS):
            rate = rates.values[0, source(rates, spots, spot, column)]
            room[column, k] = tabled(rate, spots.wait[spot])
    for digit in range(DIGITS):
        row, mask = digits[DIGITS * first + digit * size :], np.uint16(2**15 >> digit)
        family = spots.family[first:]
        for k in range(np.uint64(size)):
            low = step * family[k] + (room[0, k] & mask != 0) + 2 * (room[1, k] & mask != 0)
            row[k] = low + 4 * (room[2, k] & mask != 0) + 8 * (room[3, k] & mask != 0)


@kernel
def _fill(spots: Spots, rates: Rates, step: int, room: Any, digits: Any) -> None:
    """Each byte also gets the number of its family times `step`."""
    for part in range(len(spots.rate)):
        _fill_part(spots, rates, part, step, room, digits)


@tight
def _decide_late(t: Alone, part: int, counters: Any, count: int) -> None:
    """Give each attempt that needs a late digit a spare row, which has that digit."""
    for k in range(np.uint64(count)):
        if stream.is_late(t.blocks, part, t.batch.row[k]):
            spot, mask = t.batch.spot[k], stream.late_digit(counters, part)
            found = 2**COLUMNS * (t.loop == PAIRS) * t.blocks.family[spot]
            for column in range(COLUMNS):
                rate = t.rates.values[0, source(t.rates, t.blocks, spot, column)]
                found += (digits_of(rate, t.blocks.wait[spot]) & mask != 0) << column
            t.batch.row[k] = len(t.digits) - BATCH + np.int64(k)
            t.digits[t.batch.row[k]] = found


@tight
def _at_pair(effects: Any, code: int, sites: Any, site: Any) -> int:
    effect = effects[np.uint64(2 * code + simd.load_like(sites, site, np.uint16(0)))]
    simd.store(sites, site, np.uint16(effect))
    return effect


@tight
def _at_any_pair(effects: Any, code: int, sites: Any, site: Any) -> int:
    """The same, where the second site may lie across the seam of a ring."""
    if simd.seldom(site == np.uint64(len(sites) - 2)):
        effect = effects[np.uint64(2 * code + sites[site] + 256 * np.int64(sites[0]))]
        sites[site], sites[0] = effect, effect >> 8
        return effect
    return _at_pair(effects, code, sites, site)


@tight_call
def _pairs(tables: Any, run: Any, sites: Any, batch: Batch, count: int) -> Any:
    """The spots of the `run`, which has a first and a length, lie on consecutive sites."""
    (site_of, digits, effects), (first, length) = tables, run
    net, along = np.int64(0), sites[site_of[first] :]
    if not length:
        for k in range(np.uint64(count)):
            site = np.uint64(site_of[batch.spot[k]])
            net += _at_any_pair(effects, np.int64(digits[batch.row[k]]), sites, site)
        return net >> 32
    # To look each site up would make this loop half as slow again.
    for k in range(np.uint64(count)):
        code, step = np.int64(digits[batch.row[k]]), np.uint64(batch.spot[k]) - first
        if simd.seldom(step >= length):
            net += _at_any_pair(effects, code, sites, np.uint64(site_of[first + step]))
        else:
            net += _at_pair(effects, code, along, step)
    return net >> 32


@tight_call
def _few(f: Footprints, family: Any, digits: Any, sites: Any, batch: Batch, count: int) -> int:
    """Returns the hops of all species, each in its `FIELD`."""
    net: Any = 0
    for k in range(np.uint64(count)):
        spot = batch.spot[k]
        a, b, c, d = simd.load_like(f.words, FEW * np.int64(spot), (spot, spot, spot, spot))
        state = sites[a] + 2 * np.int64(sites[b]) + 4 * (sites[c] + 2 * np.int64(sites[d]))
        outcome = f.outcomes[family[spot], np.uint64(state)]
        made = outcome & -(np.int64(digits[batch.row[k]]) >> (outcome & 63) & 1)
        sites[a] ^= made >> 8 & 1
        sites[b] ^= made >> 9 & 1
        sites[c] ^= made >> 10 & 1
        sites[d] ^= made >> 11 & 1
        net += made >> FIELD
    return net


@tight_call
def _any(t: Alone, sites: Any, hops: Any, count: int) -> None:
    for k in range(np.uint64(count)):
        family, site = t.blocks.family[t.batch.spot[k]], t.blocks.site[t.batch.spot[k]]
        accepted = simd.convert(simd.from_bits(t.digits[t.batch.row[k]], COLUMNS), np.uint64)
        made = apply(t.programs, sites, family, site, accepted)
        add_hops(t.programs, family, made, np.int64(0), hops)
        if t.counter.is_used:
            simd.store(t.counter.made, 0, made)
            count_moves(t.counter, np.int64(family), np.int64(site), t.counter.made, np.int64(0))


@tight
def attempt(t: Alone, tally: Tally, noise: Any, part: int, attempts: int) -> None:
    """Make so many attempts within a block, or on a cut."""
    for first in range(0, attempts, BATCH):
        count = min(attempts - first, BATCH)
        if stream.draw(t.blocks, part, noise.words, t.batch, count):
            _decide_late(t, part, noise.counters, count)
        if t.loop == PAIRS:
            tables = t.blocks.site, t.digits, t.effects
            run = t.blocks.runs[part, 0], t.blocks.runs[part, 1]
            tally.hops[0, 0] += _pairs(tables, run, tally.sites, t.batch, count)
        elif t.loop == FEW:
            net = _few(t.footprints, t.blocks.family, t.digits, tally.sites, t.batch, count)
            for species in range(len(tally.hops)):
                tally.hops[species, 0] += np.int16(net)
                net = (net - np.int16(net)) >> FIELD
        else:
            _any(t, tally.sites, tally.hops, count)


@tight
def fetch(t: Alone, part: int) -> None:
    """Start reading a block's tables, which is much faster in order than at random."""
    first, stop, width = t.blocks.edges[part], t.blocks.edges[part + 1], t.footprints.words.shape[1]
    for row in range(DIGITS * first, DIGITS * stop, 64):
        simd.prefetch(t.digits, row)
    for word in range(width * first, width * stop, 16):
        simd.prefetch(t.footprints.words, word)
    for spot in range(first, stop if t.loop != PAIRS or not t.blocks.runs[part, 1] else 0, 16):
        simd.prefetch(t.blocks.site, spot)


@tight
def count_hops(t: Alone, tally: Tally) -> None:
    """Do nothing, since this kernel keeps `tally.hops` up to date as it goes."""
