"""Attempts for up to 64 points of one realization at once, each in one bit of every word."""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight, tight_call
from ensemble.physics.monte_carlo.attempts import hop_log, stream
from ensemble.physics.monte_carlo.attempts.digits import DIGITS, Rates, digits_of, source, tabled
from ensemble.physics.monte_carlo.attempts.footprints import ANY, FEW, FLIPS, Footprints, Layout
from ensemble.physics.monte_carlo.attempts.hop_log import HopLog
from ensemble.physics.monte_carlo.attempts.spots import Spots
from ensemble.physics.monte_carlo.attempts.stream import BATCH, Batch
from ensemble.physics.monte_carlo.families import COLUMNS
from ensemble.physics.monte_carlo.measuring.counter import Counter, count_moves
from ensemble.physics.monte_carlo.measuring.counting import LANES
from ensemble.physics.monte_carlo.measuring.tally import Tally
from ensemble.physics.monte_carlo.programs import Programs, apply, flip

SPOT_BYTES = 8 * COLUMNS * DIGITS

_STRETCH = 64
_CACHED_SPOTS = 4096
_DIGITS_FETCHED = 3


class Abreast(NamedTuple):
    """`digits` is over (row, column), and has a word of lanes for each. The last rows are spare."""

    blocks: Spots
    footprints: Footprints
    programs: Programs
    counter: Counter
    rates: Rates
    loop: int
    batch: Batch
    digits: Any
    log: HopLog


def tables(layout: Layout, counter: Counter, rates: Rates) -> Abreast:
    spots, programs, loop = layout.spots, layout.programs, ANY if counter.is_used else layout.width
    digits = simd.aligned((DIGITS * len(spots.site) + BATCH, COLUMNS), np.uint64)
    _fill(spots, rates, np.zeros((COLUMNS, _STRETCH, LANES), np.uint16), digits)
    log = hop_log.log_for(hop_log.OF_FLIPS if loop == FLIPS else programs.displacement)
    rest = counter, rates, loop, Batch.empty(), digits, log
    return Abreast(spots, layout.footprints(loop), programs, *rest)


@tight
def _fill_stretch(spots: Spots, rates: Rates, span: Any, size: int, room: Any, rows: Any) -> None:
    """Write the digits of some spots into `rows`, where those of one spot lie `size` apart."""
    first, count = span
    for column in range(COLUMNS):
        before = np.uint64(0), -1.0
        for k in range(count):
            spot, at = np.uint64(first + k), (column * _STRETCH + k) * LANES
            index, wait = source(rates, spots, spot, column), spots.wait[spot]
            if (index, wait) == before:
                simd.store(room, at, simd.load(room, at - LANES, LANES))
            else:
                for lane in range(len(rates.values)):
                    room[column, k, lane] = tabled(rates.values[lane, index], wait)
            before = index, wait
    for k in range(count):
        for column in range(COLUMNS):
            values = simd.load(room, (column * _STRETCH + k) * LANES, LANES)
            for half in range(2):
                eight = simd.convert(values >> (8 - 8 * half), np.int8)
                for digit in range(8 * half, min(8 * half + 8, DIGITS)):
                    rows[np.uint64(digit * size + k), column] = simd.to_bits(eight < 0)
                    eight += eight


@kernel
def _fill(spots: Spots, rates: Rates, room: Any, digits: Any) -> None:
    for part in range(len(spots.rate)):
        first, size = spots.edges[part], spots.edges[part + 1] - spots.edges[part]
        for k in range(0, size, _STRETCH):
            span = first + k, min(_STRETCH, size - k)
            _fill_stretch(spots, rates, span, size, room, digits[DIGITS * first + k :])


@tight
def _decide_late(t: Abreast, part: int, counters: Any, count: int) -> None:
    """Give each attempt that needs a late digit a spare row, which has that digit."""
    for k in range(np.uint64(count)):
        if stream.is_late(t.blocks, part, t.batch.row[k]):
            spot, mask = t.batch.spot[k], stream.late_digit(counters, part)
            t.batch.row[k] = len(t.digits) - BATCH + np.int64(k)
            for column in range(COLUMNS):
                index, found = source(t.rates, t.blocks, spot, column), np.uint64(0)
                for lane in range(np.uint64(len(t.rates.values))):
                    digits = digits_of(t.rates.values[lane, index], t.blocks.wait[spot])
                    found |= np.uint64(digits & mask != 0) << lane
                t.digits[t.batch.row[k], column] = found


@tight_call
def _flips(words: Any, digits: Any, log: Any, sites: Any, batch: Batch, count: int) -> None:
    for k in range(np.uint64(count)):
        spot = batch.spot[k]
        left, right = simd.load_like(words, FLIPS * np.int64(spot), (spot, spot))
        accepted = simd.load(digits, COLUMNS * np.int64(batch.row[k]), COLUMNS)
        simd.store(log, k + k, flip(sites, left, right, accepted))


@tight
def _agreeing(masks: Any, at: int, word: Any) -> Any:
    """For each column, the lanes in which a word is as that column's move needs it."""
    spread = simd.splat(word, COLUMNS)
    needs_clear, ignores = simd.load_like(masks, at, (spread, spread))
    return (spread ^ needs_clear) | ignores


@tight_call
def _few(
    f: Footprints, families: Any, digits: Any, log: HopLog, sites: Any, batch: Batch, count: int
) -> None:
    for k in range(np.uint64(count)):
        spot, family = batch.spot[k], families[batch.spot[k]]
        a, b, c, d = simd.load_like(f.words, FEW * np.int64(spot), (spot, spot, spot, spot))
        at, step = 3 * FEW * COLUMNS * np.int64(family), 2 * COLUMNS
        made = simd.load(digits, COLUMNS * np.int64(batch.row[k]), COLUMNS)
        made &= _agreeing(f.masks, at, sites[a]) & _agreeing(f.masks, at + step, sites[b])
        made &= _agreeing(f.masks, at + 2 * step, sites[c])
        made &= _agreeing(f.masks, at + 3 * step, sites[d])
        hop_log.enter(log, family, made)
        first, second, third, fourth = simd.load_like(
            f.masks, at + 4 * step, (made, made, made, made)
        )
        flips = (first & simd.lane(made, 0)) | (second & simd.lane(made, 1))
        flips |= (third & simd.lane(made, 2)) | (fourth & simd.lane(made, 3))
        sites[a] ^= simd.lane(flips, 0)
        sites[b] ^= simd.lane(flips, 1)
        sites[c] ^= simd.lane(flips, 2)
        sites[d] ^= simd.lane(flips, 3)


@tight_call
def _any(t: Abreast, sites: Any, count: int) -> None:
    for k in range(np.uint64(count)):
        family, site = t.blocks.family[t.batch.spot[k]], t.blocks.site[t.batch.spot[k]]
        accepted = simd.load(t.digits, COLUMNS * np.int64(t.batch.row[k]), COLUMNS)
        made = apply(t.programs, sites, family, site, accepted)
        hop_log.enter(t.log, family, made)
        if t.counter.is_used:
            simd.store(t.counter.made, 0, made)
            count_moves(t.counter, np.int64(family), np.int64(site), t.counter.made, np.int64(0))


@tight
def attempt(t: Abreast, tally: Tally, noise: Any, part: int, attempts: int) -> None:
    """Make so many attempts within a block, or on a cut, in all lanes."""
    for first in range(0, attempts, BATCH):
        count = min(attempts - first, BATCH)
        if stream.draw(t.blocks, part, noise.words, t.batch, count):
            _decide_late(t, part, noise.counters, count)
        if len(t.blocks.site) > _CACHED_SPOTS:
            for k in range(np.uint64(count)):
                simd.prefetch(t.digits, COLUMNS * np.int64(t.batch.row[k]))
        hop_log.make_room(t.log, (t.loop or COLUMNS) * count, tally.hops)
        if t.loop == FLIPS:
            log = t.log.words[t.log.filled[0] :]
            _flips(t.footprints.words, t.digits, log, tally.sites, t.batch, count)
            t.log.filled[0] += FLIPS * count
        elif t.loop == FEW:
            _few(t.footprints, t.blocks.family, t.digits, t.log, tally.sites, t.batch, count)
        else:
            _any(t, tally.sites, count)


@tight
def fetch(t: Abreast, part: int) -> None:
    """Start reading a block's most used digits, which is much faster in order than at random."""
    first, size = t.blocks.edges[part], t.blocks.edges[part + 1] - t.blocks.edges[part]
    for row in range(DIGITS * first, DIGITS * first + _DIGITS_FETCHED * size, 2):
        simd.prefetch(t.digits, COLUMNS * row)


@tight
def count_hops(t: Abreast, tally: Tally) -> None:
    """Bring `tally.hops` up to date."""
    hop_log.settle(t.log, tally.hops)
