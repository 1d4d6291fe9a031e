"""Attempts for one cell, with a byte for each site and species, and one for each row of digits."""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight, tight_call
from ensemble.physics.monte_carlo.attempts import stream
from ensemble.physics.monte_carlo.attempts.digits import DIGITS, Rates, digits_of, source, tabled
from ensemble.physics.monte_carlo.attempts.footprints import ANY, FEW, FIELD, FLIPS, Footprints
from ensemble.physics.monte_carlo.attempts.spots import Spots
from ensemble.physics.monte_carlo.attempts.stream import BATCH, Batch
from ensemble.physics.monte_carlo.families import COLUMNS
from ensemble.physics.monte_carlo.measuring.crossings import Counter, count_moves
from ensemble.physics.monte_carlo.measuring.tally import Tally
from ensemble.physics.monte_carlo.programs import Programs, add_hops, apply


class Alone(NamedTuple):
    """Each of the `digits` has one of the `bits` for each column. The last rows are spare."""

    blocks: Spots
    footprints: Footprints
    programs: Programs
    counter: Counter
    rates: Rates
    loop: int
    batch: Batch
    digits: Any
    bits: Any


def tables(
    spots: Spots, footprints: Footprints, programs: Programs, counter: Counter, rates: Rates
) -> Alone:
    loop = ANY if counter.bonds else footprints.words.shape[1]
    # The loop for flips finds a move's bit from the two sites that it needs, read as a number.
    bits = np.array([0b10, 0b01, 0b00, 0b11] if loop == FLIPS else range(COLUMNS), np.uint8)
    digits = np.empty(DIGITS * len(spots.site) + BATCH, np.uint8)
    _fill(spots, rates, bits, np.empty((COLUMNS, np.diff(spots.edges).max()), np.uint16), digits)
    return Alone(spots, footprints, programs, counter, rates, loop, Batch.empty(), digits, bits)


@tight
def _fill_part(spots: Spots, rates: Rates, part: int, bits: Any, room: Any, digits: Any) -> None:
    first, size = spots.edges[part], spots.edges[part + 1] - spots.edges[part]
    for k in range(np.uint64(size)):
        spot = np.uint64(first) + k
        for column in range(COLUMNS):
            rate = rates.values[0, source(rates, spots, spot, column)]
            room[bits[column], k] = tabled(rate, spots.wait[spot])
    for digit in range(DIGITS):
        row, mask = digits[DIGITS * first + digit * size :], np.uint16(2**15 >> digit)
        for k in range(np.uint64(size)):
            low = (room[0, k] & mask != 0) + 2 * (room[1, k] & mask != 0)
            row[k] = low + 4 * (room[2, k] & mask != 0) + 8 * (room[3, k] & mask != 0)


@kernel
def _fill(spots: Spots, rates: Rates, bits: Any, room: Any, digits: Any) -> None:
    for part in range(len(spots.rate)):
        _fill_part(spots, rates, part, bits, room, digits)


@tight
def _decide_late(t: Alone, part: int, counters: Any, count: int) -> None:
    """Give each attempt that needs a late digit a spare row, which has that digit."""
    for k in range(np.uint64(count)):
        if stream.is_late(t.blocks, part, t.batch.row[k]):
            spot, mask, found = t.batch.spot[k], stream.late_digit(counters, part), 0
            for column in range(COLUMNS):
                rate = t.rates.values[0, source(t.rates, t.blocks, spot, column)]
                found += (digits_of(rate, t.blocks.wait[spot]) & mask != 0) << t.bits[column]
            t.batch.row[k] = len(t.digits) - BATCH + np.int64(k)
            t.digits[t.batch.row[k]] = found


@tight_call
def _flips(words: Any, digits: Any, sites: Any, batch: Batch, count: int) -> int:
    net: Any = 0
    for k in range(np.uint64(count)):
        spot = batch.spot[k]
        left, right = simd.load_like(words, FLIPS * np.int64(spot), (spot, spot))
        a, b = np.int64(sites[left]), np.int64(sites[right])
        flip = np.int64(digits[batch.row[k]]) >> (2 * a + b) & 1
        sites[left], sites[right] = a ^ flip, b ^ flip
        net += (a - b) * flip
    return net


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
        if t.counter.bonds:
            simd.store(t.counter.made, 0, made)
            count_moves(t.counter, np.int64(family), np.int64(site), t.counter.made, np.int64(0))


@tight
def attempt(t: Alone, tally: Tally, noise: Any, part: int, attempts: int) -> None:
    """Make so many attempts within a block, or on a cut."""
    for first in range(0, attempts, BATCH):
        count = min(attempts - first, BATCH)
        if stream.draw_in(t.blocks, part, noise.words, t.batch, count):
            _decide_late(t, part, noise.counters, count)
        if t.loop == FLIPS:
            tally.hops[0, 0] += _flips(t.footprints.words, t.digits, tally.sites, t.batch, count)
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


@tight
def count_hops(t: Alone, tally: Tally) -> None:
    """Do nothing, since this kernel keeps `tally.hops` up to date as it goes."""
