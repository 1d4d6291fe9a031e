"""The chance that an attempt is accepted, for each lane, move and state, to 48 bits.

Ordinary attempts go by the high 16 bits. The low 32 have attempts of their own, called rare,
which come 2**16 times less often, so that the two rates add up to the true one.
"""

from typing import Any

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight
from ensemble.physics.monte_carlo.attempts.picks import generator, next_bits
from ensemble.physics.monte_carlo.measuring.tally import Tally
from ensemble.physics.monte_carlo.moves import Rates

RARE = 2.0**-16


class Chances:
    """`high` and `low` have an array over (slot, row) for each state, with a slot for each lane.

    Where the chance is the same on all bonds there are three rows: the first move, the last, and
    all between. Otherwise each move has its row. A table that `is_listed` has the rows of its
    rates, which is one for a state that none of the listed moves leaves.
    """

    def __init__(self, like: Rates, clock: Floats, slots: int, is_listed: bool = False) -> None:
        self.clock, is_even = clock, clock.min() == clock.max()
        rows = [min(3, len(clock)) if is_even and len(r) == 1 else len(clock) for r in like[:4]]
        rows = [len(rate) for rate in like[:4]] if is_listed else rows
        self.high = tuple(np.empty((slots, n), np.uint16) for n in rows)
        self.low = tuple(np.empty((slots, n), np.uint32) for n in rows)
        self.rows = max(rows)
        self._lengths = [len(rate) for rate in like]

    def put(self, slot: int, rates: Rates) -> float:
        """Put a chain's chances into a slot of the tables, and return the highest of them."""
        assert [len(rate) for rate in rates] == self._lengths
        return _put(rates[:4], rates[4], self.clock, self.high, self.low, slot)


@tight
def row_of(move: int, moves: int, rows: int) -> int:
    return move if rows == moves else min(min(move, 1) + (move == moves - 1), rows - 1)


@kernel
def _put(bulk: Any, ends: Floats, clock: Floats, high: Any, low: Any, slot: int) -> float:
    highest, first = 0.0, len(ends) // 2
    for state in range(4):
        rate, upper, lower = bulk[state], high[state][slot], low[state][slot]
        top = 0.0
        for k in range(len(upper) - 2 * first):
            row = np.uint64(k + first)
            chance = _chance(rate[np.uint64(k if len(rate) > 1 else 0)], clock[row])
            upper[row], lower[row] = _digits(chance)
            top = max(top, chance)
        for side in range(len(ends)):
            chance = _chance(ends[side, state], clock[-side])
            upper[-side], lower[-side] = _digits(chance)
            top = max(top, chance)
        highest = max(highest, top)
    return highest


@tight
def _chance(rate: float, clock: float) -> float:
    return rate / clock if rate else 0.0


@tight
def _digits(chance: float) -> Any:
    # Adding 16 leaves the chance, rounded to 48 bits, in the low bits of the float.
    bits = np.float64(16 + min(chance, 1 - 2.0**-48)).view(np.uint64)
    return np.uint16(bits >> np.uint64(32)), np.uint32(bits)


@tight
def attempt_rarely(low: Any, place: Any, mask: Any, tally: Tally, words: Any) -> None:
    """A rare attempt is accepted by the low 32 bits of the chance, in each lane of the `mask`.

    Its `place` is the move's number, the count of such moves, and its two sites.
    """
    state, sites, lanes = generator(words), tally.sites, tally.lanes
    move, moves, l, m = place
    for first in range(0, 64, 16):
        state, bits = next_bits(state)
        for slot in range(len(lanes)):
            lane = lanes[slot]
            if first <= lane < first + 16 and (mask >> np.uint64(lane)) & np.uint64(1):
                a, b = np.int64(sites[l]), np.int64(sites[m])
                left, right = (a >> lane) & 1, (b >> lane) & 1
                table = low[2 * left + right]
                row = row_of(move, moves, table.shape[1])
                if simd.lane(simd.reinterpret(bits, np.uint32), lane - first) < table[slot, row]:
                    sites[l], sites[m] = a ^ (1 << lane), b ^ (1 << lane)
                    tally.hops[lane] += left - right
    simd.store(words, 0, state)
