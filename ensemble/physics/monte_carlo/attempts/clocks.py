"""How often each family is attempted. That follows from the cell's own rates alone.

Cells can go abreast only if they have the same clocks, so clocks are rounded up coarsely: a sweep
then falls into few classes. A clock that makes few of the attempts is cheap to round far up.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.model.moves import MoveList, Shape
from ensemble.physics.monte_carlo.families import Family, completed
from ensemble.physics.monte_carlo.pace import Pace

_SLOWEST = 2.0**-990
"""The inverse of a slower clock could overflow."""
_EVEN = 3.0
"""A family has one clock for all places if its fastest rate is at most this many times the mean."""
_NEGLIGIBLE = 1 / 64
"""A family's clock is raised until it makes at least this share of the attempts of the busiest."""


class Clock(NamedTuple):
    """A family's `least` clock, how often that is doubled at each place, and the sum over places.

    The `doublings` are bytes, of which there are none if all places have the same clock.
    """

    least: float
    doublings: bytes
    total: float

    @classmethod
    def even(cls, rate: float, family: Family) -> "Clock":
        return cls(rate, b"", rate * len(family.places))

    def levels(self) -> tuple[Any, Any]:
        """The rates that it may have, and which it has at each place, or at all."""
        doublings = np.frombuffer(self.doublings or b"\0", np.uint8)
        return np.ldexp(self.least, np.arange(int(doublings.max()) + 1)), doublings


class Clocks(NamedTuple):
    """The clock of `each` of the `families`."""

    shape: Shape
    families: tuple[Family, ...]
    each: tuple[Clock, ...]

    @property
    def attempts(self) -> float:
        """The rate of all attempts, for each site."""
        return sum(clock.total for clock in self.each) / self.shape.sites


def power_of_two(number: float) -> float:
    """The least power of two that is no smaller than a number. 0 stays 0."""
    if not 0 < number <= 2.0**1023:
        return number and math.inf
    fraction, exponent = math.frexp(max(number, _SLOWEST))
    return math.ldexp(1.0, exponent - (fraction == 0.5))


def rounded_up(number: float) -> float:
    """The same among the powers of two and three quarters of each."""
    power = power_of_two(number)
    return 0.75 * power if number <= 0.75 * power else power


def clocks_of(model: MoveList, pace: Pace) -> Clocks:
    largest = pace.largest
    in_bulk = {f: _own_clock(model, f, *rates) for f, rates in largest.items() if not f.is_at_end}
    busiest = max(in_bulk.values(), key=lambda clock: clock.total, default=Clock(0.0, b"", 0.0))
    families, each = completed(tuple(largest), model.shape), []
    for family, given in families.items():
        peak = largest[given].peak if given else 0.0
        floor = _NEGLIGIBLE * busiest.total / len(family.places)
        if given in in_bulk and peak > floor:
            each.append(in_bulk[given])
        else:
            floor = max(floor, busiest.least * family.is_at_end)
            each.append(Clock.even(power_of_two(max(peak, floor)), family))
    return Clocks(model.shape, tuple(families), tuple(each))


def _own_clock(model: MoveList, family: Family, peak: float, mean: float) -> Clock:
    if peak <= _EVEN * mean or not mean:
        return Clock.even(rounded_up(peak), family)
    least = power_of_two(mean / 4)
    fraction, exponent = np.frexp(np.maximum(family.largest(model) / least, 1))
    doublings = (exponent - (fraction == 0.5)).astype(np.uint8)
    return Clock(least, doublings.tobytes(), float(np.ldexp(least, doublings).sum()))
