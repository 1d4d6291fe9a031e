"""The lanes that made each recent move. Counting their hops in bulk is far quicker than singly."""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import tight, tight_call
from ensemble.physics.monte_carlo.measuring.counting import BUFFER_WORDS, add_bits

OF_FLIPS = np.array([[[1, -1, 1, -1]]])
"""The displacement for a log that has only the hops to the right and to the left, in turn."""


class HopLog(NamedTuple):
    """Family f has `filled[f]` of the `words` from f BUFFER_WORDS on, a column after another.

    The last element of `filled` is their sum. A row of `sums` has a family, a species and a
    distance, and then the columns that take that species so far to the right, and to the left.
    `unread` is room for a reader's place in each family's words.
    """

    words: Any
    filled: Any
    sums: Any
    unread: Any


def log_for(displacement: Any) -> HopLog:
    """An empty log for moves with this displacement, over (family, species, column)."""
    bits, sums = 2 ** np.arange(displacement.shape[-1]), []
    for family, species in np.ndindex(displacement.shape[:2]):
        steps = displacement[family, species]
        for far in np.unique(abs(steps[steps != 0])):
            sums.append((family, species, far, bits @ (steps == far), bits @ (steps == -far)))
    words = simd.aligned((len(displacement) * BUFFER_WORDS,), np.uint64)
    filled = np.zeros(len(displacement) + 1, np.int64)
    return HopLog(words, filled, np.array(sums, np.int64).reshape(-1, 5), filled[1:].copy())


@tight_call
def settle(log: HopLog, hops: Any) -> None:
    """Add the logged moves to the `hops` of each species and lane, and empty the log."""
    for k in range(len(log.sums)):
        family, weights = log.sums[k, 0], (log.sums[k, 2], log.sums[k, 3], log.sums[k, 4])
        if log.filled[family]:
            words = log.words[family * BUFFER_WORDS :]
            add_bits(words, log.filled[family], weights, hops[log.sums[k, 1]])
    for family in range(len(log.filled)):
        log.filled[family] = 0


@tight
def enter(log: HopLog, family: Any, made: Any) -> None:
    """Log the lanes that have made each of a family's moves."""
    simd.store(log.words, BUFFER_WORDS * np.int64(family) + log.filled[family], made)
    log.filled[family] += len(made)


@tight
def make_room(log: HopLog, words: int, hops: Any) -> None:
    """Make sure that so many more words fit, whichever families they belong to."""
    if log.filled[-1] + words > BUFFER_WORDS:
        settle(log, hops)
    log.filled[-1] += words
