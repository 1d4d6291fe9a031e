"""The chance rate/clock of each lane, spot and column, as 52 binary digits.

The first `DIGITS` are tabled. A part has a row for each of its spots in digit 1, then one for each
in digit 2, and so on. Later digits are drawn so seldom that they are found when they are needed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling.jit import tight
from ensemble.physics.model.moves import MoveList
from ensemble.physics.monte_carlo.attempts.spots import Spots
from ensemble.physics.monte_carlo.families import COLUMNS, Family
from ensemble.physics.monte_carlo.programs import anchor

DIGITS, ALL_DIGITS = 12, 52


class Rates(NamedTuple):
    """A move that is anchored on a site has the rate values[lane, start + step * site].

    `sources` is over (family, column, start or step).
    """

    values: Floats
    sources: Any


def rates_of(models: Sequence[MoveList], families: Sequence[Family]) -> Rates:
    sources, spans, size = np.zeros((len(families), COLUMNS, 2), np.int64), {}, 1
    for number, family in enumerate(families):
        for column, name in family.names.items():
            count = max(len(model.rate(name)) for model in models)
            sources[number, column] = (size - anchor(family), 1) if count > 1 else (size, 0)
            spans[name] = slice(size, size := size + count)
    # A column that has no move reads the first value, which stays 0.
    values = np.zeros((len(models), size))
    for row, model in zip(values, models, strict=True):
        for move in model:
            row[spans[move.name]] = move.rate
    return Rates(values, sources)


@tight
def source(rates: Rates, spots: Spots, spot: Any, column: int) -> Any:
    """Where each lane keeps the rate of one of a spot's columns."""
    family = spots.family[spot]
    start, step = rates.sources[family, column, 0], rates.sources[family, column, 1]
    return np.uint64(start + step * np.int64(spots.site[spot]))


@tight
def digits_of(rate: float, wait: float) -> Any:
    """The digits of a chance, in the low bits of a word. Its clock is never below its rate."""
    return np.float64(1 + min(rate * wait, 1 - 2.0**-ALL_DIGITS)).view(np.uint64)


@tight
def tabled(rate: float, wait: float) -> Any:
    """The first of them, in the high bits of a 16-bit word."""
    return np.uint16(digits_of(rate, wait) >> np.uint64(ALL_DIGITS - 16))
