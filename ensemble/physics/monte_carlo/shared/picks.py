"""The places that random bits pick for a batch of attempts."""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import tight
from ensemble.physics.monte_carlo.generators import generator, next_bits
from ensemble.physics.monte_carlo.shared.alias import Blocks

BATCH = 256
"""The most attempts that are prepared at a time."""


class Batch(NamedTuple):
    """Room for the attempts in hand: their families, sites, rows in the tables and random bits.

    `left` is the site that an attempt is anchored on, which for the row is also its place. `right`
    is the last site of a flip. The first `chosen_count[0]` rows of `chosen` are the attempts on
    listed moves, with their moves.
    """

    left: Any
    right: Any
    family: Any
    row: Any
    number: Any
    coins: Any
    chosen: Any
    chosen_count: Any

    @classmethod
    def empty(cls) -> "Batch":
        left, right, family, row, number = simd.aligned((5, BATCH), np.uint32)
        coins, chosen = simd.aligned((2 * BATCH,), np.uint64), np.zeros((BATCH, 2), np.uint32)
        return cls(left, right, family, row, number, coins, chosen, np.zeros(1, np.int64))


@tight
def pick_places(blocks: Blocks, part: int, count: int, words: Any, batch: Batch) -> None:
    """Draw `count` of the row's places in one part, in proportion to their clocks."""
    state, first, places = generator(words), blocks.edges[part], batch.left
    size = np.uint64((blocks.edges[part + 1] - first) & 0xFFFFFFFF)
    for k in range(0, count, 16):
        state, bits = next_bits(state)
        lower, upper = (bits & 0xFFFFFFFF) * size, (bits >> 32) * size
        pairs = simd.reinterpret((lower >> 32) | (upper >> 32 << 32), np.uint32)
        simd.store(places, k, pairs + first)
    if not blocks.is_even[part]:
        for k in range(0, count, 16):
            state, bits = next_bits(state)
            simd.store(batch.number, k, bits)
        for k in range(np.uint64(count)):
            place = np.uint64(places[k])
            keep, other = simd.load_like(blocks.alias, place + place, (places[k], places[k]))
            places[k] = simd.pick(batch.number[k] < keep, places[k], other)
    simd.store(words, 0, state)


@tight
def locate(blocks: Blocks, rows: int, batch: Batch, k: int) -> Any:
    """Prepare sixteen attempts from the k-th as ones on the row, and return their table rows."""
    place = simd.reinterpret(simd.load(batch.left, k, 16), np.int32)
    right = place + blocks.reach
    simd.store(batch.right, k, simd.where(right == blocks.sites[-1], 0, right))
    simd.store(batch.family, k, place & 0)
    return place & -np.int64(rows > 1)
