"""The chance that an attempt is accepted, for each lane, place and column, to 48 bits.

Ordinary attempts go by the high 16 bits. The low 32 have attempts of their own, called rare,
which come 2**16 times less often, so that the two rates add up to the true one.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight
from ensemble.physics.monte_carlo.families import COLUMNS, Rates
from ensemble.physics.monte_carlo.generators import generator, next_bits

RARE = 2.0**-16


class Chances:
    """`high` and `low` have an array over (slot, row) for each column, with a slot for each lane.

    A column has a row for each element of the `clock` if it `varies`, and else one for all.
    """

    def __init__(self, varies: Iterable[bool], clock: Floats, slots: int) -> None:
        self.clock, rows = clock, [len(clock) if is_varying else 1 for is_varying in varies]
        self.high = tuple(np.empty((slots, n), np.uint16) for n in rows)
        self.low = tuple(np.empty((slots, n), np.uint32) for n in rows)
        self.rows = max(rows)

    def put(self, slot: int, rates: Rates) -> float:
        """Put a chain's chances into a slot of the tables, and return the highest of them."""
        assert all(len(rates[k]) in (1, self.high[k].shape[1]) for k in range(COLUMNS))
        return _put(rates, self.clock, self.high, self.low, slot)


@kernel
def _put(rates: Rates, clock: Floats, high: Any, low: Any, slot: int) -> float:
    highest = 0.0
    for column in range(COLUMNS):
        rate, upper, lower = rates[column], high[column][slot], low[column][slot]
        if len(rate) > 1:
            highest = max(highest, _put_column(rate, 1, clock, upper, lower))
        else:
            highest = max(highest, _put_column(rate, 0, clock, upper, lower))
    return highest


@tight
def _put_column(rate: Floats, step: int, clock: Floats, upper: Any, lower: Any) -> float:
    """A constant `step` through the rates, and a maximum of integers, let this be vectorised."""
    highest = np.int64(0)
    for row in range(np.uint64(len(upper))):
        chance = _chance(rate[row * np.uint64(step)], clock[row])
        upper[row], lower[row] = _digits(chance)
        highest = max(highest, np.float64(chance).view(np.int64))
    return np.int64(highest).view(np.float64)


@tight
def _chance(rate: float, clock: float) -> float:
    return rate / clock if rate else 0.0


@tight
def _digits(chance: float) -> Any:
    # Adding 16 leaves the chance, rounded to 48 bits, in the low bits of the float.
    bits = np.float64(16 + min(chance, 1 - 2.0**-48)).view(np.uint64)
    return np.uint16(bits >> np.uint64(32)), np.uint32(bits)


@tight
def accepted_rarely(low: Any, row: int, lanes: Any, words: Any) -> Any:
    """For each column, the lanes that accept a rare attempt, by the low 32 bits of the chance."""
    state, accepted = generator(words), simd.splat(np.uint64(0), COLUMNS)
    for first in range(0, 64, 16):
        state, bits = next_bits(state)
        for slot in range(len(lanes)):
            if first <= lanes[slot] < first + 16:
                number = simd.lane(simd.reinterpret(bits, np.uint32), lanes[slot] - first)
                columns = 0
                for column in range(COLUMNS):
                    table = low[column]
                    columns += (number < table[slot, min(row, table.shape[1] - 1)]) << column
                accepted |= simd.convert(simd.from_bits(columns, COLUMNS), np.uint64) << lanes[slot]
    simd.store(words, 0, state)
    return accepted
