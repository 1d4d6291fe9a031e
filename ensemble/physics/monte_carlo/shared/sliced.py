"""Attempts in 64 lanes at once, with the chances sliced into their binary digits.

One word holds digit k of the chances of all 64 lanes. To choose digit k with probability 2**-k,
and accept if it is 1, is to accept with exactly that chance. Each lane tosses its own two coins
for digit 1, digit 2 or a later one; which later one is the same for all lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, pasted, tight, tight_call
from ensemble.physics.monte_carlo.attempts.hop_log import (
    OF_FLIPS,
    HopLog,
    enter,
    log_for,
    make_room,
    settle,
)
from ensemble.physics.monte_carlo.families import COLUMNS
from ensemble.physics.monte_carlo.generators import generator, next_bits, next_uniform, next_word
from ensemble.physics.monte_carlo.measuring.counter import (
    Counter,
    count_made,
    count_moves,
    counter_for,
)
from ensemble.physics.monte_carlo.measuring.counting import BUFFER_WORDS, LANES
from ensemble.physics.monte_carlo.measuring.schedule import Counted
from ensemble.physics.monte_carlo.measuring.tally import Tally, copy
from ensemble.physics.monte_carlo.programs import Programs, add_hops, apply, flip
from ensemble.physics.monte_carlo.shared.alias import Blocks
from ensemble.physics.monte_carlo.shared.chances import RARE, accepted_rarely
from ensemble.physics.monte_carlo.shared.listed import Listed, pick_listed, redirect, some_lanes
from ensemble.physics.monte_carlo.shared.picks import BATCH, Batch, locate, pick_places
from ensemble.physics.monte_carlo.shared.tables import Group

_LINES = 9
"""The number of cache lines for each row of the table.

A line holds two digits, and the last line has a digit that is always 0.
"""
ROW_BYTES = 64 * _LINES

_LINES_FETCHED = 2
_CACHED_ROWS = 4096
_AHEAD = 4

_TASEP, _FLIPS, _ANY = 1, 2, COLUMNS
"""The three inner loops, by the number of words that each writes to the log for an attempt.

In the first, a hop to the right has the chance 1/2 on every bond, and all other moves are on single
sites. The second takes any moves that flip one site or two neighbours, and the third any at all.
"""


class Sliced(NamedTuple):
    """The tables of a group, and the inner `loop` that suits its moves.

    `digits` is over (line, row, digit, column), and the rows of the listed moves follow the
    `place_rows`. To save operations, digit 2 is kept as its difference (exclusive or) from digit 1,
    and each later one as its difference from digit 2. If moves are listed, the last rows are spare.
    """

    programs: Programs
    blocks: Blocks
    listed: Listed
    low: Any
    listed_low: Any
    digits: Any
    place_rows: int
    log: HopLog
    loop: int
    counter: Counter
    batch: Batch


def tables(a: Group, lanes: list[int], is_tasep: bool, bonds: Counted) -> Sliced:
    """The tables for these `lanes`, with which the hops over some `bonds` can be told apart."""
    rows, spare = a.on_row.rows, BATCH * bool(a.sections)
    digits = simd.aligned((_LINES, rows + a.on_list.rows + spare, 2, COLUMNS), np.uint64)
    _slice(a.on_row.high, np.array(lanes), 0, rows, digits)
    _slice(a.on_list.high, np.array(lanes), rows, a.on_list.rows, digits)
    loop = _TASEP if is_tasep else _FLIPS if a.only_flips else _ANY
    # The loops for flips keep one log, of the hops to the right or of those to both sides.
    steps = {_TASEP: abs(OF_FLIPS), _FLIPS: OF_FLIPS, _ANY: a.programs.displacement}[loop]
    lows, log = (a.on_row.low, a.on_list.low), log_for(steps)
    counter = counter_for(a.families, a.shape, bonds, LANES)
    rest: Any = digits, rows, log, loop, counter, Batch.empty()
    return Sliced(a.programs, a.blocks, a.listed, *lows, *rest)


@kernel
def _slice(high: Any, lanes: Any, first_row: int, rows: int, digits: Any) -> None:
    stretch = 64
    by_row = np.zeros((COLUMNS, stretch, LANES), np.uint16)
    for first in range(0, rows, stretch):
        count = min(stretch, rows - first)
        for column in range(COLUMNS):
            if first == 0 or high[column].shape[1] > 1:
                _transpose(high[column], lanes, first, count, by_row[column])
        for k in range(count):
            for column in range(COLUMNS):
                values = simd.load(by_row, (column * stretch + k) * LANES, LANES)
                _put_digits(values, digits, first_row + first + k, column)


@tight
def _transpose(high: Any, lanes: Any, first: int, count: int, out: Any) -> None:
    for slot in range(len(lanes)):
        lane, step = np.uint64(lanes[slot]), np.uint64(high.shape[1] > 1)
        given = high[slot, first * np.int64(step) :]
        simd.prefetch(given, 2 * count)
        simd.prefetch(given, 2 * count + 32)
        for k in range(np.uint64(count)):
            out[k, lane] = given[k * step]


@tight
def _put_digits(values: Any, digits: Any, row: int, column: int) -> None:
    before = np.uint64(0)
    for half in range(2):
        eight = simd.convert(values >> (8 - 8 * half), np.int8)
        for k in range(8 * half, 8 * half + 8):
            word = simd.to_bits(eight < 0)
            digits[k // 2, np.uint64(row), k % 2, column] = word ^ before
            before = word if k < 2 else before
            eight += eight
    digits[_LINES - 1, np.uint64(row), 0, column] = before


@tight
def _later_digit(bits: Any, rows: int) -> Any:
    """Where the digits that sixteen attempts choose after the first two lie, from their rows."""
    # The leading zeros of a random number, read off its exponent as a float, are geometric.
    number = simd.reinterpret((simd.reinterpret(bits, np.uint32) >> 17) | 1, np.int32)
    zeros = 141 - (simd.reinterpret(simd.convert(number, np.float32), np.int32) >> 23)
    return ((zeros >> 1) + 1) * (8 * rows) + (zeros & 1) * 4


@tight
def _accepted(digits: Any, row: Any, later: Any, first_coins: Any, second_coins: Any) -> Any:
    """For each of the four columns, the lanes that would accept the attempt."""
    second = simd.load(digits, row + np.uint64(4), 4) ^ (simd.load(digits, later, 4) & second_coins)
    return simd.load(digits, row, 4) ^ (second & first_coins)


@tight
def _decide_listed(t: Sliced, batch: Batch, found: int, bits: Any) -> None:
    """Decide an attempt on a listed move for some of the lanes, and refuse it in all others.

    The verdict goes into a spare row as digit 1, and the attempt's coins then choose that digit.
    """
    k, listed_row = redirect(t.listed, batch, found)
    rows = t.digits.shape[1]
    row, spare = np.uint64(8 * (t.place_rows + listed_row)), np.uint64(8 * (rows - BATCH + found))
    later = row + np.uint64(simd.lane(_later_digit(simd.part(bits, 0, 2), rows), 0))
    accepted = _accepted(t.digits, row, later, simd.lane(bits, 1), simd.lane(bits, 2))
    lanes = some_lanes(t.listed.ways[listed_row], simd.lane(bits, 3))
    simd.store(t.digits, spare, accepted & lanes)
    batch.row[k] = batch.number[k] = spare
    batch.coins[k if t.loop == _TASEP else k + k] = 0


@tight
def _toss(t: Sliced, words: Any, batch: Batch, count: int) -> None:
    """Prepare each attempt's sites, its digits in the table, and two words of coins."""
    state, rows = generator(words), t.digits.shape[1]
    for k in range(0, count, 16):
        row = locate(t.blocks, t.place_rows, batch, k) * 8
        if t.loop != _TASEP:
            state, bits = next_bits(state)
            simd.store(batch.number, k, row + _later_digit(bits, rows))
        simd.store(batch.row, k, row)
    for k in range(0, count if t.loop == _TASEP else 2 * count, 8):
        state, bits = next_bits(state)
        simd.store(batch.coins, k, bits)
    for found in range(batch.chosen_count[0]):
        state, bits = next_bits(state)
        _decide_listed(t, batch, found, bits)
    simd.store(words, 0, state)


@tight_call
def _attempt_any(p: Programs, digits: Any, log: HopLog, sites: Any, b: Batch, count: int) -> None:
    for k in range(np.uint64(count)):
        # This loop is too long for the processor to look far enough ahead by itself.
        ahead = (k + np.uint64(_AHEAD)) % np.uint64(BATCH)
        simd.prefetch(digits, b.row[ahead])
        simd.prefetch(digits, b.number[ahead])
        family, first, second = b.family[k], b.coins[k + k], b.coins[k + k + np.uint64(1)]
        accepted = _accepted(digits, b.row[k], b.number[k], first, second)
        enter(log, family, apply(p, sites, family, b.left[k], accepted))


@tight
def _attempt_flips(t: Sliced, sites: Any, batch: Batch, count: int) -> None:
    log = np.uint64(t.log.filled[0])
    for k in range(np.uint64(count)):
        first, second = batch.coins[k + k], batch.coins[k + k + np.uint64(1)]
        accepted = _accepted(t.digits, batch.row[k], batch.number[k], first, second)
        simd.store(t.log.words, log + k + k, flip(sites, batch.left[k], batch.right[k], accepted))
    t.log.filled[0] += 2 * count


@tight
def _attempt_tasep(t: Sliced, sites: Any, batch: Batch, count: int) -> None:
    log, table = t.log.words[t.log.filled[0] :], (t.digits, batch.row)
    _hop(sites, batch.left, batch.right, batch.coins, log, count, table)
    t.log.filled[0] += count


@tight_call
def _hop(sites: Any, left: Any, right: Any, coins: Any, log: Any, count: int, table: Any) -> None:
    """One coin decides each hop. The moves on one site are listed, and so decided already."""
    digits, rows = table
    for k in range(np.uint64(count)):
        l, m = left[k], right[k]
        a, b = sites[l], sites[m]
        log[k] = flips = a & ~b & coins[k]
        if l == m:
            accepted = simd.load(digits, rows[k], 4)
            flips = (simd.lane(accepted, 2) & ~a) | (simd.lane(accepted, 3) & a)
        sites[l], sites[m] = a ^ flips, b ^ flips


@tight_call
def _count_crossings(c: Counter, log: HopLog, loop: int, batch: Batch, count: int) -> None:
    """Go back through the log of the batch, and count its hops bond by bond."""
    copy(log.unread, log.filled[:-1])
    for k in range(count - 1, -1, -1):
        family = np.int64(batch.family[np.uint64(k)])
        book = np.uint64(family if loop == _ANY else 0)
        log.unread[book] -= loop
        first = BUFFER_WORDS * np.int64(book) + log.unread[book]
        count_moves(c, family, np.int64(batch.left[np.uint64(k)]), log.words, first)


@tight
def _attempt_batch(t: Sliced, tally: Tally, words: Any, batch: Batch, count: int) -> None:
    """Try the first `count` moves of the batch in all lanes."""
    _toss(t, words, batch, count)
    make_room(t.log, t.loop * count, tally.hops)
    if t.loop != _TASEP and t.digits.shape[1] > _CACHED_ROWS:
        for k in range(np.uint64(count)):
            simd.prefetch(t.digits, batch.row[k])
            simd.prefetch(t.digits, batch.number[k])
    if t.loop == _TASEP:
        _attempt_tasep(t, tally.sites, batch, count)
    elif t.loop == _FLIPS:
        _attempt_flips(t, tally.sites, batch, count)
    else:
        _attempt_any(t.programs, t.digits, t.log, tally.sites, batch, count)
    if t.counter.is_used:
        _count_crossings(t.counter, t.log, t.loop, batch, count)


@pasted
def _attempt_rarely(t: Sliced, tally: Tally, words: Any, batch: Batch, bits: Any) -> None:
    low, row, mask = t.low, np.int64(batch.left[0]), ~np.uint64(0)
    batch.family[0] = 0
    if batch.chosen_count[0]:
        low, row = t.listed_low, np.int64(redirect(t.listed, batch, np.int64(0))[1])
        mask = some_lanes(t.listed.ways[row], bits)
    accepted = accepted_rarely(low, row, tally.lanes, words) & mask
    made = apply(t.programs, tally.sites, batch.family[0], batch.left[0], accepted)
    for slot in range(len(tally.lanes)):
        add_hops(t.programs, batch.family[0], made, tally.lanes[slot], tally.hops)
    if t.counter.is_used:
        simd.store(t.counter.made, 0, made)
        count_made(t.counter, np.int64(batch.family[0]), np.int64(batch.left[0]))


@tight
def _before_a_rare_one(counters: Any, part: int, most: int) -> int:
    """How many ordinary attempts come next, up to a limit. That number is geometric."""
    chance = next_uniform(counters, part)
    return most if chance > most * RARE else min(int(-np.log1p(-chance) / np.log1p(RARE)), most)


@tight
def attempt(t: Sliced, tally: Tally, noise: Any, part: int, attempts: int) -> None:
    """Make so many attempts within a block, or on a cut, in all lanes."""
    words, is_rare = noise.words[part], False
    while attempts:
        most = min(attempts, BATCH)
        count = 1 if is_rare else _before_a_rare_one(noise.counters, part, most)
        pick_places(t.blocks, part, count, words, t.batch)
        pick_listed(t.listed, part, count, noise.counters, t.batch)
        if is_rare:
            _attempt_rarely(t, tally, words, t.batch, next_word(noise.counters, part))
        else:
            _attempt_batch(t, tally, words, t.batch, count)
        attempts, is_rare = attempts - count, count < most and not is_rare


@tight
def fetch(t: Sliced, part: int) -> None:
    """Start reading a block's most used digits, which is much faster in order than at random."""
    rows = t.digits.shape[1]
    for line in range(_LINES_FETCHED):
        for row in range(t.blocks.edges[part], min(t.blocks.edges[part + 1], t.place_rows)):
            simd.prefetch(t.digits, 8 * (line * rows + row))


@tight
def count_hops(t: Sliced, tally: Tally) -> None:
    """Bring `tally.hops` up to date."""
    settle(t.log, tally.hops)
