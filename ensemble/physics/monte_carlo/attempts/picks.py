"""Random bits in bulk, and the moves that they pick for a batch of attempts."""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import tight
from ensemble.physics.monte_carlo.attempts.blocks import Blocks
from ensemble.physics.monte_carlo.moves import Shape

BATCH = 256
"""The most attempts that are prepared at a time."""

GENERATOR_WORDS = 32
"""The number of words that hold the states of the eight generators."""


class Batch(NamedTuple):
    """Room for the attempts in hand: their moves, sites, rows in the tables and random bits.

    The first `chosen_count[0]` rows of `chosen` are the attempts on listed moves, with their moves.
    """

    move: Any
    left: Any
    right: Any
    row: Any
    number: Any
    coins: Any
    chosen: Any
    chosen_count: Any

    @classmethod
    def empty(cls) -> "Batch":
        move, left, right, row, number = simd.aligned((5, BATCH), np.uint32)
        move[:] = 0
        coins, chosen = simd.aligned((2 * BATCH,), np.uint64), np.zeros((BATCH, 2), np.uint32)
        return cls(move, left, right, row, number, coins, chosen, np.zeros(1, np.int64))


@tight
def generator(words: Any) -> Any:
    """Load the state of the generators into registers.

    It must be stored back into `words` after use.
    """
    like = simd.load(words, 0, 8)
    return simd.load_like(words, 0, (like, like, like, like))


@tight
def next_bits(state: Any) -> Any:
    """512 bits from eight SFC64 generators (Doty-Humphrey), which need no multiplication."""
    a, b, c, counter = state
    bits = a + b + counter
    return (b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + bits, counter + 1), bits


@tight
def pick_moves(blocks: Blocks, block: int, count: int, words: Any, batch: Batch) -> None:
    """Draw `count` of a block's moves, in proportion to their clocks."""
    state, first, moves = generator(words), blocks.first[block], batch.move
    size = np.uint64((blocks.stop[block] - first) & 0xFFFFFFFF)
    for k in range(0, count, 16):
        state, bits = next_bits(state)
        lower, upper = (bits & 0xFFFFFFFF) * size, (bits >> 32) * size
        pairs = simd.reinterpret((lower >> 32) | (upper >> 32 << 32), np.uint32)
        simd.store(moves, k, pairs + first)
    if not blocks.is_even[block]:
        for k in range(0, count, 16):
            state, bits = next_bits(state)
            simd.store(batch.number, k, bits)
        for k in range(np.uint64(count)):
            move = np.uint64(moves[k])
            keep, other = simd.load_like(blocks.alias, move + move, (moves[k], moves[k]))
            moves[k] = simd.pick(batch.number[k] < keep, moves[k], other)
    simd.store(words, 0, state)


@tight
def locate(shape: Shape, rows: int, batch: Batch, k: int) -> Any:
    """Write the sites of sixteen attempts from the k-th, and return their rows in a table.

    This is `moves.sites_of` and `chances.row_of` for vectors.
    """
    move = simd.reinterpret(simd.load(batch.move, k, 16), np.int32)
    left = move - shape.ends
    right = simd.where(left == shape.sites - 1, shape.ends * (shape.sites - 1), left + 1)
    simd.store(batch.left, k, simd.where(left < 0, 0, left))
    simd.store(batch.right, k, right)
    last = shape.sites + shape.ends - 1
    if rows > last:
        return move
    return simd.where(move == last, 2, simd.where(move > 1, 1, move))
