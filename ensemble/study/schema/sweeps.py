"""The values of a sweep, from lists and ranges. Those that differ by rounding alone are one."""

import decimal
import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ensemble.errors import InputError, naming
from ensemble.study.schema import limits
from ensemble.study.schema.fields import as_written, is_list, table
from ensemble.unwrapping import Whole, number, plain, shown, whole

_RELATIVE = 4e-15
_OF_SCALE = 1e-13
"""The rounding error of a grid near zero, as a fraction of its largest value."""
_ISOLATION = 1e5
"""A gap within rounding makes two values one only if all others lie this many times further off."""
_DECIMALS = 8
"""Near zero, a value may stand for a decimal with this many places, at the grid's scale."""


def _short(value: float) -> float:
    return float(f"{value:.12g}")


def _is_nearly(value: float, short: float) -> bool:
    """Whether a value is that short decimal, but for a rounding error."""
    return abs(short - value) <= 2e-15 * abs(value)


def _tidy(value: float) -> float:
    short = _short(value)
    return short if _is_nearly(value, short) else value


def _range(value: Mapping[str, Any]) -> list[float]:
    given = table(value, ("start", "stop", "num", "log"))
    is_log = plain(given.pop("log", False))
    if not isinstance(is_log, bool):
        raise InputError(f"log must be true or false, not {shown(is_log)}")
    if len(given) < 3:
        raise InputError("a range needs start, stop and num")
    ends = [repr(number(given[end])) for end in ("start", "stop")]
    with naming("num"):
        count = whole(given["num"], 1, limits.SWEEP_VALUES)
    if is_log:
        return _geometric(*map(decimal.Decimal, ends), count=count)
    start, stop = map(Fraction, ends)
    return [float(start + (stop - start) * k / max(count - 1, 1)) for k in range(count)]


def _geometric(start: decimal.Decimal, stop: decimal.Decimal, *, count: int) -> list[float]:
    """The values of a logarithmic range.

    They are computed with spare digits, so that a finer range has the very same values among its
    own.
    """
    if start * stop <= 0:
        raise InputError("a logarithmic range cannot reach or cross 0")
    with decimal.localcontext(decimal.Context(prec=50)):
        ratio = ((stop / start).ln() / max(count - 1, 1)).exp()
        values = itertools.accumulate([ratio] * (count - 1), operator.mul, initial=start)
        return [float(value) for value in values]


def _listed(value: Any) -> tuple[float, ...]:
    value = plain(value)
    given = _range(value) if isinstance(value, Mapping) else value if is_list(value) else [value]
    if not 0 < len(given) <= limits.SWEEP_VALUES:
        over = f"has {len(given):,} values, over the limit of {limits.SWEEP_VALUES:,}"
        raise InputError(over if len(given) else "is empty; give at least one value")
    return _without_repeats(tuple(map(as_written, given)))


def series(value: Any) -> tuple[float, ...]:
    """Distinct numbers, from a list, a range with both ends included, or one number."""
    return _without_repeats(tuple(_tidy(float(v)) for v in _listed(value)))


class Ranged(tuple[float, ...]):
    """Values that come from a range, and so are rounded where a count is needed."""


def swept(value: Any) -> tuple[float, ...]:
    """As `series`, where values that differ by rounding alone are one."""
    given = _listed(value)
    wholes: dict[float, float] = {v: v for v in given if isinstance(v, Whole)}
    values = tuple(wholes.get(v, v) for v in distinct(given))
    return Ranged(values) if isinstance(value, Mapping) else values


def _without_repeats(values: tuple[float, ...]) -> tuple[float, ...]:
    unique, counts = np.unique(values, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"the value {unique[counts.argmax()]:g} is repeated")
    return values


def distinct(values: Sequence[float]) -> tuple[float, ...]:
    """Each point once, and as the short decimal that it stands for, if there is one."""
    line = _Line([*values, 0.0])

    decimals = _DECIMALS - math.floor(math.log10(max(map(abs, values)) or 1))

    def tidied(value: float) -> float:
        short, round_, tolerance = _short(value), round(value, decimals), line.tolerance(value)
        if _is_nearly(value, short) and (value == short or abs(value) > tolerance):
            return short
        if abs(value) <= tolerance:
            return 0.0
        return round_ if abs(value - round_) <= min(tolerance, 1e-11 * abs(value)) else value

    return tuple(dict.fromkeys(matched([tidied(value) for value in values], ())))


def matched(values: Sequence[float], known: Sequence[float]) -> list[float]:
    """The values, each replaced by a `known` or an earlier one that equals it to rounding."""
    line, exact = _Line([*known, *values, 0.0]), set(known)
    first: dict[int, float] = {}
    for value in (*known, *values):
        first.setdefault(line.point(value), value)
    return [value if value in exact else first[line.point(value)] for value in values]


class _Line:
    """Values in order, and which of them are the same point."""

    def __init__(self, values: Sequence[float]) -> None:
        self.values = np.unique(values)
        gaps, self.noise = np.diff(self.values), _OF_SCALE * np.abs(self.values).max()
        # Neighbours within the noise form a cluster, which counts if it stands well apart.
        is_edge = gaps > self.noise
        around = np.concatenate([[np.inf], gaps[is_edge], [np.inf]])
        cluster = np.append(0, np.cumsum(is_edge))
        is_apart = np.minimum(around[:-1], around[1:])[cluster] > _ISOLATION * self.noise
        self.tolerances = np.where(is_apart, self.noise, _RELATIVE * np.abs(self.values))
        is_typed = np.array([value == _short(value) for value in self.values])
        is_new = (gaps > self.tolerances[1:]) | (is_typed[1:] & is_typed[:-1])
        self.points = np.append(0, np.cumsum(is_new))

    def point(self, value: float) -> int:
        return int(self.points[np.searchsorted(self.values, value)])

    def tolerance(self, value: float) -> float:
        return float(self.tolerances[np.searchsorted(self.values, value)])
